"""Cuts the `extras` of `map_windows_` into the same windows as its input."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._run import buffer
from .._run.geometry import Chunk, Tiling
from .._run.job import NARROW


class Layout(NamedTuple):
    """How an extra broadcasts to the input. A piece is the part of it that one chunk needs."""

    broadcast_dims: tuple[int, ...]
    is_per_sample: bool  # All of its spatial dims have size 1.
    dtype: torch.dtype

    def take_piece(self, extra: Tensor, chunk: Chunk) -> Tensor:
        return chunk.take_from_unshifted(extra, self.broadcast_dims)

    def split_for_autograd(self, extra: Tensor, tiling: Tiling) -> Iterator[Tensor]:
        """Yield the piece of each chunk, from a copy, so that the user may change `extra` later."""
        if self.broadcast_dims and extra.dtype in NARROW and extra.requires_grad:
            extra = extra.float()  # The gradients of many chunks add up in it.
        return self._split(buffer.shifted_copy(extra, tiling), tiling.split_sizes(), 0)

    def partition(self, piece: Tensor, tokens: Tensor, chunk: Chunk) -> Tensor:
        """Return a copy of the piece that has a row for each window of the chunk's `tokens`."""
        piece = piece.to(self.dtype)
        if not self.is_per_sample:
            return chunk.partition(piece.expand(*tokens.shape[:-1], -1))
        windows_per_sample = math.prod([span.windows for span in chunk.spans])
        rows = piece.flatten(1, -2).expand(tokens.shape[0], windows_per_sample, -1)
        return rows.clone(memory_format=torch.contiguous_format).flatten(0, 1).unsqueeze(1)

    def _split(self, tensor: Tensor, sizes: list[list[int]], dim: int) -> Iterator[Tensor]:
        if dim == len(sizes):
            yield tensor
            return
        is_whole = dim in self.broadcast_dims or len(sizes[dim]) == 1
        for part in [tensor] * len(sizes[dim]) if is_whole else tensor.split(sizes[dim], dim):
            yield from self._split(part, sizes, dim + 1)


def layout_of(
    extra_shape: Sequence[int], dtype: torch.dtype, shape: Sequence[int], index: int
) -> Layout:
    """Raise unless `extras[index]` broadcasts to an input of this `shape`."""
    pairs = zip(extra_shape[:-1], shape[:-1], strict=False)
    if len(extra_shape) != len(shape) or any(own not in (1, size) for own, size in pairs):
        raise ValueError(
            f"extras[{index}] has shape {tuple(extra_shape)}, but must have the rank of the "
            f"input's shape {tuple(shape)}, and its size or 1 in every dim but the last"
        )
    broadcast_dims = tuple([dim for dim, size in enumerate(extra_shape[:-1]) if size == 1])
    return Layout(broadcast_dims, all(size == 1 for size in extra_shape[1:-1]), dtype)
