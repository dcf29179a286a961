"""The building block for shifted-window code of one's own."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .. import _arguments, _torch_private
from ._base.snapshot import snapshot
from ._run import buffer, recompute
from ._run.geometry import Chunk, check_chunk_size, swin_axes, tile


def map_windows_(
    input: Tensor,
    window_size: int | Sequence[int],
    shift_size: int | Sequence[int],
    function: Callable[[Tensor, Tensor], Tensor],
    *,
    chunk_size: int | None = None,
    shift_short_dims: bool = False,
) -> Tensor:
    """Replace each shifted window of `input` by `function` of it, in place, and return `input`.

    As in Swin, the spatial dims are zero-padded to whole windows and rolled by ``-shift_size``.

    With grad mode off, this allocates only what one chunk needs. With it on, it keeps one copy of
    `input`, and backward calls `function` again for each chunk, with the same random state.
    If `function` is a module or a method of one, backward sees that module as forward did. If any
    other function has changed its results by then, backward raises an error.

    Args:
        input: a tensor of shape (batch, *spatial, channels), with any number of spatial dims.
        window_size: for each spatial dim, or one for all.
        shift_size: likewise, each in [0, window size).
        function: takes windows of shape (n, tokens, channels) and a boolean mask of shape
            (n, tokens, tokens), and returns new windows of the same shape. The mask is False
            for two tokens that are neighbours only because the roll wrapped round.
        chunk_size: the most tokens that `function` gets at once, though it always gets at least
            one window. The default depends on the device and on the size of `input`.
        shift_short_dims: also shift a dim that fits in one window, as detection models do.
            Classification models leave it unshifted.
    """
    if input.dim() < 3:
        raise ValueError(f"input must be (batch, *spatial, channels), not {tuple(input.shape)}")
    shape = [operator.index(size) for size in input.shape]  # a compiled graph has fixed chunks
    sizes = shape[1:-1]
    windows = _per_dim(window_size, len(sizes), "window_size")
    shifts = _per_dim(shift_size, len(sizes), "shift_size")
    if not all(0 <= shift < window for shift, window in zip(shifts, windows, strict=True)):
        raise ValueError(f"need 0 <= shift_size < window_size, but got {shifts} and {windows}")
    check_chunk_size(chunk_size)
    if input.numel() == 0:
        return input

    def on_chunk(owner: Any, tokens: Tensor, chunk: Chunk) -> Tensor:
        before = chunk.partition(tokens)
        mask = chunk.mask(tokens.device)
        if mask is None:
            mask = before.new_ones(1, dtype=torch.bool).expand(*before.shape[:2], before.shape[1])
        after = (function if owner is None else _bound_to(owner, function))(before, mask)
        if after.shape != before.shape:
            raise ValueError(
                f"function must keep the windows' shape {tuple(before.shape)}, "
                f"but returned {tuple(after.shape)}"
            )
        return chunk.merge(after).to(input.dtype)

    axes = swin_axes(sizes, windows, shifts, shift_short_dims)
    if torch.is_grad_enabled() and torch.compiler.is_dynamo_compiling():
        from ._capture import dynamo

        # A compiled backward would recompute all chunks at once.
        chunk_size = dynamo.whole_input_with_a_warning()
    tiling = tile(shape, input.device, axes, chunk_size)
    as_given = functools.partial(on_chunk, None)
    if torch.is_grad_enabled():
        owner = getattr(function, "__self__", function)
        if _torch_private.is_compiling():
            mapped = buffer.map_for_autograd(input, tiling, as_given)
        elif isinstance(owner, nn.Module) and not _is_transformed():
            twin = snapshot(owner, with_hooks=True)
            mapped = recompute.map_recomputing(input.clone(), tiling, on_chunk, twin, may_draw=True)
        else:
            mapped = recompute.map_with_checkpoints(input, tiling, as_given, may_draw=True)
        return input.copy_(mapped)
    buffer.shift_(input, tiling, -1)
    try:
        buffer.overwrite_chunks(input, tiling, as_given)
    finally:
        buffer.shift_(input, tiling, 1)
    return input


def _bound_to(module: nn.Module, function: Any) -> Any:
    """Return what `function`, a module or a method of one, is for this copy of that module."""
    return module if isinstance(function, nn.Module) else function.__func__.__get__(module)


def _is_transformed() -> bool:
    has_tangents = _torch_private.forward_ad_may_be_active()
    return has_tangents or _torch_private.functorch_is_active() or _torch_private.is_tracing()


def _per_dim(value: int | Sequence[int], rank: int, name: str) -> Sequence[int]:
    values = _arguments.parse_ints(value, name)
    if not isinstance(value, (tuple, list)):
        return [values[0]] * rank
    if len(values) != rank:
        raise ValueError(f"{name} needs one entry for each of the {rank} spatial dims: {value}")
    return values
