"""Runs a recipe on a whole input by running it on each chunk, for `_block.py` and `_capture/`."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import _context
from .._base.recipe import Recipe, ShortDim, Slot, drops_whole_samples
from .._base.snapshot import snapshot
from . import buffer, recompute, rng, torchvision_attention
from .geometry import Axis, Chunk, Tiling, for_each_window
from .job import UnlistedTensorError


def axes_of(
    recipe: Recipe, sizes: Sequence[int], windows: list[int], shifts: list[int]
) -> list[Axis]:
    axes, any_is_short = [], any(map(int.__le__, sizes, windows))
    for size, window, shift in zip(sizes, windows, shifts, strict=True):
        if recipe.short_dim is ShortDim.UNSHIFTS_EVERY_DIM and any_is_short:
            shift = 0
        elif size <= window and recipe.short_dim is not ShortDim.SHIFTED:
            shift = 0
            window = window if recipe.short_dim is ShortDim.UNSHIFTED else size
        axes.append(Axis(size, window, shift, size - shift if recipe.pads_first else size))
    return axes


@dataclass(frozen=True)
class Run:
    """One call of a block."""

    recipe: Recipe
    mask: Tensor | None  # This is the mask of every window, unless the block computes its mask.
    # These are each sample's scales for stochastic depth, by position in the chains.
    scales: Mapping[int, Tensor]
    seed: int | None = None  # This seeds the block's dropout.

    def __call__(self, parts: Mapping[str, Any], tokens: Tensor, chunk: Chunk) -> Tensor:
        if self.seed is None:
            return self._both_branches(parts, tokens, chunk)
        with rng.seeded(self.seed + chunk.number, tokens.device):
            return self._both_branches(parts, tokens, chunk)

    def _both_branches(self, parts: Mapping[str, Any], tokens: Tensor, chunk: Chunk) -> Tensor:
        """Run attention and then the MLP on a chunk, while that chunk is still in cache."""
        layers = self.recipe.layers
        steps = iter(enumerate(layers.chains))

        def apply(chain: tuple[str, ...], values: Tensor) -> Tensor:
            for _, (position, name) in zip(chain, steps, strict=False):
                if position in self.scales:
                    values = values * self.scales[position][chunk.samples].to(values.dtype)
                elif not drops_whole_samples(parts[name]):
                    values = parts[name](values)
            return values

        windows = chunk.partition(apply(layers.before, tokens))
        windows = self._attend(parts[layers.attention], windows, chunk)
        tokens = tokens + apply(layers.after, chunk.merge(windows))
        del windows
        return tokens + apply(layers.second, tokens)

    def _attend(self, attention: Any, windows: Tensor, chunk: Chunk) -> Tensor:
        mask = self._mask_of(windows, chunk)
        arguments = self.recipe.layers.attention_arguments
        if arguments is None:
            return torchvision_attention.attend(attention, windows, mask, chunk.window_size)
        result: Tensor = arguments.call(attention, {Slot.TOKENS: windows, Slot.MASK: mask})
        return result[0] if isinstance(result, tuple) else result

    def _mask_of(self, windows: Tensor, chunk: Chunk) -> Tensor | None:
        score = self.recipe.masked_score
        if self.mask is not None:
            mask = chunk.take_windows(self.mask)
        elif isinstance(score, bool):
            mask = chunk.mask(windows.device)
        elif score is not None and chunk.wraps:
            allowed = chunk.mask(windows.device)
            mask = torch.zeros_like(allowed, dtype=windows.dtype).masked_fill_(~allowed, score)
        else:
            return None
        mask = ~mask if score is True else mask
        return mask if self.recipe.shares_mask else for_each_window(mask, windows)


def run_in_chunks(
    run: Run, parts: Mapping[str, Any], x: Tensor, tiling: Tiling, needs_gradients: bool
) -> Tensor:
    """Return the block's output for `x`, which is (batch, *spatial, channels)."""
    if _context.is_tracing() or _context.is_exporting():
        # Each chunk is cloned, since the graph may be differentiated after the buffer is
        # overwritten.
        return buffer.map_in_one_buffer(x, tiling, lambda t, chunk: run(parts, t.clone(), chunk))

    def without_history(tokens: Tensor, chunk: Chunk) -> Tensor:
        if (result := run(parts, tokens, chunk)).requires_grad:
            raise UnlistedTensorError
        return result

    if not needs_gradients:
        with contextlib.suppress(UnlistedTensorError):
            return buffer.map_in_one_buffer(x, tiling, without_history)
    # The stock block saves its input only if a norm comes first. Otherwise the caller may change
    # it, so we save a clone.
    x = x if run.recipe.layers.before else x.clone()
    return recompute.map_recomputing(x, tiling, run, snapshot(parts))


def draw_scales(layers: Iterable[tuple[int, Any]], x: Tensor) -> dict[int, Tensor]:
    """Draw stochastic depth's scale for each sample once, since a sample spans several chunks."""
    scales, ones = {}, None
    for position, layer in layers:
        ones = x.new_ones(x.shape[0], *[1] * (x.dim() - 1)) if ones is None else ones
        scale = layer.forward(ones)
        # In training, the layer may have changed `ones` in place.
        if layer.training or scale is not ones:
            scales[position], ones = scale, None
    return scales
