"""What the public operators do: check, tell autograd, then call a private operator."""

import math
import sys

import torch
from torch import Tensor

from . import _arguments, _by_copy
from ._arguments import Ints
from ._autograd import needs_tracking, tracked_roll
from ._torch_private import call_below_autograd

_ops = torch.ops.torch_roll_inplace


def roll_(input: Tensor, shifts: Ints, dims: Ints = (), *, algorithm: str = "auto") -> Tensor:
    reversal = _arguments.is_reversal(algorithm)
    _arguments.check_layout(input)
    dims = _arguments.rolled_dims(input.shape, shifts, dims)
    return _roll(input, shifts, dims, reversal)


def fftshift_(input: Tensor, dim: Ints | None = None) -> Tensor:
    _arguments.check_layout(input)
    return roll_(input, *_arguments.half_shifts(input.shape, dim, 1))


def ifftshift_(input: Tensor, dim: Ints | None = None) -> Tensor:
    _arguments.check_layout(input)
    return roll_(input, *_arguments.half_shifts(input.shape, dim, -1))


def roll_each_(input: Tensor, shifts: Tensor, dim: int) -> Tensor:
    if is_dtensor(input) or is_dtensor(shifts):
        raise NotImplementedError("roll_each_ does not take DTensors. Call it on local tensors.")
    _arguments.check_layout(input)
    dim = _arguments.wrap_dim(dim, input.dim())
    _arguments.check_line_shifts(input, shifts, dim)
    return _roll_each(input, shifts.resolve_neg(), dim, False)


def differentiate_roll(input: Tensor, shifts: Ints, dims: Ints | None, reversal: bool) -> None:
    """Decomposed graphs call the private operators directly, and may be differentiated too."""
    if needs_tracking(input):
        _roll(input, shifts, dims or (), reversal)
    else:
        call_below_autograd(_ops._roll.default, input, shifts, dims, reversal)


def differentiate_roll_each(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> None:
    if needs_tracking(input):
        _roll_each(input, shifts, dim, inverse)
    else:
        call_below_autograd(_ops._roll_each.default, input, shifts, dim, inverse)


def is_dtensor(tensor: Tensor) -> bool:
    # If there is a DTensor, its module has been imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)


def _roll(input: Tensor, shifts: Ints, dims: Ints, reversal: bool) -> Tensor:
    def again(tensor: Tensor, _: None, undo: bool) -> Tensor:
        signed = [_negated(shift, tensor.shape) if undo else shift for shift in shifts]
        return _roll(tensor, signed, dims, reversal)

    _arguments.check_no_self_overlap(input)
    if is_dtensor(input):
        from ._distributed import ShardedRoll

        sharded = ShardedRoll(input, shifts, dims)
        with tracked_roll(input, None, again):
            sharded.run("reversal" if reversal else "auto")
    elif _by_copy.is_needed(input):
        _by_copy.roll_(input, shifts, dims)
    else:
        with tracked_roll(input, None, again):
            _ops._roll.default(input, shifts, dims or None, reversal)
    return input


def _negated(shift: int, shape: Ints) -> int:
    if isinstance(shift, int) and shift == -(1 << 63):
        shift %= max(math.prod(shape), 1)  # its negation is no int64
    return -shift


def _roll_each(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> Tensor:
    def again(tensor: Tensor, same_shifts: Tensor, undo: bool) -> Tensor:
        return _roll_each(tensor, same_shifts, dim, undo != inverse)

    _arguments.check_no_self_overlap(input)
    if _by_copy.is_needed(input):
        _by_copy.roll_each_(input, shifts, dim, inverse)
    else:
        with tracked_roll(input, shifts, again):
            _ops._roll_each.default(input, shifts, dim, inverse)
    return input
