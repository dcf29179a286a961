"""Views made by `unfold`, where PyTorch's own compiled writes zero what lies in no window."""

import pytest
import torch
from helpers import compiled, decomposed, refused

import torch_roll_inplace as tri

WINDOWS = {
    "with a remainder": lambda x: x.unfold(0, 2, 2),
    "with gaps, of a view": lambda x: x[1:].unfold(-1, 2, 3)[1:].transpose(0, 1),
    "patches": lambda x: x.unfold(0, 2, 2).unfold(1, 3, 3),
}


class Step(torch.nn.Module):
    def __init__(self, windows, roll):
        super().__init__()
        self.windows, self.roll = windows, roll

    def forward(self, x):
        self.roll(self.windows(x))
        return x * 2


def observe(step, gradients):
    leaf = torch.arange(70.0).view(2, 5, 7).clone().requires_grad_(gradients)
    base = leaf.clone()
    output = step(base[1])
    loss = (output * leaf.detach()[0]).sum() + (base * leaf.detach()).sum()
    return output, base, torch.autograd.grad(loss, leaf) if gradients else ()


def check(windows, convert, gradients=False, roll=lambda x: x.roll_(1, 0)):
    twin = Step(WINDOWS[windows], lambda x: x.copy_(x.roll(1, 0)))
    actual = observe(convert(Step(WINDOWS[windows], roll), [torch.ones(2, 5, 7)[1]]), gradients)
    torch.testing.assert_close(actual, observe(twin, gradients), rtol=0, atol=0)


@pytest.mark.parametrize("windows", WINDOWS)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_compiled(windows, mode):
    with mode():
        check(windows, compiled(backend="aot_eager"), gradients=mode is torch.enable_grad)


@pytest.mark.slow
@pytest.mark.parametrize("dynamic", [False, True])
def test_inductor(dynamic):
    check("with gaps, of a view", compiled(dynamic=dynamic))


@pytest.mark.slow
def test_decomposed():
    check("patches", decomposed)


def test_roll_each():
    def roll(x):
        tri.roll_each_(x, torch.ones((), dtype=torch.int64), 0)

    check("patches", compiled(backend="aot_eager"), True, roll)


@pytest.mark.parametrize("convert", [compiled(backend="aot_eager"), torch.func.functionalize])
def test_refused_where_the_base_is_out_of_reach(convert):
    x = torch.arange(5.0)
    with refused(x, RuntimeError, "narrow and unflatten"):
        convert(lambda x: x.unfold(0, 2, 2).detach().roll_(1, 0))(x)
