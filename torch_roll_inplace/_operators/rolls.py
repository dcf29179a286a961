"""Describes a roll as a value, which the strategies ask to check, move, copy or invert.

The fields of each kind are the arguments of its private operators, in their order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import _arguments, _library
from .._arguments import Ints
from .._torch_private.dispatch import below_autograd, call_boxed, functorch_is_active
from . import builtin, native, pieces

_ops = torch.ops.torch_roll_inplace


@dataclass(eq=False, slots=True)
class UniformRoll:
    """One shift for each of `dims`. Without `dims`, as for `roll_`."""

    shifts: Ints
    dims: Ints | None
    reversal: bool

    # Only a `LineRoll` has a tensor argument, which autograd and `torch.func` must get to see.
    tensor = None

    def with_tensor(self, tensor: Tensor | None) -> "UniformRoll":
        return self

    def own_copy(self) -> "UniformRoll":
        """Return a roll that stays the same whatever the caller does to its arguments."""
        if type(self.shifts) is tuple and type(self.dims) is tuple and self.dims:
            return self
        dims = tuple(self.dims) if self.dims else None
        return UniformRoll(tuple(self.shifts), dims, self.reversal)

    def inverse(self, input: Tensor) -> "UniformRoll":
        negated = []
        for shift in self.shifts:
            if type(shift) is int and shift == _arguments.INT64_MIN:
                # The negation of the lowest int64 would overflow.
                shift %= max(math.prod(input.shape), 1)
            negated.append(-shift)
        return UniformRoll(negated, self.dims, self.reversal)

    def fitted_to(self, input: Tensor) -> "UniformRoll":
        """Make the checks that need no memory, and return the roll with non-negative dims."""
        _arguments.check_layout(input)
        dims = _arguments.rolled_dims(input.shape, self.shifts, self.dims or ())
        _arguments.check_no_self_overlap(input)
        return UniformRoll(self.shifts, dims or None, self.reversal)

    def move(self, input: Tensor) -> None:
        """Check the arguments and move the bytes, without telling autograd."""
        if _needs_pieces(input, self):
            check_and_move_in_pieces(input, self)
        else:
            operator = native.ROLL_MAPPED if native.may_be_mapped(input) else native.ROLL
            call_boxed(operator, input, self.shifts, self.dims, self.reversal)

    def move_in_pieces(self, input: Tensor) -> None:
        """Move the bytes of a fitted roll with built-in ops."""
        pieces.roll_(input, self.shifts, self.dims)

    def call_operator(self, input: Tensor) -> None:
        """Make the whole roll as one operator, for a graph to hold."""
        _ops._roll.default(input, self.shifts, self.dims, self.reversal)

    def rolled(self, input: Tensor) -> Tensor:
        """Return a rolled copy, made by an operator that compilers cannot look into."""
        copy: Tensor = _ops._rolled.default(input, self.shifts, self.dims, self.reversal)
        return copy

    def rolled_by_builtins(self, input: Tensor) -> Tensor:
        return builtin.rolled(input, self.shifts, self.dims)

    def rolled_in_one_pass(self, input: Tensor) -> Tensor:
        """Return a rolled copy without autograd, by the op that needs only one pass."""
        # On the CPU ours needs a dense tensor, and torch.roll first copies one that it flattens.
        if input.is_cpu:
            suits_torch = not input.is_contiguous() and bool(self.dims)
        else:  # On a GPU torch.roll first copies a strided tensor, and may lack float8.
            suits_torch = input.is_contiguous() and input.itemsize > 1
        if suits_torch and len(self.shifts) == 1:
            return self.rolled_by_builtins(input)
        with below_autograd():
            return self.rolled(input)


@dataclass(eq=False, slots=True)
class LineRoll:
    """A shift for each line along `dim`. Its methods are as those of `UniformRoll`."""

    shifts: Tensor
    dim: int
    negate: bool

    @property
    def tensor(self) -> Tensor:
        return self.shifts

    def with_tensor(self, tensor: Tensor | None) -> "LineRoll":
        assert tensor is not None
        return LineRoll(tensor, self.dim, self.negate)

    def own_copy(self) -> "LineRoll":
        return self.with_tensor(self.shifts.clone())

    def inverse(self, input: Tensor) -> "LineRoll":
        return LineRoll(self.shifts, self.dim, not self.negate)

    def fitted_to(self, input: Tensor) -> "LineRoll":
        _arguments.check_layout(input)
        dim = _arguments.wrap_dim(self.dim, input.dim())
        _arguments.check_line_shifts(input, self.shifts, dim)
        _arguments.check_no_self_overlap(input)
        return LineRoll(self.shifts, dim, self.negate)

    def move(self, input: Tensor) -> None:
        if _needs_pieces(input, self):
            check_and_move_in_pieces(input, self)
        else:
            operator = native.ROLL_EACH_MAPPED if native.may_be_mapped(input) else native.ROLL_EACH
            call_boxed(operator, input, self.shifts, self.dim, self.negate)

    def move_in_pieces(self, input: Tensor) -> None:
        pieces.roll_each_(input, self.shifts, self.dim, self.negate)

    def call_operator(self, input: Tensor) -> None:
        _ops._roll_each.default(input, self.shifts, self.dim, self.negate)

    def rolled(self, input: Tensor) -> Tensor:
        copy: Tensor = _ops._rolled_each.default(input, self.shifts, self.dim, self.negate)
        return copy

    def rolled_by_builtins(self, input: Tensor) -> Tensor:
        return builtin.rolled_each(input, self.shifts, self.dim, self.negate)


Roll = UniformRoll | LineRoll
# A strategy rolls a tensor in place.
Strategy = Callable[[Tensor, Roll], None]
Rolled = Callable[[Tensor, Roll], Tensor]  # Such a function returns a rolled copy.


def check_and_move_in_pieces(input: Tensor, roll: Roll) -> None:
    roll = roll.fitted_to(input)
    _arguments.check_storage(input)
    roll.move_in_pieces(input)


def _needs_pieces(input: Tensor, roll: Roll) -> bool:
    """Whether `input` is a plain tensor on a GPU that our kernels cannot run on.

    The native kernel would call back into Python for that, but errors would lose their type.
    """
    if not input.is_cuda or _library.has_kernels(input.device):
        return False
    tensors = [tensor for tensor in (input, roll.tensor) if tensor is not None]
    return not functorch_is_active() or all(torch.func.debug_unwrap(t) is t for t in tensors)
