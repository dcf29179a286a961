"""Bad input raises what `torch.roll` or a built-in in-place op would, and changes nothing."""

import pytest
import torch
from helpers import refused
from torch._subclasses import FakeTensorMode

import torch_roll_inplace as tri

OP = torch.ops.torch_roll_inplace.roll_

BAD_VALUES = [
    ((3, 4), [1], [2], IndexError, r"range of \[-2, 1\], but got 2"),
    ((3, 4), [1, 1], [0, -3], IndexError, "but got -3"),
    ((), [1], [0], IndexError, "tensor has no dimensions"),
    ((3, 4), [1, 2], [0], RuntimeError, "must align"),
    ((3, 4), [1], [0, 1], RuntimeError, "must align"),
    ((3, 4), [1, 2, 3], [], RuntimeError, "must align"),
    ((0, 4), [1, 2], [0], RuntimeError, "must align"),
    ((3, 4), [], [], RuntimeError, "`shifts` required"),
]
BAD_TYPES = [1.0, True, "1", None, (1, 2.5), [[1]], torch.tensor(1.0), torch.tensor([1, 2])]

OVERLAPPING = {
    "expand": lambda x: x.expand(3, -1),
    "unfold": lambda x: x.unfold(0, 4, 2),
    "interleaved": lambda x: x.as_strided((4, 3), (2, 3)),
}


def leaf():
    return torch.randn(4, 4, requires_grad=True)


def view_made_without_grad():
    base = leaf() * 2
    with torch.no_grad():
        return base[1:]


def inference_tensor():
    with torch.inference_mode():
        return torch.randn(4, 4)


def view_made_in_inference_mode():
    base = leaf() * 2
    with torch.inference_mode():
        return base[1:]


class ReturnsView(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.view_as(x))
    backward = staticmethod(lambda ctx, grad: grad)


PROTECTED = {
    "leaf": (leaf, "leaf Variable"),
    "parameter": (lambda: torch.nn.Parameter(leaf()), "leaf Variable"),
    "view of a leaf": (lambda: leaf()[1:], "view of a leaf"),
    "leaf view": (lambda: torch.randn(4, 4)[1:].requires_grad_(), "leaf Variable"),
    "one of several views": (lambda: (leaf() * 2).split(2)[0], "multiple views"),
    "no_grad view": (view_made_without_grad, "no_grad mode"),
    "inference view": (view_made_in_inference_mode, "inference mode"),
    "custom function's view": (lambda: ReturnsView.apply(leaf() * 2), "custom Function"),
    "inference tensor": (inference_tensor, "inference tensor"),
}

UNSUPPORTED = {
    "sparse_coo": lambda x: x.to_sparse(),
    "sparse_csr": lambda x: x.to_sparse_csr(),
    "mkldnn": lambda x: x.to_mkldnn(),
    "quantized": lambda x: torch.quantize_per_tensor(x, 0.1, 0, torch.qint8),
    "nested": lambda x: torch.nested.nested_tensor([x, x[1:]]),
    "nested jagged": lambda x: torch.nested.nested_tensor([x, x[1:]], layout=torch.jagged),
}


@pytest.fixture(params=[tri.roll_, OP], ids=["function", "operator"])
def roll(request):
    return request.param


@pytest.fixture(params=["plain", "autograd", "inference", "meta"])
def make(request, device):
    """Makes tensors for each of the routes to the checks."""
    device = "meta" if request.param == "meta" else device
    requires_grad = request.param == "autograd"
    with torch.inference_mode(request.param == "inference"):
        yield lambda shape: torch.randn(shape, device=device, requires_grad=requires_grad).clone()


@pytest.mark.parametrize(("shape", "shifts", "dims", "error", "match"), BAD_VALUES)
def test_bad_values(shape, shifts, dims, error, match, roll, make):
    with pytest.raises(error, match=match):
        torch.roll(torch.ones(shape), shifts, dims)
    x = make(shape)
    with refused(x, error, match):
        roll(x, shifts, dims)


@pytest.mark.parametrize(("shape", "shifts", "dims", "error", "match"), BAD_VALUES)
def test_bad_values_on_fake_tensors(shape, shifts, dims, error, match, roll):
    with FakeTensorMode(), pytest.raises(error, match=match):
        roll(torch.ones(shape), shifts, dims)


@pytest.mark.parametrize("bad", BAD_TYPES, ids=repr)
def test_bad_types(bad, make):
    x = make((3, 4))
    with refused(x, TypeError, "shifts must be"):
        x.roll_(bad, 0)
    if bad is not None:
        with refused(x, TypeError, "dims must be"):
            x.roll_(1, bad)


def test_float_shifts_given_to_the_operator(make):
    x = make((3, 4))
    with refused(x, RuntimeError, "argument 'shifts'"):
        OP(x, [1.5], [0])


def test_shift_beyond_64_bits(make):
    x = make((3, 4))
    with refused(x, ValueError, "64 bits"):
        x.roll_(2**63, 0)


def test_input_that_is_no_array():
    with pytest.raises(TypeError, match="Tensor or a NumPy array, not list"):
        tri.roll_([1, 2], 1)


def test_unknown_algorithm(roll, make):
    x = make((3, 4))
    with refused(x, RuntimeError, "'auto' or 'reversal', not 'fast'"):
        roll(x, [1], [0], algorithm="fast")


@pytest.mark.parametrize("view", OVERLAPPING)
def test_overlapping_memory(view, roll, make):
    base = make(16)
    history = base.grad_fn
    with refused(base, RuntimeError, "single memory location"):
        roll(OVERLAPPING[view](base), [1], [1])
    assert base.grad_fn is history


def test_freed_storage(roll):
    x = torch.ones(4, 4)
    x.untyped_storage().resize_(0)
    with pytest.raises(RuntimeError, match="its storage has 0"):
        roll(x, [1], [0])


@pytest.mark.parametrize("kind", PROTECTED)
def test_tensors_that_autograd_protects(kind, roll):
    create, match = PROTECTED[kind]
    with pytest.raises(RuntimeError, match=match):
        create().neg_()
    x = create()
    with refused(x, RuntimeError, match):
        roll(x, [1], [0])


def test_leaf_under_vmap():
    x = leaf()
    with refused(x, RuntimeError, "leaf Variable"):
        torch.vmap(lambda row: row.roll_(1, 0))(x)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", UNSUPPORTED)
@pytest.mark.parametrize("inference", [False, True])
def test_unsupported_layouts(kind, inference, roll):
    def contents(tensor):
        parts = tensor.unbind() if tensor.is_nested else [tensor]
        return [(p.dequantize() if p.is_quantized else p.to_dense()).tolist() for p in parts]

    x = UNSUPPORTED[kind](torch.randn(3, 4))
    before = contents(x)
    match = kind.split()[0]
    with torch.inference_mode(inference), pytest.raises(NotImplementedError, match=match):
        roll(x, [1], [1])
    assert contents(x) == before


def test_shifts_that_do_not_broadcast_give_both_shapes(make):
    x = make((2, 3, 4))
    with refused(x, RuntimeError, r"dim 1, which is \(2, 4\), but has shape \(3,\)"):
        tri.roll_each_(x, torch.zeros(3, dtype=torch.int64, device=x.device), 1)


@pytest.mark.parametrize("shifts", [torch.tensor([1, 2, 3]), torch.tensor([1, 2, 3]).numpy()])
def test_several_shifts_for_one_dim_point_to_roll_each(shifts):
    x = torch.randn(3, 4)
    with refused(x, TypeError, "use roll_each_"):
        x.roll_(shifts, 1)
