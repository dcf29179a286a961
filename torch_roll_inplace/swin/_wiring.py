"""Finds the recipe that a block's own `forward` follows.

That `forward` runs on a small input with a cheap stand-in for each child. The order of their calls
suggests some recipes, and one is accepted only if it gives the same numbers. No weight takes part,
so zero biases hide nothing.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from . import _buffer, _call, _copies, _spatial_attention
from ._call import Arguments, Call, CannotChunkError, Slot
from ._geometry import Tiling, fits
from ._recipe import MaskSource, Recipe, Run, ShortDim

_BATCH = 2
_NARROW_CHANNELS = 4


def find_recipe(block: nn.Module, stock_class: Any, call: Call, stored_mask_fits: bool) -> Recipe:
    """`call` has small sizes. `stored_mask_fits` says so of `attn_mask` at the real ones."""
    cuts_its_own_windows = not hasattr(block, "shift_size")
    failure = None
    # Some blocks insist on their width, and some attentions return tuples.
    for channels, outputs in itertools.product((_NARROW_CHANNELS, call.channels), (None, 1, 2)):
        probe = _Probe(block, stock_class, call, channels, outputs, stored_mask_fits)
        try:
            expected, block_outputs = probe.run_own_forward()
        except CannotChunkError:
            raise
        except Exception as error:
            failure = failure or error
            if cuts_its_own_windows:
                break
            continue
        for recipe in probe.candidates(block_outputs):
            if probe.gives(recipe, expected):
                return recipe
        failure = None
        break
    if failure is not None:
        raise CannotChunkError(f"has a forward that fails on a small input ({failure!r})")
    raise CannotChunkError("is a variant or subclass whose forward differs from the usual block's")


class _Probe:
    def __init__(
        self,
        block: nn.Module,
        stock_class: Any,
        call: Call,
        channels: int,
        attention_outputs: int | None,
        stored_mask_fits: bool,
    ) -> None:
        self._call, self._stock_class, self._outputs = call, stock_class, attention_outputs
        self._windows, self._shifts = _call.window_and_shift(block, len(call.sizes))
        self._x = _random(_BATCH, *call.sizes, channels)
        self._attention = _call.attention_name(block) or ""
        self._calls: list[str] = []
        self._arguments: Arguments | None = None
        self._masked_score = -100.0
        self._masks: dict[MaskSource, Tensor | None] = {MaskSource.COMPUTED: None}

        self._block = _copies.snapshot(block)
        self._parts: dict[str, Any] = {
            name: self._stand_in(name)
            for name, child in block.named_children()
            if type(child) is not nn.Identity
        }
        own_attention: Any = self._recorded_attention
        self._parts[self._attention] = _attend
        if not hasattr(block, "shift_size"):
            twin = _spatial_attention.narrow_twin(_call.attention_of(block), channels)
            self._parts[self._attention], own_attention = twin, self._recorded_twin
        replaced = {name: _random(*p.shape) for name, p in block.named_parameters(recurse=False)}
        replaced |= {**self._parts, self._attention: own_attention}
        vars(self._block).update(replaced | self._geometry(block, stored_mask_fits))

    def run_own_forward(self) -> tuple[Tensor, int | None]:
        sizes, x = self._call.sizes, self._x.clone()
        values = {Slot.SIZES: sizes, Slot.HEIGHT: sizes[0], Slot.WIDTH: sizes[-1]}
        tokens = x.flatten(1, -2) if self._call.is_flat else x
        values |= {Slot.TOKENS: tokens, Slot.MASK: self._masks.get(MaskSource.ARGUMENT)}
        before = dict(vars(self._block))
        result = self._call.arguments.call(self._stock_class.forward.__get__(self._block), values)
        if not _same_attributes(before, vars(self._block)) or not torch.equal(x, self._x):
            raise CannotChunkError("changes itself or its input when it runs")
        first, *rest = result if type(result) is tuple else (result,)
        if first.shape != tokens.shape or any(value is not None for value in rest):
            raise CannotChunkError("returns more than its tokens")
        return first.reshape(x.shape), len(result) if type(result) is tuple else None

    def candidates(self, outputs: int | None) -> Iterator[Recipe]:
        calls = tuple(self._calls)
        if calls.count(self._attention) != 1:
            return
        at = calls.index(self._attention)
        choices = itertools.product(ShortDim, (True, False), self._masks, range(at + 1, len(calls)))
        for short_dim, pads_first, mask_source, split in choices:
            chains = (calls[:at], self._attention, calls[at + 1 : split], calls[split:])
            geometry = (short_dim, pads_first, mask_source, self._masked_score)
            yield Recipe(*chains, self._arguments, outputs, *geometry)

    def gives(self, recipe: Recipe, expected: Tensor) -> bool:
        axes = recipe.axes(self._call.sizes, self._windows, self._shifts)
        mask = self._masks[recipe.mask_source]
        if any(a.padding_start < 0 for a in axes) or not (mask is None or fits(mask, axes)):
            return False
        run, tiling = Run(recipe, mask, {}), Tiling(_BATCH, axes, self._x.numel())
        try:
            actual = _buffer.map_in_one_buffer(self._x, tiling, lambda *a: run(self._parts, *a))
        except (RuntimeError, IndexError):  # a window that this attention does not take
            return False
        return torch.allclose(actual, expected, rtol=1e-9, atol=1e-9)

    def _geometry(self, block: nn.Module, stored_mask_fits: bool) -> dict[str, Any]:
        """Return the attributes that tell a block of this call's sizes, and make up its masks."""
        sizes, attributes = self._call.sizes, dict[str, Any]()
        if self._call.at_own_resolution:
            attributes["input_resolution"] = sizes
        if hasattr(block, "H"):
            attributes |= {"H": sizes[0], "W": sizes[-1]}
        if Slot.MASK in self._call.arguments:
            self._masks[MaskSource.ARGUMENT] = _random(*self._call.mask_shape)
        if stored_mask_fits:
            count = math.prod(-(-s // w) for s, w in zip(sizes, self._windows, strict=True))
            mask = _random(count, *[math.prod(self._windows)] * 2)
            attributes["attn_mask"] = self._masks[MaskSource.BUFFER] = mask
        return attributes

    def _stand_in(self, name: str) -> Any:
        scale, offset = _random(2)

        def on_each_token(x: Tensor) -> Tensor:
            self._calls.append(name)
            return torch.sin(x.roll(1, -1) * scale + offset) + x

        return on_each_token

    def _recorded_twin(self, x: Tensor) -> Any:
        self._calls.append(self._attention)
        return self._parts[self._attention](x)

    def _recorded_attention(self, *args: Any, **kwargs: Any) -> Any:
        self._calls.append(self._attention)
        items, mask = [], None
        for position, (key, value) in enumerate(_call.keyed(args, kwargs)):
            if position == 0:
                windows, value = value, Slot.TOKENS
            elif position == 1 and (value is None or isinstance(value, Tensor)):
                mask, value = value, Slot.MASK
            elif not _call.is_constant(value):
                raise CannotChunkError("has its own attention, with more than windows and a mask")
            items.append((key, value))
        if mask is not None and not mask.is_floating_point():
            raise CannotChunkError("has its own attention, whose mask is not added to the scores")
        self._arguments = Arguments(tuple(items))
        self._masked_score = self._masked_score if mask is None else mask.min().item()
        result = _attend(windows, mask)
        return result if self._outputs is None else (result, None)[: self._outputs]


def _attend(*args: Any, **kwargs: Any) -> Tensor:
    """Stands in for attention: every token, position and entry of the mask affects the result."""
    windows, mask, *_ = (*args, *kwargs.values(), None)
    windows, tokens = windows + 1, windows.shape[1]  # so that it matters whether padding is masked
    weights = torch.arange(tokens * tokens, dtype=torch.float64).view(tokens, tokens).cos() / tokens
    if isinstance(mask, Tensor):
        windows, weights = windows.unflatten(0, (-1, len(mask))), weights * (1 + mask.tanh())
    return (weights @ windows).flatten(0, -3)  # type: ignore[no-any-return]


def _random(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _same_attributes(before: dict[str, Any], after: dict[str, Any]) -> bool:
    return before.keys() == after.keys() and all(
        old is after[name] or (_call.is_constant(old) and old == after[name])
        for name, old in before.items()
    )
