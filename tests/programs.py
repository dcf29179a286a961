"""Modules that use an in-place op in every position, each with a twin built on torch's own ops."""

import pytest
import torch
from torch import nn

import torch_roll_inplace as tri


class Program(nn.Module):
    """Takes a batch of rows of 6."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.linspace(1, 2, 6))
        self.register_buffer("cache", torch.arange(35.0).view(5, 7))

    def forward(self, x):
        y = self.shift(x * self.weight) + self.weight
        self.shift(y)  # result unused
        self.shift(y[1:, 1:])  # on a view
        self.shift(self.cache)  # on a buffer
        return y * x, self.cache + 1


class Method(Program):
    def shift(self, t):
        t.roll_(-8, -1)
        t.roll_(5)
        return t.roll_([t.size(0) // 2, 13], [0, 1], algorithm="reversal")


class Function(Program):
    def shift(self, t):
        tri.roll_(t, -8, -1)
        tri.roll_(t, 5)
        return tri.roll_(t, (t.size(0) // 2, 13))


class RollTwin(Program):
    def shift(self, t):
        return t.copy_(t.roll(-8, -1).roll(5).roll([t.size(0) // 2, 13], [0, 1]))


class Halves(Program):
    def shift(self, t):
        return tri.ifftshift_(tri.fftshift_(tri.fftshift_(t), [0]), -1)


class HalvesTwin(Program):
    def shift(self, t):
        return t.copy_(torch.fft.ifftshift(torch.fft.fftshift(torch.fft.fftshift(t), [0]), -1))


class Each(Program):
    def shift(self, t):
        return tri.roll_each_(t, 3 * torch.arange(t.size(0)) - 4, -1)


class EachTwin(Program):
    def shift(self, t):
        return t.copy_(torch.stack([row.roll(3 * i - 4) for i, row in enumerate(t)]))


TWINS = {Method: RollTwin, Function: RollTwin, Halves: HalvesTwin, Each: EachTwin}
every_program = pytest.mark.parametrize("program", TWINS, ids=lambda program: program.__name__)


def twin_of(program, state=None):
    twin = TWINS[program]()
    if state is not None:
        twin.load_state_dict(state)
    return twin


def assert_same_steps(module, twin, *, batches=(5, 8, 7), gradients=True):
    """Several calls, because the buffer carries state from one to the next."""
    for batch in batches:
        x = torch.randn(batch, 6, requires_grad=gradients)
        actual, expected = module(x), twin(x)
        torch.testing.assert_close(tuple(actual), expected)
        if gradients:
            weights = torch.randn(batch, 6)
            torch.testing.assert_close(
                torch.autograd.grad(actual[0], (x, *module.parameters()), weights),
                torch.autograd.grad(expected[0], (x, twin.weight), weights),
            )
