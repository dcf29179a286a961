"""Finds the masked arrays whose masks lie in the same memory, for `masks.py`.

NumPy does not record who shares a mask, but each of them holds a reference to its memory. So if
the arrays that we know of account for every reference, there is no other. Only a reference that is
left over makes us search for new arrays, and those are among the collector's youngest objects.
"""

import gc
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_GENERATIONS = 3
byte_bounds = getattr(np.lib, "array_utils", np).byte_bounds  # NumPy 2 has moved this function.

_known: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# Every masked array that was created before this marker is in `_known`.
_marker: object = None
_last_found: "_MaskIndex | None" = None


class _Marker:
    """An object that the collector tracks, and that its type picks out from all others."""


class _MaskIndex:
    """Where in one buffer the masks of some arrays lie, so that a row need not visit all rows."""

    def __init__(self, arrays: list[Any]) -> None:
        self._owner = id(_owner_of(arrays[0]._mask))
        self._entries = [(weakref.ref(array), id(array._mask)) for array in arrays]
        self._starts, self._stops = np.array([byte_bounds(array._mask) for array in arrays]).T
        # A mask that is a view holds one reference to the buffer for as long as it lives.
        views = {id(a._mask): a._mask for a in arrays if id(a._mask.base) == self._owner}
        self._views = weakref.WeakValueDictionary(views)

    def neighbours(self, array: Any) -> list[Any] | None:
        """Return the arrays whose masks may overlap that of `array`, or None if any is unknown."""
        if id(_owner_of(array._mask)) != self._owner:
            return None
        start, stop = byte_bounds(array._mask)
        overlapping = np.flatnonzero((self._starts < stop) & (self._stops > start))
        entries = [self._entries[i] for i in overlapping]
        near = [other for ref, _ in entries if (other := ref()) is not array and _has_mask(other)]
        far = len(self._views) - sum(mask in self._views for mask in {m for _, m in entries})
        return near if _count_unknown_references([array, *near]) == far else None


def find(array: Any, is_masked: Callable[[type], bool]) -> tuple[list[Any], bool]:
    """Like `find_all`, but this may leave out arrays whose masks do not overlap that of `array`."""
    if _count_unknown_references([array]) == 0:
        return [], True
    if _last_found and (neighbours := _last_found.neighbours(array)) is not None:
        return neighbours, True
    return find_all(array, is_masked)


def find_all(array: Any, is_masked: Callable[[type], bool]) -> tuple[list[Any], bool]:
    """Return the other masked arrays on the same buffer, and whether nothing else refers to it.

    The caller must hold no reference to the mask.
    """
    global _last_found
    owner = id(_owner_of(array._mask))
    sharers: list[Any] = []
    for _ in _search_generations(is_masked):
        others = (other for other in list(_known.values()) if other is not array)
        sharers = [a for a in others if _has_mask(a) and id(_owner_of(a._mask)) == owner]
        if _count_unknown_references([array, *sharers]) == 0:
            _last_found = _MaskIndex([array, *sharers])
            return sharers, True
    return sharers, False


def _search_generations(is_masked: Callable[[type], bool]) -> Iterator[None]:
    """Add masked arrays to `_known`, youngest first. Yield at once, and whenever it has grown."""
    global _marker
    yield
    # No masked array is older than its class, so that serves as the first marker.
    old_marker = _marker or np.ma.MaskedArray
    new_marker = _Marker()
    for generation in range(_GENERATIONS):
        objects = gc.get_objects(generation)
        kinds = set(filter(is_masked, set(map(type, objects))))
        unknown = {id(a): a for a in objects if type(a) in kinds and id(a) not in _known}
        _known.update(unknown)
        if unknown:
            yield
        if id(old_marker) in map(id, objects):
            _marker = new_marker
            return
    raise ValueError(
        "cannot roll a masked array in place whose mask may be shared, because gc.freeze() "
        "hides who shares it. Give it a mask of its own first."
    )


def _owner_of(view: Any) -> Any:
    while (base := getattr(view, "base", None)) is not None:
        view = base
    return view


def _has_mask(array: Any) -> bool:
    return isinstance(getattr(array, "_mask", None), np.ndarray)


def _count_unknown_references(arrays: list[Any]) -> int:
    """Count the references to these arrays' masks and their bases that come from elsewhere."""
    buffers, known = {}, 0
    for buffer in [array._mask for array in arrays]:
        while buffer is not None:
            known += 1
            if id(buffer) in buffers:
                break
            buffers[id(buffer)] = buffer
            buffer = getattr(buffer, "base", None)
    buffer = None
    # An object that nothing else refers to shows how many references the counting itself adds.
    alone = {0: object()}
    added = sum(map(sys.getrefcount, alone.values())) * len(buffers)
    return sum(map(sys.getrefcount, buffers.values())) - added - known
