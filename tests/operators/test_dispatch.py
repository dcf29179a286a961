"""Meta and fake tensors, autocast, subclasses, opcheck and devices with no kernel."""

import pytest
import torch
from helpers import run_python
from programs import assert_same_steps, every_program, twin_of
from torch._subclasses import FakeTensorMode

import torch_roll_inplace as tri

OPS = torch.ops.torch_roll_inplace


class Logged(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        cls.calls.append(func)
        return super().__torch_function__(func, types, args, kwargs)


@pytest.mark.parametrize("context", [lambda: torch.device("meta"), FakeTensorMode])
@every_program
def test_tensors_without_data(context, program):
    with context():
        x = torch.randn(4, 6, requires_grad=True)
        y, _ = program()(x)
        y.sum().backward()
    assert y.shape == x.grad.shape == (4, 6)


@every_program
def test_autocast(program):
    with torch.autocast("cpu"):
        assert_same_steps(program(), twin_of(program))


def test_autocast_keeps_the_dtype(device):
    with torch.autocast(device, torch.bfloat16):
        full = torch.randn(4, 4, device=device)
        half = full @ full
        for x, dtype in ((full, torch.float32), (half, torch.bfloat16)):
            expected = x.roll(1, 0)
            assert x.roll_(1, 0) is x
            assert x.dtype == dtype
            assert torch.equal(x, expected)


@pytest.mark.parametrize(
    ("function", "args"),
    [(tri.roll_, (2, 0)), (tri.fftshift_, ()), (tri.roll_each_, (torch.tensor(2), 0))],
)
def test_subclass_sees_the_call(function, args):
    Logged.calls = []
    x = torch.arange(5.0).as_subclass(Logged)
    assert function(x, *args) is x
    assert Logged.calls == [function]
    assert x.tolist() == [3, 4, 0, 1, 2]


@pytest.mark.parametrize(
    ("op", "args"),
    [
        (OPS.roll_, ([1, -2], [0, 1])),
        (OPS.roll_, ([7],)),
        (OPS.fftshift_, ()),
        (OPS.ifftshift_, ([1],)),
        (OPS.roll_each_, (torch.tensor([1, 2, -3]), 1)),
        (OPS.roll_each_v2_, (torch.tensor([1, 2, -3]), 1)),
        (OPS._roll, ([1, -2], [0, 1], True)),
        (OPS._roll_each, (torch.tensor([1, 2, -3]), 1, True)),
        (OPS._rolled, ([1, -2], [0, 1], True)),
        (OPS._rolled_each, (torch.tensor([1, 2, -3]), 1, True)),
    ],
)
@pytest.mark.parametrize("transposed", [False, True])
def test_opcheck(op, args, transposed, device):
    x = torch.randn(5, 3, device=device).t() if transposed else torch.randn(3, 5, device=device)
    args = [arg.to(device) if isinstance(arg, torch.Tensor) else arg for arg in args]
    assert set(torch.library.opcheck(op.default, (x, *args)).values()) == {"SUCCESS"}


def test_opcheck_with_autograd(device):
    x = torch.randn(3, 5, device=device, requires_grad=True).clone()
    assert set(torch.library.opcheck(OPS.roll_.default, (x, [1], [1])).values()) == {"SUCCESS"}


def test_device_without_a_kernel_copies_and_warns_once():
    # The lazy backend stands in for MPS and XPU. Once started it cannot be stopped.
    script = """if True:
        import warnings, torch, torch._lazy.ts_backend, torch_roll_inplace as tri
        torch._lazy.ts_backend.init()
        x = torch.arange(12.0).view(3, 4)
        leaf = x.to("lazy").requires_grad_()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            y = leaf.clone()
            assert y.roll_((1, 2)) is y
            tri.roll_each_(y, torch.tensor([1, 1, 1]).to("lazy"), 1)
            y.backward(x.to("lazy"))
        assert torch.equal(y.cpu(), x.roll((1, 3), (0, 1)))
        assert torch.equal(leaf.grad.cpu(), x.roll((-1, -3), (0, 1)))
        (message,) = [str(w.message) for w in caught if "torch_roll_inplace" in str(w.message)]
        assert "lazy tensors through a temporary copy" in message and "torch.roll" in message
        """
    run_python("-c", script)
