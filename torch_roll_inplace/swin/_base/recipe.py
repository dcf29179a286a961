"""A Swin block as data: what `_recognize` finds out, and all that `_run` needs to know.

    x = x + after(attention(windows of before(x)))
    x = x + second(x)

The three are chains of the block's layers, named by dotted paths. That covers a norm before or
after each branch.
"""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import torch

from .reasons import CannotChunkError


class Slot(enum.Enum):
    """An argument that depends on the input."""

    TOKENS = enum.auto()
    SIZES = enum.auto()
    HEIGHT = enum.auto()
    WIDTH = enum.auto()
    DEPTH = enum.auto()
    MASK = enum.auto()
    # The block only passes this tensor along, as it does a trainer's keywords.
    UNREAD = enum.auto()


class Unread(torch.Tensor):
    """Stands in for a tensor keyword, and refuses any use of it.

    Each lasts for one call only, since code that walks over all live tensors would trip on it.
    """

    @classmethod
    def __torch_function__(cls, *args: Any, **kwargs: Any) -> NoReturn:
        raise CannotChunkError("uses a tensor keyword that cannot be cut into chunks")


@dataclass(frozen=True)
class Arguments:
    """Constants and slots, each under its position or its keyword."""

    items: tuple[tuple[int | str, Any], ...]

    def __contains__(self, slot: Slot) -> bool:
        return any(value is slot for _, value in self.items)

    def call(self, function: Any, values: dict[Slot, Any]) -> Any:
        if Slot.UNREAD in self and Slot.UNREAD not in values:
            values = {**values, Slot.UNREAD: torch.empty(0, device="cpu").as_subclass(Unread)}
        filled = [(key, values[v] if isinstance(v, Slot) else v) for key, v in self.items]
        keywords = {key: value for key, value in filled if isinstance(key, str)}
        return function(*(value for key, value in filled if isinstance(key, int)), **keywords)


class ShortDim(enum.Enum):
    """What becomes of a dim that fits in one window."""

    UNSHIFTED = enum.auto()
    UNSHIFTED_IN_A_SMALLER_WINDOW = enum.auto()
    SHIFTED = enum.auto()
    UNSHIFTS_EVERY_DIM = enum.auto()


class MaskSource(enum.Enum):
    COMPUTED = enum.auto()
    ARGUMENT = enum.auto()
    BUFFER = enum.auto()  # The mask is the block's `attn_mask`.


@dataclass(frozen=True)
class Layers:
    before: tuple[str, ...]
    attention: str
    after: tuple[str, ...]
    second: tuple[str, ...]
    attention_arguments: Arguments | None  # This is None if the attention cuts the windows itself.
    # These are the lengths of the tuples that the attention and the block return, if they do.
    attention_outputs: int | None
    outputs: int | None

    @property
    def chains(self) -> tuple[str, ...]:
        return (*self.before, *self.after, *self.second)

    def drops(self, parts: Mapping[str, Any]) -> tuple[tuple[int, str], ...]:
        """Return the position in the chains, and the path, of each layer that drops samples."""
        return tuple(item for item in enumerate(self.chains) if drops_whole_samples(parts[item[1]]))

    def found_in(self, modules: Mapping[str, Any]) -> dict[str, Any]:
        return {path: modules[path] for path in (self.attention, *self.chains)}


@dataclass(frozen=True)
class Recipe:
    layers: Layers
    short_dim: ShortDim
    pads_first: bool  # The block pads before it rolls.
    mask_source: MaskSource
    # This is what the attention's mask holds for two tokens that may not attend, or None without a
    # mask. For a boolean mask that the block is given or stores, True means that it passes on the
    # inverse.
    masked_score: float | bool | None
    shares_mask: bool  # The block gives its attention one sample's masks for all samples.
    has_dropout: bool = False


def drops_whole_samples(module: object) -> bool:
    return "DropPath" in type(module).__name__ or "StochasticDepth" in type(module).__name__
