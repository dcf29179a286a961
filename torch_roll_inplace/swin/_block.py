"""The forward pass of a converted block."""

import functools
import inspect
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function

from .. import _torch_private
from . import _buffer, _call, _check, _copies, _recompute
from ._call import Call, CannotChunkError, Slot
from ._geometry import Axis, fits, tile
from ._recipe import MaskSource, Recipe, Run, draw_scales

# Recomputing costs a third more arithmetic. Smaller inputs fit in cache, so chunking does not win
# that back, and they have little memory to save.
_MIN_RECOMPUTED_BYTES = 16 << 20


def forward(block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Run the block in chunks where that is known to give the same, and its own code elsewhere."""
    if _torch_private.is_compiling():
        if block._chunk_when_captured and torch.compiler.is_dynamo_compiling():
            return torch.compiler.disable(_chunked_if_possible)(block, stock_class, args, kwargs)
    elif _torch_private.is_tracing():
        if block._chunk_when_captured and not _torch_private.is_exporting_to_onnx():
            return _chunked_if_possible(block, stock_class, args, kwargs)
    elif not any(isinstance(value, torch.fx.Proxy) for value in (*args, *kwargs.values())):
        return _chunked_if_possible(block, stock_class, args, kwargs)
    return stock_class.forward(block, *args, **kwargs)


def _chunked_if_possible(
    block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]
) -> Any:
    try:
        with _torch_private.tracing_paused():
            call, values = _call.parse_call(block, _names(stock_class.forward), args, kwargs)
            recipe, axes, mask = _plan(block, stock_class, call, values)
    except CannotChunkError as reason:
        _say_once(block, str(reason))
    else:
        x = values[Slot.TOKENS]

        def run(x: Tensor) -> Tensor:
            x = x if type(x) is Tensor else x.as_subclass(Tensor)
            tokens = x.unflatten(1, tuple(values[Slot.SIZES])) if call.is_flat else x
            output = _run(block, recipe, axes, mask, tokens)
            return output.flatten(1, -2) if call.is_flat else output

        # A subclass gets to wrap the result, and so to pass on its metadata.
        output = (
            run(x) if type(x) in (Tensor, nn.Parameter) else handle_torch_function(run, (x,), x)
        )
        return output if recipe.outputs is None else (output, *[None] * (recipe.outputs - 1))
    return stock_class.forward(block, *args, **kwargs)


def _plan(
    block: Any, stock_class: Any, call: Call, values: dict[Slot, Any]
) -> tuple[Recipe, list[Axis], Tensor | None]:
    if _torch_private.functorch_is_active():
        raise CannotChunkError("is called under a torch.func transform")
    _check_input_class(values[Slot.TOKENS])
    _check.check_nobody_watches(block)
    windows, shifts = _call.window_and_shift(block, len(call.sizes))
    stored = getattr(block, "attn_mask", None)
    whole = [Axis(size, window, 0, size) for size, window in zip(call.sizes, windows, strict=False)]
    stored_fits = isinstance(stored, Tensor) and fits(stored, whole)
    recipe = _check.checked_recipe(block, stock_class, call, stored_fits)
    axes = recipe.axes(call.sizes, windows, shifts)
    masks = {MaskSource.ARGUMENT: values.get(Slot.MASK), MaskSource.BUFFER: stored}
    mask = masks.get(recipe.mask_source)
    if mask is not None and (mask.requires_grad or not fits(mask, axes)):
        raise CannotChunkError("is given a mask that is learnt, or is not one for each window")
    return recipe, axes, mask


def _check_input_class(x: Tensor) -> None:
    kind = type(x)
    if x.is_meta:
        raise CannotChunkError("is given a tensor without data")
    if kind in (Tensor, nn.Parameter):
        return
    author = next(cls for cls in kind.__mro__ if "__torch_function__" in vars(cls))
    only_carries_metadata = author is Tensor or author.__module__ == "monai.data.meta_tensor"
    if kind.__torch_dispatch__ is not Tensor.__torch_dispatch__ or not only_carries_metadata:
        raise CannotChunkError(f"is given a {kind.__name__}, which may change what ops do")


def _run(block: Any, recipe: Recipe, axes: list[Axis], mask: Tensor | None, x: Tensor) -> Tensor:
    parts = _check.parts_of(block, recipe)
    run = Run(recipe, mask, draw_scales(recipe, parts, x))
    with _torch_private.tracing_paused():
        shape, tiling = tuple(x.shape), tile(x, axes, block._chunk_size)
    if _torch_private.is_tracing():
        for dim, size in enumerate(shape):
            x = x.unflatten(dim, (size,))  # the trace raises at any other size
        # A copy of each chunk, since the trace may be differentiated after it is overwritten.
        return _buffer.map_in_one_buffer(x, tiling, lambda t, chunk: run(parts, t.clone(), chunk))
    # Any tensor that a part holds may need a gradient, not only its parameters.
    if not torch.is_grad_enabled() or not (x.requires_grad or _may_need_gradients(parts)):
        return _buffer.map_in_one_buffer(x, tiling, functools.partial(run, parts))
    is_large = block._chunk_size or _bytes_at_stake(block, x, axes) >= _MIN_RECOMPUTED_BYTES
    if is_large and not _torch_private.forward_ad_may_be_active():
        # The stock block saves its input only if a norm comes first.
        return _recompute.map_recomputing(x, tiling, run, parts, copy_input=not recipe.before)
    return _buffer.map_for_autograd(x, tiling, functools.partial(run, parts))


def _may_need_gradients(parts: dict[str, Any]) -> bool:
    return any(container[key].requires_grad for container, key in _copies.tensor_slots(parts))


def _bytes_at_stake(block: nn.Module, x: Tensor, axes: list[Axis]) -> int:
    """Return the size of the input or, with large windows, of half the attention scores."""
    heads = getattr(_call.attention_of(block), "num_heads", 1)
    tokens = math.prod(axis.window for axis in axes)
    windows = len(x) * math.prod(axis.windows for axis in axes)
    return max(x.nbytes, windows * heads * tokens * tokens * x.itemsize // 2)


def _say_once(block: Any, reason: str) -> None:
    said = vars(block).setdefault("_reasons_given", set())
    if reason not in said:
        said.add(reason)
        warnings.warn(
            f"A converted {type(block).__name__} runs its own code, and so saves no memory, "
            f"because it {reason}.",
            stacklevel=2,
        )


@functools.lru_cache(maxsize=64)
def _names(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)[1:]
