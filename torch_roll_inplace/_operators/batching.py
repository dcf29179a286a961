"""What a roll of each sample means for the whole batch that `vmap` holds."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .kinds import Kind, Way

BatchDims = tuple[Any, ...]  # of the input and of the shifts


def in_place_rule(op: Callable[..., None]) -> Callable[..., tuple[None, None]]:
    """Return the vmap rule of an operator that checks or makes a roll, and returns nothing."""

    def rule(
        info: Any, in_dims: BatchDims, input: Tensor, shifts: Any, dims: Any, flag: bool
    ) -> tuple[None, None]:
        if in_dims[0] is None:
            raise RuntimeError("vmap: cannot roll an unbatched tensor in place by batched shifts")
        for arguments in _rolls(input.movedim(in_dims[0], 0), shifts, in_dims[1], dims):
            op(*arguments, flag)
        return None, None

    return rule


def rolled_batch(
    rolled: Callable[..., Tensor], size: int, in_dims: BatchDims, input: Tensor, *args: Any
) -> Tensor:
    """Return the batch, along dim 0, of `rolled(sample, shifts, dims)` for each sample."""
    shifts, dims = args
    batch = input.expand(size, *input.shape) if in_dims[0] is None else input.movedim(in_dims[0], 0)
    (arguments,) = _rolls(
        batch if dims is not None else batch.contiguous(), shifts, in_dims[1], dims
    )
    return rolled(*arguments).view(batch.shape)


def vmapped(roll: Way, in_dims: BatchDims) -> Way:
    """Return `roll` for tensors that still have their batch dim."""

    def roll_batch(kind: Kind, batch: Tensor, batched_shifts: Any, dims: Any, flag: bool) -> None:
        def roll_sample(sample: Tensor, shifts: Any) -> Tensor:
            roll(kind, sample, shifts, dims, flag)
            return sample

        torch.vmap(roll_sample, in_dims)(batch, batched_shifts)

    return roll_batch


def _rolls(
    batch: Tensor, shifts: Any, shifts_dim: Any, dims: Any
) -> Iterator[tuple[Tensor, Any, Any]]:
    """Yield the (view, shifts, dims) to roll. `dims` count from a sample's first dim."""
    if isinstance(shifts, Tensor):
        if shifts_dim is not None:
            shifts = shifts.movedim(shifts_dim, 0)
            while shifts.dim() < batch.dim() - 1:
                shifts = shifts.unsqueeze(1)
        yield batch, shifts, dims + 1
    elif dims:
        yield batch, shifts, [dim + 1 for dim in dims]
    elif batch.numel() == 0:
        yield batch, shifts, None
    elif batch[0].is_contiguous():
        yield batch.view(batch.shape[0], -1), shifts, [1]
    else:
        # These samples cannot be flattened without a copy.
        for i in range(len(batch)):
            yield batch[i], shifts, None
