"""Finds the parts of a block, and of a call to it, under the names that Swin code gives them."""

import enum
import inspect
import math
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn


class CannotChunkError(Exception):
    """Says why a block must run its own code, in words that follow its name."""


class Slot(enum.Enum):
    """An argument that depends on the input."""

    TOKENS = enum.auto()
    SIZES = enum.auto()
    HEIGHT = enum.auto()
    WIDTH = enum.auto()
    MASK = enum.auto()


@dataclass(frozen=True)
class Arguments:
    """Constants and slots, each under its position or its keyword."""

    items: tuple[tuple[int | str, Any], ...]

    def __contains__(self, slot: Slot) -> bool:
        return any(value is slot for _, value in self.items)

    def call(self, function: Any, values: dict[Slot, Any]) -> Any:
        filled = [(key, values[v] if isinstance(v, Slot) else v) for key, v in self.items]
        keywords = {key: value for key, value in filled if isinstance(key, str)}
        return function(*(value for key, value in filled if isinstance(key, int)), **keywords)


@dataclass(frozen=True)
class Call:
    """What a call looks like, without its tensors."""

    arguments: Arguments
    sizes: tuple[int, ...]
    channels: int
    is_flat: bool  # the tokens come as (batch, length, channels)
    at_own_resolution: bool  # the sizes are the block's `input_resolution`
    mask_shape: tuple[int, ...]  # empty without a mask


def attention_name(block: nn.Module) -> str | None:
    """Return the name of the attention of a module that looks like a Swin block."""
    for name, child in block.named_children():
        owners = (owner for owner in (block, child) if hasattr(owner, "shift_size"))
        if name in ("attn", "attention") and any(hasattr(o, "window_size") for o in owners):
            return name
    return None


def attention_of(block: nn.Module) -> Any:
    name = attention_name(block)
    if name is None:
        raise CannotChunkError("has its own attention, without a window size and a shift")
    return getattr(block, name)


def window_and_shift(block: nn.Module, rank: int = 2) -> tuple[list[int], list[int]]:
    owner: Any = block if hasattr(block, "shift_size") else attention_of(block)
    try:
        window, shift = (
            [operator.index(v) for v in (value if isinstance(value, Sequence) else [value] * rank)]
            for value in (owner.window_size, owner.shift_size)
        )
    except TypeError:
        raise CannotChunkError("has a window size or a shift that is not made of ints") from None
    if len(window) != len(shift) or not all(0 <= s < w for s, w in zip(shift, window, strict=True)):
        raise CannotChunkError("has a shift that does not fit its window")
    return window, shift


def keyed(args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[tuple[int | str, Any]]:
    yield from enumerate(args)
    yield from kwargs.items()


def is_constant(value: Any) -> bool:
    return value is None or isinstance(value, (bool, int, float, str))


def parse_call(
    block: Any, names: Sequence[str], args: Sequence[Any], kwargs: dict[str, Any]
) -> tuple[Call, dict[Slot, Any]]:
    """`names` are those of the parameters of the block's `forward`."""
    items, values = [], {}
    for key, value in keyed(args, kwargs):
        name = key if isinstance(key, str) else names[key] if key < len(names) else ""
        slot = Slot.TOKENS if key in (0, *names[:1]) else _slot_named(name)
        if name == "output_attentions" and value:
            raise CannotChunkError("is asked for its attention maps")
        if slot is not None and not (value is None or isinstance(value, bool)):
            values[slot], value = value, slot
        elif not is_constant(value):
            raise CannotChunkError(f"is given an argument that cannot be cut into chunks ({name})")
        items.append((key, value))

    x = values.get(Slot.TOKENS)
    if not isinstance(x, Tensor) or not x.is_floating_point() or x.dim() < 3 or x.numel() == 0:
        raise CannotChunkError("is given an input that is empty, or is no batch of float tokens")
    if Slot.HEIGHT in values and Slot.WIDTH in values:
        values[Slot.SIZES] = (values[Slot.HEIGHT], values[Slot.WIDTH])
    resolution = getattr(block, "input_resolution", None)
    if x.dim() > 3:
        values.setdefault(Slot.SIZES, tuple(x.shape[1:-1]))
    else:
        values.setdefault(Slot.SIZES, (block.H, block.W) if hasattr(block, "H") else resolution)
    sizes = _sizes_of(x, values[Slot.SIZES])
    own = isinstance(resolution, Sequence) and tuple(resolution) == sizes
    mask_shape = tuple(getattr(values.get(Slot.MASK), "shape", ()))
    if Slot.MASK in values and len(mask_shape) != 3:
        raise CannotChunkError("is given a mask that is not one for each window")
    return Call(Arguments(tuple(items)), sizes, x.shape[-1], x.dim() == 3, own, mask_shape), values


def example_calls(block: nn.Module, forward: Any) -> Iterator[Call]:
    """Yield the calls that the signature of `forward` may stand for."""
    items: list[tuple[int | str, Any]] = [(0, Slot.TOKENS)]
    for name, parameter in list(inspect.signature(forward).parameters.items())[2:]:
        is_required = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        if is_required and _slot_named(name) is None:
            raise CannotChunkError(f"takes an argument that cannot be cut into chunks ({name})")
        if _slot_named(name) is not None and not isinstance(parameter.default, bool):
            items.append((name, _slot_named(name)))
    attention = attention_of(block)
    others = (p for part in block.children() if part is not attention for p in part.parameters())
    channels = getattr(block, "dim", next(others, torch.empty(1)).shape[-1])
    arguments, windows = Arguments(tuple(items)), window_and_shift(block)[0]
    sizes = tuple(2 * window for window in windows)
    mask_shape = (2 ** len(windows), *[math.prod(windows)] * 2) if Slot.MASK in arguments else ()
    for is_flat in (True, False):
        yield Call(arguments, sizes, channels, is_flat, True, mask_shape)


def _slot_named(name: str) -> Slot | None:
    patterns = {
        Slot.MASK: "(attn_|attention_)?mask(_matrix)?",
        Slot.SIZES: r"(\w+_)?(size|shape|dimensions|resolution|hw)",
        Slot.HEIGHT: "h|height",
        Slot.WIDTH: "w|width",
    }
    return next((s for s, pattern in patterns.items() if re.fullmatch(pattern, name.lower())), None)


def _sizes_of(x: Tensor, given: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, given))
    except TypeError:
        raise CannotChunkError("is not told the height and width of its input") from None
    if tuple(x.shape[1:-1]) not in (sizes, (math.prod(sizes),)):
        raise CannotChunkError("is given a height and width that do not fit its input")
    return sizes
