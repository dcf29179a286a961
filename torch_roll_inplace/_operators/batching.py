"""Turns the roll of one sample into a roll of the whole batch that `vmap` holds.

The vmap rules in `registration.py`, `in_place.py` and `by_copy.py` use this.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .rolls import LineRoll, Roll, Rolled, UniformRoll

BatchDims = tuple[Any, ...]  # These are the batch dims of the input and of the shifts.


def move_rule(kind: type[Roll]) -> Callable[..., tuple[None, None]]:
    """Return the vmap rule of the operator that moves the bytes for this kind of roll."""

    def rule(info: Any, in_dims: BatchDims, input: Tensor, *args: Any) -> tuple[None, None]:
        check_input_is_batched(in_dims)
        for view, roll in _rolls(input.movedim(in_dims[0], 0), kind(*args), in_dims[1]):
            roll.move(view)
        return None, None

    return rule


def check_input_is_batched(in_dims: BatchDims) -> None:
    if in_dims[0] is None:
        raise RuntimeError("vmap: cannot roll an unbatched tensor in place by batched shifts")


def rolled_batch(rolled: Rolled, size: int, in_dims: BatchDims, x: Tensor, roll: Roll) -> Tensor:
    """Return the batch, along dim 0, of `rolled(sample, roll)` for each sample."""
    batch = x.expand(size, *x.shape) if in_dims[0] is None else x.movedim(in_dims[0], 0)
    is_flat = isinstance(roll, UniformRoll) and roll.dims is None
    (arguments,) = _rolls(batch.contiguous() if is_flat else batch, roll, in_dims[1])
    return rolled(*arguments).view(batch.shape)


def vmapped(rolled: Rolled, in_dims: BatchDims) -> Rolled:
    """Return `rolled` for tensors that still have their batch dim."""

    def rolled_samples(batch: Tensor, roll: Roll) -> Any:
        def of_sample(sample: Tensor, shifts: Tensor | None) -> Tensor:
            return rolled(sample, roll.with_tensor(shifts))

        return torch.vmap(of_sample, in_dims, in_dims[0])(batch, roll.tensor)

    return rolled_samples


def _rolls(batch: Tensor, roll: Roll, shifts_dim: Any) -> Iterator[tuple[Tensor, Roll]]:
    """Yield the views to roll, each with its roll. `roll` is fitted to a sample."""
    if isinstance(roll, LineRoll):
        shifts = roll.shifts
        if shifts_dim is not None:
            shifts = shifts.movedim(shifts_dim, 0)
            while shifts.dim() < batch.dim() - 1:
                shifts = shifts.unsqueeze(1)
        yield batch, LineRoll(shifts, roll.dim + 1, roll.negate)
    elif roll.dims:
        yield batch, UniformRoll(roll.shifts, [dim + 1 for dim in roll.dims], roll.reversal)
    elif batch.numel() == 0:
        yield batch, roll
    elif batch[0].is_contiguous():
        yield batch.view(batch.shape[0], -1), UniformRoll(roll.shifts, [1], roll.reversal)
    else:
        # These samples cannot be flattened without a copy.
        for i in range(len(batch)):
            yield batch[i], roll
