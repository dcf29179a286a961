"""A Swin block run chunk by chunk. Adapters supply what differs between libraries."""

import types
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _torch_private
from . import _map
from ._geometry import Axis, Chunk

# Takes windows and the mask to add to their attention scores, if they need one.
Attention = Callable[[Tensor, Tensor | None], Tensor]

_MASKED_SCORE = -100.0  # as in the stock models

# Recomputing costs a third more arithmetic. Smaller inputs fit in cache, so chunking does not win
# that back, and they have little memory to save.
_MIN_RECOMPUTED_BYTES = 16 << 20


def stock_forward_of(block_class: Any) -> Callable[..., Tensor]:
    """Return the class's `forward` under another name, because TorchScript has no `super()`."""
    forward = block_class.forward
    renamed = types.FunctionType(forward.__code__, forward.__globals__, "_stock_forward")
    renamed.__annotations__ = forward.__annotations__
    return renamed


def can_chunk(block: nn.Module, x: Tensor) -> bool:
    """Whether this is plain eager execution, and nobody is watching the block's submodules."""
    return not (
        torch.compiler.is_compiling()
        or type(x) not in (Tensor, nn.Parameter)
        or torch.jit.is_tracing()
        or _torch_private.functorch_is_active()
        or x.numel() == 0
        or any(_torch_private.has_hooks(part) for part in block.modules() if part is not block)
    )


def has_per_token_norms(block: Any) -> bool:
    per_token = (nn.LayerNorm, nn.RMSNorm, nn.Identity)
    return isinstance(block.norm1, per_token) and isinstance(block.norm2, per_token)


def run_block(
    block: Any,
    x: Tensor,
    axes: Sequence[Axis],
    attention: Attention,
    drop_paths: Sequence[nn.Module],
    post_norm: bool = False,
) -> Tensor:
    """Both halves of the block run on a chunk while it is in cache: the MLP ignores position."""
    attention_scale, mlp_scale = (_draw_scale(drop_path, x) for drop_path in drop_paths)

    def attend(tokens: Tensor, chunk: Chunk) -> Tensor:
        mask = chunk.mask(x.device)
        scores = None if mask is None else (~mask).to(x.dtype).mul_(_MASKED_SCORE)
        return chunk.merge(attention(chunk.partition(tokens), scores))

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        if post_norm:
            tokens = _add(tokens, block.norm1(attend(tokens, chunk)), attention_scale, chunk)
            return _add(tokens, block.norm2(block.mlp(tokens)), mlp_scale, chunk)
        tokens = _add(tokens, attend(block.norm1(tokens), chunk), attention_scale, chunk)
        return _add(tokens, block.mlp(block.norm2(tokens)), mlp_scale, chunk)

    tiling = _map.tile(x, axes, block._chunk_size)
    if torch.is_grad_enabled() and any(t.requires_grad for t in (x, *block.parameters())):
        recompute = block._chunk_size is not None or x.nbytes >= _MIN_RECOMPUTED_BYTES
        return _map.map_for_autograd(x, tiling, on_chunk, recompute)
    return _map.map_in_one_buffer(x, tiling, on_chunk)


def _draw_scale(drop_path: nn.Module, x: Tensor) -> Tensor | None:
    """Stochastic depth drops whole samples, so it is drawn once for all of a sample's chunks."""
    ones = x.new_ones(len(x), *[1] * (x.dim() - 1))
    scale: Tensor = drop_path(ones)
    return None if scale is ones else scale


def _add(tokens: Tensor, branch: Tensor, scale: Tensor | None, chunk: Chunk) -> Tensor:
    return tokens + (branch if scale is None else branch * scale[chunk.samples].to(branch.dtype))
