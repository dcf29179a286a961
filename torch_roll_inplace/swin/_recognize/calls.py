"""Works out which argument of a block's call is what, and the sizes of its input.

`plan.py` reads real calls with this, and `convert_` makes up example calls.
"""

import functools
import inspect
import itertools
import math
import operator
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from ..._torch_private.swin import example_of
from .._base.guards import is_constant
from .._base.reasons import CannotChunkError
from .._base.recipe import Arguments, Slot
from . import structure

# A stage may tell its blocks the size of the input through these attributes.
SIZE_ATTRIBUTES = {Slot.HEIGHT: "H", Slot.WIDTH: "W", Slot.DEPTH: "T"}
_ARGUMENT_NAMES = {
    Slot.MASK: "(attn_|attention_)?mask(_matrix)?",
    Slot.SIZES: r"(\w+_)?(size|shape|dimensions|resolution|hw)",
    Slot.HEIGHT: "h|height",
    Slot.WIDTH: "w|width",
    Slot.DEPTH: "t|d|depth|frames",
}
_PLANE = (Slot.HEIGHT, Slot.WIDTH)
_VOLUMES = [(*_PLANE, Slot.DEPTH), (Slot.DEPTH, *_PLANE)]


@dataclass(frozen=True)
class Call:
    """What a call looks like, without its tensors."""

    arguments: Arguments
    sizes: tuple[int, ...]
    size_slots: tuple[Slot, ...]  # These name each size, if the block is told them one by one.
    channels: int
    is_flat: bool  # The tokens come as (batch, length, channels).
    at_own_resolution: bool  # The sizes are the block's `input_resolution`.
    mask_shape: tuple[int, ...]  # This is empty if the block is given no mask.
    mask_is_bool: bool


def keyed(args: Sequence[Any], kwargs: dict[str, Any]) -> Iterator[tuple[int | str, Any]]:
    yield from enumerate(args)
    yield from kwargs.items()


@functools.lru_cache(maxsize=1024)
def name_and_slot(forward: Any, key: int | str) -> tuple[str, Slot | None]:
    """Say what the argument of `forward` at a position, or under a keyword, is."""
    names = list(inspect.signature(forward).parameters)[1:]
    name = key if isinstance(key, str) else dict(enumerate(names)).get(key, "")
    return name, Slot.TOKENS if key in (0, *names[:1]) else _slot_named(name)


def sort_arguments(
    forward: Any, given: Iterable[tuple[int | str, Any]]
) -> tuple[Arguments, dict[Slot, Any]]:
    """Return the form of a call, and what it has in each slot."""
    items, values = [], {}
    for key, value in given:
        name, slot = name_and_slot(forward, key)
        if name == "output_attentions" and value:
            raise CannotChunkError("is asked for its attention maps")
        if slot is not None and not (value is None or isinstance(value, bool)):
            values[slot], value = value, slot
        elif isinstance(value, Tensor) and isinstance(key, str):
            value = Slot.UNREAD
        elif not is_constant(value):
            raise CannotChunkError(f"is given an argument that cannot be cut into chunks ({name})")
        items.append((key, value))
    return Arguments(tuple(items)), values


def readings_of(block: Any, arguments: Arguments, values: dict[Slot, Any]) -> tuple[Call, ...]:
    """Return each `Call` that the arguments may mean, since three sizes can have two orders."""
    x = values.get(Slot.TOKENS)
    mask = values.get(Slot.MASK)
    mask_shape = tuple(getattr(mask, "shape", ()))
    batch, *others = tuple(getattr(x, "shape", ())) or (0,)
    if any(isinstance(size, torch.SymInt) for size in (*others, *mask_shape)):
        raise CannotChunkError("is exported with a dynamic shape. Let only its batch be dynamic")
    if isinstance(batch, torch.SymInt) and example_of(batch) is None:
        raise CannotChunkError("is exported with a batch whose size depends on the data")
    if not isinstance(x, Tensor) or not x.is_floating_point() or x.dim() < 3 or x.numel() == 0:
        raise CannotChunkError("is given an input that is empty, or is no batch of float tokens")
    if Slot.MASK in values and len(mask_shape) != 3:
        raise CannotChunkError("is given a mask that is not one for each window")

    told = _told(block, values)
    resolution = getattr(block, "input_resolution", None)
    readings, of_mask = [], (mask_shape, getattr(mask, "dtype", None) == torch.bool)
    for slots in _size_slots({slot for slot, value in told.items() if value is not None}):
        sizes = _sizes_of(x, given_sizes(block, values, slots))
        own = isinstance(resolution, Sequence) and tuple(resolution) == sizes
        readings.append(Call(arguments, sizes, slots, x.shape[-1], x.dim() == 3, own, *of_mask))
    return tuple(readings)


def given_sizes(block: Any, values: dict[Slot, Any], slots: tuple[Slot, ...]) -> Any:
    """Return the spatial sizes just as the block is given them. In a trace, they are tensors."""
    x = values[Slot.TOKENS]
    if slots and (slots[0] in values or (x.dim() == 3 and Slot.SIZES not in values)):
        return [_told(block, values)[slot] for slot in slots]
    if Slot.SIZES in values:
        return values[Slot.SIZES]
    return x.shape[1:-1] if x.dim() > 3 else getattr(block, "input_resolution", None)


def size_arguments(call: Call) -> dict[Slot, Any]:
    """Return the arguments that tell a block this call's sizes."""
    return {Slot.SIZES: call.sizes, **dict(zip(call.size_slots, call.sizes, strict=False))}


def size_attributes(block: nn.Module, call: Call) -> dict[str, Any]:
    """Return the attributes that tell a block this call's sizes."""
    attributes: dict[str, Any] = {"input_resolution": call.sizes} if call.at_own_resolution else {}
    for slot, size in zip(call.size_slots, call.sizes, strict=False):
        if hasattr(block, SIZE_ATTRIBUTES[slot]):
            attributes[SIZE_ATTRIBUTES[slot]] = size
    return attributes


def example_arguments(forward: Any) -> Arguments:
    """Return the form of call that the signature of `forward` suggests."""
    items: list[tuple[int | str, Any]] = [(0, Slot.TOKENS)]
    for name, parameter in list(inspect.signature(forward).parameters.items())[2:]:
        is_required = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        if is_required and _slot_named(name) is None:
            raise CannotChunkError(f"takes an argument that cannot be cut into chunks ({name})")
        if _slot_named(name) is not None and not isinstance(parameter.default, bool):
            items.append((name, _slot_named(name)))
    return Arguments(tuple(items))


def example_calls(block: nn.Module, arguments: Arguments) -> Iterator[Call]:
    """Yield what a call of this form may be, with two windows along each dim."""
    attention = (structure.attention_path(block) or "").partition(".")[0]
    others = (p for n, part in block.named_children() if n != attention for p in part.parameters())
    channels = getattr(block, "dim", next(others, torch.empty(1)).shape[-1])
    attributes = {slot for slot, name in SIZE_ATTRIBUTES.items() if hasattr(block, name)}
    orders = _size_slots(attributes | {slot for _, slot in arguments.items})
    are_bool = (False, True) if Slot.MASK in arguments else (False,)
    for is_bool, is_flat, slots in itertools.product(are_bool, (True, False), orders):
        windows = structure.window_and_shift(block, len(slots) or 2)[0]
        sizes = tuple(2 * window for window in windows)
        mask = (2 ** len(windows), *[math.prod(windows)] * 2) if Slot.MASK in arguments else ()
        yield Call(arguments, sizes, slots, channels, is_flat, True, mask, is_bool)


def smallest_like(call: Call, windows: Sequence[int], batch: int) -> Call:
    """Return a small call, for `batch` samples, whose dims are short, padded or whole alike.

    Unequal sizes stay unequal where the tokens are flat, so that their order shows.
    """
    sizes = []
    for size, window in zip(call.sizes, windows, strict=True):
        place = call.sizes.index(size)
        padding = max(window - 1 - place, 1) if size % window else 0
        sizes.append(size if size <= window else (2 + place * call.is_flat) * window - padding)
    if not call.mask_shape:
        return replace(call, sizes=tuple(sizes))
    is_per_sample = call.mask_shape[0] == count_windows(call.sizes, windows)
    count = count_windows(sizes, windows) * (1 if is_per_sample else batch)
    return replace(call, sizes=tuple(sizes), mask_shape=(count, *call.mask_shape[1:]))


def count_windows(sizes: Sequence[int], windows: Sequence[int]) -> int:
    return math.prod(-(-size // window) for size, window in zip(sizes, windows, strict=True))


def _told(block: Any, values: dict[Slot, Any]) -> dict[Slot, Any]:
    return {slot: getattr(block, name, None) for slot, name in SIZE_ATTRIBUTES.items()} | values


def _size_slots(told: set[Slot]) -> list[tuple[Slot, ...]]:
    if not told.issuperset(_PLANE):
        return [()]
    return [*_VOLUMES] if Slot.DEPTH in told else [_PLANE]


def _slot_named(name: str) -> Slot | None:
    matches = (slot for slot, form in _ARGUMENT_NAMES.items() if re.fullmatch(form, name.lower()))
    return next(matches, None)


def _sizes_of(x: Tensor, given: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, given))
    except TypeError:
        raise CannotChunkError("is not told the height and width of its input") from None
    if tuple(x.shape[1:-1]) not in (sizes, (math.prod(sizes),)):
        raise CannotChunkError("is given a height and width that do not fit its input")
    return sizes
