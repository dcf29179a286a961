"""Shifts a tensor, maps a function over its chunks, and shifts it back.

Converted blocks and `map_windows_` both run through these functions.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._context import is_tracing
from ..._functions import roll_
from .geometry import Chunk, Tiling

# Such a function maps the tokens of a chunk to new ones of the same shape.
ChunkFunction = Callable[[Tensor, Chunk], Tensor]


def map_in_one_buffer(input: Tensor, tiling: Tiling, function: ChunkFunction) -> Tensor:
    """Return the mapped tensor, which is the only large allocation."""
    return shift_(overwrite_chunks(shifted_copy(input, tiling), tiling, function), tiling, 1)


def map_for_autograd(input: Tensor, tiling: Tiling, function: ChunkFunction) -> Tensor:
    """Return the mapped tensor, by ops whose backward is cheap."""
    shifted = shifted_copy(input, tiling)
    mapped = _split_and_join(shifted, tiling.split_sizes(), tiling.chunks(), function)
    return shift_(mapped, tiling, 1)


def shift_(tensor: Tensor, tiling: Tiling, direction: int) -> Tensor:
    if not any(tiling.shifts):
        return tensor
    shifts = [direction * shift for shift in tiling.shifts]
    return roll_(tensor, shifts, list(range(1, tensor.dim() - 1)))


def shifted_copy(input: Tensor, tiling: Tiling) -> Tensor:
    return shift_(input.clone(memory_format=torch.contiguous_format), tiling, -1)


def overwrite_chunks(buffer: Tensor, tiling: Tiling, function: ChunkFunction) -> Tensor:
    output = buffer
    for chunk in tiling.chunks():
        result = function(buffer[chunk.index], chunk)
        if result.dtype != output.dtype:  # Autocast can make a block's output wider than its input.
            output = torch.empty_like(buffer, dtype=result.dtype)
        output[chunk.index] = result
        if not torch.compiler.is_dynamo_compiling() and is_tracing():
            # csrc/binding/trim_heap.cpp says why a trace needs this.
            torch.ops.torch_roll_inplace._trim_heap(output)
    return output


def _split_and_join(
    tokens: Tensor,
    sizes: list[list[int]],
    chunks: Iterator[Chunk],
    function: ChunkFunction,
    dim: int = 0,
) -> Tensor:
    # The backward of `split` is one `cat`, whereas that of each slice would fill a whole gradient.
    if dim == len(sizes):
        return function(tokens, next(chunks))
    if len(sizes[dim]) == 1 and dim > 0:
        return _split_and_join(tokens, sizes, chunks, function, dim + 1)
    pieces = tokens.split_with_sizes(sizes[dim], dim) if len(sizes[dim]) > 1 else [tokens]
    results = [_split_and_join(piece, sizes, chunks, function, dim + 1) for piece in pieces]
    return torch.cat(results, dim)
