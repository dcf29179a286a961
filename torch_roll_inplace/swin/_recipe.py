"""A Swin block as data, and how to run it on one chunk.

    x = x + after(attention(windows of before(x)))
    x = x + second(x)

The three are chains of the block's children. That covers a norm before or after each branch.
"""

import enum
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from . import _spatial_attention
from ._call import Arguments, Slot
from ._geometry import Axis, Chunk


class ShortDim(enum.Enum):
    """What becomes of a dim that fits in one window."""

    UNSHIFTED = enum.auto()
    UNSHIFTED_IN_A_SMALLER_WINDOW = enum.auto()
    SHIFTED = enum.auto()


class MaskSource(enum.Enum):
    COMPUTED = enum.auto()
    ARGUMENT = enum.auto()
    BUFFER = enum.auto()  # the block's `attn_mask`


@dataclass(frozen=True)
class Recipe:
    before: tuple[str, ...]
    attention: str
    after: tuple[str, ...]
    second: tuple[str, ...]
    attention_arguments: Arguments | None  # None if the attention cuts the windows itself
    outputs: int | None  # the length of the tuple that the block returns, if it returns one
    short_dim: ShortDim
    pads_first: bool  # and then rolls
    mask_source: MaskSource
    masked_score: float

    @property
    def chains(self) -> tuple[str, ...]:
        return (*self.before, *self.after, *self.second)

    def axes(self, sizes: Sequence[int], windows: list[int], shifts: list[int]) -> list[Axis]:
        axes = []
        for size, window, shift in zip(sizes, windows, shifts, strict=True):
            if size <= window and self.short_dim is not ShortDim.SHIFTED:
                shift = 0
                window = window if self.short_dim is ShortDim.UNSHIFTED else size
            axes.append(Axis(size, window, shift, size - shift if self.pads_first else size))
        return axes


def drops_whole_samples(module: object) -> bool:
    return re.search("DropPath|StochasticDepth", type(module).__name__) is not None


@dataclass(frozen=True)
class Run:
    """One call of a block."""

    recipe: Recipe
    mask: Tensor | None  # of every window, if the block does not compute it
    scales: Mapping[int, Tensor | None]  # of each sample, by position in `recipe.chains`

    def __call__(self, parts: Mapping[str, Any], tokens: Tensor, chunk: Chunk) -> Tensor:
        """Both branches run on a chunk while it is in cache: the second ignores position."""
        steps = iter(enumerate(self.recipe.chains))

        def apply(chain: tuple[str, ...], values: Tensor) -> Tensor:
            for _, (position, name) in zip(chain, steps, strict=False):
                if position not in self.scales:
                    values = parts[name](values)
                elif (scale := self.scales[position]) is not None:
                    values = values * scale[chunk.samples].to(values.dtype)
            return values

        windows = chunk.partition(apply(self.recipe.before, tokens))
        windows = self._attend(parts[self.recipe.attention], windows, chunk)
        tokens = tokens + apply(self.recipe.after, chunk.merge(windows))
        del windows
        return tokens + apply(self.recipe.second, tokens)

    def _attend(self, attention: Any, windows: Tensor, chunk: Chunk) -> Tensor:
        mask: Tensor | None
        if self.mask is not None:
            mask = chunk.take_windows(self.mask)
        elif (mask := chunk.mask(windows.device)) is not None:
            zeros = torch.zeros_like(mask, dtype=windows.dtype)
            mask = zeros.masked_fill_(~mask, self.recipe.masked_score)
        if self.recipe.attention_arguments is None:
            return _spatial_attention.attend(attention, windows, mask, chunk.window_size)
        values = {Slot.TOKENS: windows, Slot.MASK: mask}
        result: Tensor = self.recipe.attention_arguments.call(attention, values)
        return result[0] if isinstance(result, tuple) else result


def draw_scales(recipe: Recipe, parts: Mapping[str, Any], x: Tensor) -> dict[int, Tensor | None]:
    """Stochastic depth drops whole samples, so it is drawn once for all of a sample's chunks."""
    ones = x.new_ones(x.shape[0], *[1] * (x.dim() - 1))
    drawn = {
        i: parts[n](ones) for i, n in enumerate(recipe.chains) if drops_whole_samples(parts[n])
    }
    return {position: None if scale is ones else scale for position, scale in drawn.items()}
