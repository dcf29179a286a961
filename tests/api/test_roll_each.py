import itertools

import pytest
import torch
from helpers import VIEWS, Calls, allocations, compiled, need_torchscript, refused, slow

import torch_roll_inplace as tri


def looped(x, shifts, dim):
    lines = x.movedim(dim, -1).clone()
    shifts = shifts.expand(lines.shape[:-1])
    for index in itertools.product(*map(range, shifts.shape)):
        lines[index] = lines[index].roll(shifts[index].item() % max(lines.shape[-1], 1))
    return lines.movedim(-1, dim)


@pytest.mark.parametrize(
    ("shape", "shifts_shape", "dim"),
    [
        ((4, 2, 50), (4, 1), -1),
        ((4, 2, 50), (1, 2), 2),
        ((4, 9, 5), (4, 5), 1),
        ((4, 9, 5), (), 0),
        ((3, 100003), (3,), 1),
        ((7,), (), 0),
        ((3, 1), (3,), 1),
        ((3, 0), (3,), 1),
        ((0, 3), (0,), 1),
    ],
)
def test_equals_a_loop(shape, shifts_shape, dim, device):
    x = torch.randn(shape, device=device)
    shifts = torch.randint(-(10**6), 10**6, shifts_shape, device=device)
    expected = looped(x, shifts, dim)
    assert tri.roll_each_(x, shifts, dim) is x
    assert torch.equal(x, expected)


@pytest.mark.parametrize("view", VIEWS)
def test_views_of_input_and_shifts(view, device):
    base = torch.randn(3, 5, 5, 7, device=device)
    x, expected = VIEWS[view](base), base.clone()
    shifts = torch.randint(-9, 9, (len(x), *x.shape[2:], 2), device=device)[..., 1]
    VIEWS[view](expected).copy_(looped(x, shifts, 1))
    with allocations() as sizes:
        tri.roll_each_(x, shifts, 1)
    assert torch.equal(base, expected)
    assert sizes == []


@pytest.mark.parametrize("name", ["int8", "int16", "int32", "int64"])
@pytest.mark.parametrize("prefix", ["", "u"])
def test_extreme_shifts_of_every_integer_dtype(name, prefix, device):
    dtype = getattr(torch, prefix + name)
    shifts = torch.tensor([torch.iinfo(dtype).min, torch.iinfo(dtype).max], dtype=dtype).to(device)
    x = torch.randn(2, 11, device=device, requires_grad=True)
    y = tri.roll_each_(x.clone(), shifts, 1)
    assert torch.equal(y, looped(x.detach(), shifts, 1))
    assert torch.equal(torch.autograd.grad(y, x, y)[0], x)


@pytest.mark.parametrize(
    ("shifts", "dim", "error", "match"),
    [
        (torch.ones(3), 1, RuntimeError, "integer dtype"),
        (torch.ones(3, dtype=torch.bool), 1, RuntimeError, "integer dtype"),
        (torch.arange(4), 1, RuntimeError, "must broadcast"),
        (torch.arange(3)[:, None], 1, RuntimeError, "must broadcast"),
        (torch.arange(3, device="meta"), 1, RuntimeError, "same device"),
        (torch.arange(3), 2, IndexError, "out of range"),
        (torch.arange(3), 1.0, TypeError, "dim"),
        ([1, 2, 3], 1, TypeError, "shifts must be a Tensor"),
    ],
)
@pytest.mark.parametrize("inference", [False, True])
def test_bad_arguments(shifts, dim, error, match, inference):
    x = torch.randn(3, 4)
    with torch.inference_mode(inference), refused(x, error, match):
        tri.roll_each_(x, shifts, dim)


@pytest.mark.parametrize("inference", [False, True])
def test_shifts_may_share_storage_but_not_memory(inference, device):
    table = torch.arange(1, 13, device=device).view(3, 4)
    with torch.inference_mode(inference):
        with refused(table, RuntimeError, "shares memory"):
            tri.roll_each_(table, table[:, 0], 1)
        with refused(table, RuntimeError, "single memory location"):
            tri.roll_each_(table.expand(2, 3, 4), table.new_ones(()), 1)
        tri.roll_each_(table[:, 1:], table[:, 0], 1)
    assert table.tolist() == [[1, 4, 2, 3], [5, 7, 8, 6], [9, 10, 11, 12]]


def test_shifts_that_alias_through_numpy():
    x = torch.arange(1, 13).view(3, 4)
    with refused(x, RuntimeError, "shares memory"):
        tri.roll_each_(x, torch.from_numpy(x.numpy()[:, 0]), 1)


@pytest.mark.parametrize("compiled", [False, True])
def test_changing_shifts_before_backward(compiled):
    def function(x, shifts):
        return tri.roll_each_(x.clone(), shifts, 1)

    x, shifts = torch.randn(2, 5, requires_grad=True), torch.tensor([1, 2])
    y = (torch.compile(function, backend="aot_eager") if compiled else function)(x, shifts)
    shifts += 1
    try:
        (gradient,) = torch.autograd.grad(y, x, y)
    except RuntimeError as error:
        assert compiled
        assert "modified by an inplace operation" in str(error)  # noqa: PT017
    else:
        assert torch.equal(gradient, x)


def along_time(x, shifts):
    return tri.roll_each_(x, shifts, 1)


def scripted(x, shifts):
    need_torchscript()
    return torch.jit.script(along_time)(x, shifts)


def traced(x, shifts):
    need_torchscript("trace")
    return torch.jit.trace(along_time, (x.clone(), torch.zeros(4, 1).long()))(x, shifts)


ROUTES = {
    "eager": along_time,
    "array": lambda x, shifts: along_time(x.numpy(), shifts.tolist()),
    "vmap": lambda x, shifts: torch.vmap(along_time, (0, None))(x[None], shifts),
    "fx": lambda x, shifts: torch.fx.symbolic_trace(along_time)(x, shifts),
    "scripted": scripted,
    "traced": traced,
    "export": lambda *args: torch.export.export(Calls(along_time), args).module()(*args),
    "compile": lambda *args: compiled(backend="aot_eager")(along_time)(*args),
}


@pytest.mark.parametrize("route", [*list(ROUTES)[:-2], *slow("export", "compile")])
@pytest.mark.parametrize("inference", [False, True])
def test_shifts_of_a_lower_rank_are_refused_on_every_route(route, inference):
    x, shifts = torch.randn(4, 9, 4), torch.arange(4)
    expected = torch.stack([sample.roll(i, 0) for i, sample in enumerate(x)])
    with torch.inference_mode(inference):
        with refused(x, RuntimeError, r"shifts\[\.\.\., None\] goes by the first dims"):
            ROUTES[route](x, shifts)
        ROUTES[route](x, shifts[..., None])
    assert torch.equal(x, expected)
