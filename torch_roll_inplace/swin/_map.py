"""The building block for shifted-window code of one's own."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from .. import _arguments, _context
from .._export import onnx
from ._run import buffer, recompute
from ._run.geometry import (
    Chunk,
    check_chunk_size,
    example_shape,
    for_each_window,
    of_fixed_size,
    swin_axes,
    tile,
)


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
    If `function` is a module or a method of one, that second call is made on a copy of the module
    as it was. If any other function has changed its results by then, backward raises an error.

    Args:
        input: a tensor of shape (batch, *spatial, channels), with any number of spatial dims.
        window_size: for each spatial dim, or one for all.
        shift_size: likewise, each in [0, window size).
        function: takes windows of shape (n, tokens, channels) and a boolean mask of shape
            (n, tokens, tokens), and returns new windows of the same shape. The mask is False
            for two tokens that are neighbours only because the roll wrapped round. It must treat
            each window alone, since it gets only some at a time. A batch norm that is training
            does not: it would take its statistics from each chunk.
        chunk_size: the most tokens that `function` gets at once, though it always gets at least
            one window. The default depends on the device and on the size of `input`.
        shift_short_dims: also shift a dim that fits in one window, as detection models do.
            Classification models leave it unshifted.

    Example:
        >>> def attend(windows, mask):
        ...     return torch.nn.functional.scaled_dot_product_attention(*[windows] * 3, mask)
        >>> x = torch.randn(2, 56, 56, 32)
        >>> swin.map_windows_(x, 7, 3, attend) is x
        True
    """
    if input.dim() < 3:
        raise ValueError(f"input must be (batch, *spatial, channels), not {tuple(input.shape)}")
    if is_compiled := torch.compiler.is_dynamo_compiling():  # such a graph has fixed chunks
        shape, any_batch = [operator.index(size) for size in input.shape], False
    else:
        shape, any_batch = example_shape(input)
    sizes = shape[1:-1]
    windows = _per_dim(window_size, len(sizes), "window_size")
    shifts = _per_dim(shift_size, len(sizes), "shift_size")
    if not all(0 <= shift < window for shift, window in zip(shifts, windows, strict=True)):
        raise ValueError(f"need 0 <= shift_size < window_size, but got {shifts} and {windows}")
    check_chunk_size(chunk_size)
    if 0 in shape:
        return input
    owner = getattr(function, "__self__", function)

    def on_chunk(module: Any, tokens: Tensor, chunk: Chunk) -> Tensor:
        before = chunk.partition(tokens)
        mask = for_each_window(chunk.mask(tokens.device), before)
        is_own = module is None or module is owner
        after = (function if is_own else _bound_to(module, function))(before, mask)
        with contextlib.nullcontext() if is_compiled else _context.tracing_paused():
            if after.shape != before.shape:
                raise ValueError(
                    f"function must keep the windows' shape {tuple(before.shape)}, "
                    f"but returned {tuple(after.shape)}"
                )
        return chunk.merge(after).to(input.dtype)

    if is_compiled and torch.is_grad_enabled():
        from ._capture import dynamo

        # A compiled backward would recompute all chunks at once.
        chunk_size = dynamo.whole_input_with_a_warning()
    axes = swin_axes(sizes, windows, shifts, shift_short_dims)
    tiling = tile(shape, input.device, axes, chunk_size, any_batch=any_batch)
    as_given = functools.partial(on_chunk, None)
    if is_compiled and torch.is_grad_enabled():
        return input.copy_(buffer.map_for_autograd(input, tiling, as_given))
    is_traced = not is_compiled and _context.is_tracing()
    view = of_fixed_size(input) if is_traced else input
    if is_traced and _context.is_exporting_to_onnx():  # which follows no write to a view
        onnx.assign(input, buffer.map_for_autograd(view, tiling, as_given))
    elif torch.is_grad_enabled() and not (is_traced or _context.is_compiling()):
        module = owner if isinstance(owner, nn.Module) else None
        input.copy_(recompute.map_with_checkpoints(input, tiling, on_chunk, module))
    else:
        buffer.shift_(view, tiling, -1)
        try:
            buffer.overwrite_chunks(view, tiling, as_given)
        finally:
            buffer.shift_(view, tiling, 1)
    return input


def _refuse_scripting() -> NoReturn:
    raise RuntimeError("map_windows_ cannot be scripted. Trace it instead, with torch.jit.trace.")


map_windows_.__prepare_scriptable__ = _refuse_scripting  # type: ignore[attr-defined]


def _bound_to(module: nn.Module, function: Any) -> Any:
    """Return what `function`, a module or a method of one, is for this copy of that module."""
    return module if isinstance(function, nn.Module) else function.__func__.__get__(module)


def _per_dim(value: int | Sequence[int], rank: int, name: str) -> Sequence[int]:
    values = _arguments.parse_ints(value, name)
    if not isinstance(value, (tuple, list)):
        return [values[0]] * rank
    if len(values) != rank:
        raise ValueError(f"{name} needs one entry for each of the {rank} spatial dims: {value}")
    return values
