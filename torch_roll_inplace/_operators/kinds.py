"""The two kinds of roll, each as a table of what the ways of rolling need from it.

Both take `(input, shifts, dims, flag)`. For `ROLL` those are ints, ints or None, and whether to use
the reversal algorithm. For `ROLL_EACH` they are a tensor, one dim, and whether to negate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .. import _arguments
from .._arguments import Ints
from .._torch_private import without_python_overhead
from . import builtin

_ops = torch.ops.torch_roll_inplace
_LOWEST_SHIFT = -(1 << 63)


@dataclass(frozen=True, eq=False)
class Kind:
    check: Callable[..., None]  # every rule, for a tensor that has memory
    check_shapes: Callable[..., Any]  # the rules for any tensor; returns non-negative dims
    move: Callable[..., None]  # checks, then moves bytes behind autograd's back
    operator: Callable[..., None]  # the whole roll, for a graph to hold
    rolled: Callable[..., Tensor]  # the operator that returns a rolled copy
    rolled_by_builtins: Callable[..., Tensor]
    inverse: Callable[..., tuple[Any, Any, bool]]  # the arguments that undo the roll


# Rolls `input` in place: (kind, input, shifts, dims, flag).
Way = Callable[[Kind, Tensor, Any, Any, bool], None]


def _check_roll(input: Tensor, shifts: Ints, dims: Ints | None, reversal: bool) -> Ints | None:
    _arguments.check_layout(input)
    dims = _arguments.rolled_dims(input.shape, shifts, dims or ())
    _arguments.check_no_self_overlap(input)
    return dims or None


def _check_roll_each(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> int:
    _arguments.check_layout(input)
    dim = _arguments.wrap_dim(dim, input.dim())
    _arguments.check_line_shifts(input, shifts, dim)
    _arguments.check_no_self_overlap(input)
    return dim


def _invert_roll(input: Tensor, shifts: Ints, dims: Any, reversal: bool) -> tuple[Any, Any, bool]:
    negated = []
    for shift in shifts:
        if type(shift) is int and shift == _LOWEST_SHIFT:
            shift %= max(math.prod(input.shape), 1)  # its negation is no int64
        negated.append(-shift)
    return negated, dims, reversal


def _invert_each(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> tuple[Any, Any, bool]:
    return shifts, dim, not inverse


ROLL = Kind(
    check=without_python_overhead(_ops._check_roll.default),
    check_shapes=_check_roll,
    move=without_python_overhead(_ops._roll_eagerly.default),
    operator=_ops._roll.default,
    rolled=_ops._rolled.default,
    rolled_by_builtins=builtin.rolled,
    inverse=_invert_roll,
)
ROLL_EACH = Kind(
    check=without_python_overhead(_ops._check_roll_each.default),
    check_shapes=_check_roll_each,
    move=without_python_overhead(_ops._roll_each_eagerly.default),
    operator=_ops._roll_each.default,
    rolled=_ops._rolled_each.default,
    rolled_by_builtins=builtin.rolled_each,
    inverse=_invert_each,
)
