"""Implements each public operator as a roll and a strategy for it.

The dispatcher calls these as kernels. The public functions call them directly, which is faster.
"""

import torch
from torch import Tensor

from .. import _arguments
from .._arguments import Ints, is_reversal
from .._export import tracer
from .choose import as_operator, choose_strategy
from .rolls import LineRoll, UniformRoll

_ops = torch.ops.torch_roll_inplace


def roll_(input: Tensor, shifts: Ints, dims: Ints = (), *, algorithm: str = "auto") -> Tensor:
    choose_strategy(input, True)(input, UniformRoll(shifts, dims or None, is_reversal(algorithm)))
    return input


def capture_roll_(input: Tensor, shifts: Ints, dims: Ints, algorithm: str) -> None:
    if any(isinstance(shift, Tensor) for shift in shifts):
        tracer.roll_(input, shifts, dims, algorithm)
    else:
        _ops.roll_.default(input, shifts, dims, algorithm=algorithm)


def roll_by_half_(
    direction: int, input: Tensor, dim: Ints | None = None, inside_operator: bool = True
) -> Tensor:
    strategy = choose_strategy(input, inside_operator)
    if strategy is as_operator:
        (_ops.fftshift_ if direction > 0 else _ops.ifftshift_).default(input, dim)
    else:
        if input.is_nested:  # A nested tensor has no shape to halve.
            _arguments.check_layout(input)
        shifts, dims = _arguments.half_shifts(input.shape, dim, direction)
        strategy(input, UniformRoll(shifts, dims or None, False))
    return input


def roll_each_(input: Tensor, shifts: Tensor, dim: int, inside_operator: bool = True) -> Tensor:
    shifts = _as_tensor(shifts, input)
    strategy = choose_strategy(input, inside_operator, shifts)
    if strategy is as_operator:
        _ops.roll_each_v2_.default(input, shifts, dim)
        return input
    _arguments.check_layout(input)
    _arguments.check_layout(shifts)
    _arguments.check_rank_of_shifts(input.shape, shifts.shape, dim)
    strategy(input, _line_roll(shifts, dim))
    return input


def roll_each_with_broadcasting_(input: Tensor, shifts: Tensor, dim: int) -> Tensor:
    """Take shifts of a lower rank too, as the operator that older files name must."""
    shifts = _as_tensor(shifts, input)
    choose_strategy(input, True, shifts)(input, _line_roll(shifts, dim))
    return input


def _line_roll(shifts: Tensor, dim: int) -> LineRoll:
    return LineRoll(shifts.resolve_neg() if shifts.is_neg() else shifts, dim, False)


def _as_tensor(shifts: Tensor | int, input: Tensor) -> Tensor:
    """Return `shifts` as a tensor. TorchScript passes some constant tensors as numbers."""
    return shifts if isinstance(shifts, Tensor) else torch.tensor(shifts, device=input.device)
