"""Finds the masked arrays whose masks lie in the same memory, which NumPy does not record.

Each of them holds a reference to that memory. So if the arrays that we know of account for every
reference, there is no other. Only a reference that is left over makes us look for new arrays, and
those are among the collector's youngest objects.
"""

import gc
import sys
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_known: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# We know every masked array that is older than this. None is older than their class.
_horizon: object = None
_GENERATIONS = 3


class _Horizon:
    """A type of its own is quickly picked out."""


def others_on_the_mask_of(array: Any, is_masked: Callable[[type], bool]) -> list[Any]:
    """Return at least those. The caller must hold no reference to the mask."""
    if _account_for_all_references([array]):
        return []
    owner, others = id(_owner_of(array._mask)), list[Any]()
    for _ in _ever_more_known(is_masked):
        others = [a for ref in _known.valuerefs() if (a := ref()) is not array and _has_mask(a)]
        sharers = [other for other in others if id(_owner_of(other._mask)) == owner]
        if _account_for_all_references([array, *sharers]):
            return sharers
    return others


def _ever_more_known(is_masked: Callable[[type], bool]) -> Iterator[None]:
    """Yield at once, and again whenever `_known` has grown, until it is complete."""
    global _horizon
    yield
    old, new = _horizon or np.ma.MaskedArray, _Horizon()
    for generation in range(_GENERATIONS):
        objects = gc.get_objects(generation)
        kinds = {*filter(is_masked, set(map(type, objects))), type(old)}
        found = [item for item in objects if type(item) in kinds]
        unknown = {id(a): a for a in found if type(a) is not type(old) and id(a) not in _known}
        _known.update(unknown)
        if unknown:
            yield
        if id(old) in map(id, found):
            _horizon = new
            return
    raise ValueError(
        "cannot roll a masked array in place whose mask may be shared, because gc.freeze() "
        "hides who shares it. Give it a mask of its own first."
    )


def _owner_of(link: Any) -> Any:
    while (base := getattr(link, "base", None)) is not None:
        link = base
    return link


def _has_mask(array: Any) -> bool:
    return isinstance(getattr(array, "_mask", None), np.ndarray)


def _account_for_all_references(arrays: list[Any]) -> bool:
    links, expected = {}, 0
    for link in [array._mask for array in arrays]:
        while link is not None:
            expected += 1
            if id(link) in links:
                break
            links[id(link)], link = link, getattr(link, "base", None)
    link = None
    alone = {0: object()}  # this shows what the counting itself adds
    added = sum(map(sys.getrefcount, alone.values())) * len(links)
    return sum(map(sys.getrefcount, links.values())) - added == expected
