"""Shifts a tensor, maps a function over its chunks, and shifts it back."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _arguments
from .._api import roll_
from ._geometry import Axis, Chunk, Tiling, swin_axes

# Maps the tokens of a chunk to new ones of the same shape.
ChunkFunction = Callable[[Tensor, Chunk], Tensor]

# A chunk's intermediates are about a dozen times its size, so this share keeps them under half
# the input. The bounds keep matrix products efficient and, on a CPU, in cache.
_CHUNKS_PER_INPUT = 32
_CPU_CHUNK_TOKENS = (1024, 4096)
_ACCELERATOR_CHUNK_TOKENS = (32768, 262144)  # reasoned, not tuned on a GPU


def map_windows_(
    input: Tensor,
    window_size: int | Sequence[int],
    shift_size: int | Sequence[int],
    function: Callable[[Tensor, Tensor], Tensor],
    *,
    chunk_size: int | None = None,
) -> Tensor:
    """Replace each shifted window of `input` by `function` of it, in place, and return `input`.

    As in Swin, the spatial dims are zero-padded to whole windows and rolled by ``-shift_size``,
    and a dim that fits in one window is not shifted.

    With grad mode off, this allocates only what one chunk needs. With it on, it keeps one copy of
    `input`, and backward calls `function` again for each chunk, with the same random state.

    Args:
        input: a tensor of shape (batch, *spatial, channels), with any number of spatial dims.
        window_size: for each spatial dim, or one for all.
        shift_size: likewise, each in [0, window size).
        function: takes windows of shape (n, tokens, channels) and a boolean mask of shape
            (n, tokens, tokens), and returns new windows of the same shape. The mask is False
            for two tokens that are neighbours only because the roll wrapped round.
        chunk_size: the most tokens that `function` gets at once, though it always gets at least
            one window. The default depends on the device and on the size of `input`.
    """
    if input.dim() < 3:
        raise ValueError(f"input must be (batch, *spatial, channels), not {tuple(input.shape)}")
    sizes = input.shape[1:-1]
    windows = _per_dim(window_size, len(sizes), "window_size")
    shifts = _per_dim(shift_size, len(sizes), "shift_size")
    if not all(0 <= shift < window for shift, window in zip(shifts, windows, strict=True)):
        raise ValueError(f"need 0 <= shift_size < window_size, but got {shifts} and {windows}")
    check_chunk_size(chunk_size)
    if input.numel() == 0:
        return input

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        before = chunk.partition(tokens)
        mask = chunk.mask(tokens.device)
        if mask is None:
            mask = before.new_ones(1, dtype=torch.bool).expand(*before.shape[:2], before.shape[1])
        after = function(before, mask)
        if after.shape != before.shape:
            raise ValueError(
                f"function must keep the windows' shape {tuple(before.shape)}, "
                f"but returned {tuple(after.shape)}"
            )
        return chunk.merge(after).to(input.dtype)

    tiling = tile(input, swin_axes(sizes, windows, shifts), chunk_size)
    if torch.is_grad_enabled():
        return input.copy_(map_for_autograd(input, tiling, on_chunk, recompute=True))
    _shift_(input, tiling, -1)
    try:
        _overwrite_chunks(input, tiling, on_chunk)
    finally:
        _shift_(input, tiling, 1)
    return input


def check_chunk_size(chunk_size: int | None) -> None:
    if chunk_size is not None and operator.index(chunk_size) < 1:
        raise ValueError(f"chunk_size must be a positive number of tokens, not {chunk_size}")


def tile(input: Tensor, axes: Sequence[Axis], chunk_size: int | None) -> Tiling:
    if chunk_size is None:
        least, most = _CPU_CHUNK_TOKENS if input.is_cpu else _ACCELERATOR_CHUNK_TOKENS
        chunk_size = min(max(math.prod(input.shape[:-1]) // _CHUNKS_PER_INPUT, least), most)
    return Tiling(len(input), axes, chunk_size)


def map_in_one_buffer(input: Tensor, tiling: Tiling, function: ChunkFunction) -> Tensor:
    """Return the mapped tensor, which is the only large allocation. Not differentiable."""
    return _shift_(_overwrite_chunks(_shifted_copy(input, tiling), tiling, function), tiling, 1)


def map_for_autograd(
    input: Tensor, tiling: Tiling, function: ChunkFunction, recompute: bool
) -> Tensor:
    """Return the mapped tensor. With `recompute`, backward needs only the shifted input."""

    def differentiably(tokens: Tensor, chunk: Chunk) -> Tensor:
        if not recompute:
            return function(tokens, chunk)
        result: Tensor = checkpoint(function, tokens, chunk, use_reentrant=False)
        return result

    shifted = _shifted_copy(input, tiling)
    mapped = _split_and_join(shifted, tiling.split_sizes(), tiling.chunks(), differentiably)
    return _shift_(mapped, tiling, 1)


def _shift_(tensor: Tensor, tiling: Tiling, direction: int) -> Tensor:
    if not any(tiling.shifts):
        return tensor
    shifts = [direction * shift for shift in tiling.shifts]
    return roll_(tensor, shifts, list(range(1, tensor.dim() - 1)))


def _shifted_copy(input: Tensor, tiling: Tiling) -> Tensor:
    return _shift_(input.clone(memory_format=torch.contiguous_format), tiling, -1)


def _overwrite_chunks(buffer: Tensor, tiling: Tiling, function: ChunkFunction) -> Tensor:
    output = buffer
    for chunk in tiling.chunks():
        result = function(buffer[chunk.index], chunk)
        if result.dtype != output.dtype:  # autocast can widen a block's output
            output = torch.empty_like(buffer, dtype=result.dtype)
        output[chunk.index] = result
    return output


def _split_and_join(
    tokens: Tensor,
    sizes: list[list[int]],
    chunks: Iterator[Chunk],
    function: ChunkFunction,
    dim: int = 0,
) -> Tensor:
    # The backward of split is one cat. That of each slice would fill a whole gradient.
    if dim == len(sizes):
        return function(tokens, next(chunks))
    if len(sizes[dim]) == 1 and dim > 0:
        return _split_and_join(tokens, sizes, chunks, function, dim + 1)
    pieces = tokens.split_with_sizes(sizes[dim], dim)
    results = [_split_and_join(piece, sizes, chunks, function, dim + 1) for piece in pieces]
    return torch.cat(results, dim)


def _per_dim(value: int | Sequence[int], rank: int, name: str) -> Sequence[int]:
    values = _arguments.parse_ints(value, name)
    if not isinstance(value, (tuple, list)):
        return [values[0]] * rank
    if len(values) != rank:
        raise ValueError(f"{name} needs one entry for each of the {rank} spatial dims: {value}")
    return values
