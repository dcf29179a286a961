"""Rolls a masked array together with its mask, for `arrays.py`.

NumPy shares masks freely, and does not record with whom. The views of an array must see its mask
move. Everyone else who holds that mask, such as the caller who passed it in, must not.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _library
from . import sharers

# The kernels raise these only before they have moved anything.
_REFUSALS = (IndexError, MemoryError, RuntimeError, TypeError, ValueError)


def roll_with_mask(array: Any, roll: Callable[[np.ndarray], None]) -> None:
    """Apply `roll`, which refuses bad arguments before it moves anything, to data and mask."""
    data = _data_of(array)
    if not _has_mask(array):
        roll(data)
        return
    new_masks = _unshared_masks(array)
    has_moved = True
    try:
        roll(data)
    except _REFUSALS:
        has_moved = False
        raise
    finally:
        # Any other error is from a signal handler, which runs once the data has moved.
        if has_moved:
            for holder, mask in new_masks:
                holder._mask = mask
            roll(array._mask)


def _data_of(array: np.ndarray) -> np.ndarray:
    return np.ndarray.view(array, np.ndarray)


def _has_mask(array: Any) -> bool:
    if _is_masked_array_type(type(array)):
        return array._mask is not np.ma.nomask
    has_field_named_mask = "mask" in (array.dtype.names or ())
    if isinstance(getattr(array, "mask", None), np.ndarray) and not has_field_named_mask:
        raise TypeError(
            f"cannot roll a {type(array).__name__} in place, because it has a mask of an unknown "
            "kind. Roll its data and its mask."
        )
    return False


def _is_masked_array_type(kind: type) -> bool:
    """The masked arrays of NumPy and of astropy both keep a mask of their shape in `_mask`."""
    astropy = sys.modules.get("astropy.utils.masked")
    return issubclass(kind, (np.ma.MaskedArray, *([astropy.MaskedNDArray] if astropy else [])))


def _unshared_masks(array: Any) -> list[tuple[Any, np.ndarray]]:
    """Return the arrays that need a new mask before that of `array` may move, each with it."""
    others, found_every_holder = sharers.find(array, _is_masked_array_type)
    mask = array._mask
    views = _views_among(others, array)
    view_ids = set(map(id, views))
    is_lent = any(id(a) not in view_ids and np.shares_memory(a._mask, mask) for a in others)
    if _library.may_overlap_itself(mask.itemsize, mask.shape, mask.strides):
        if len(views) > 1:
            raise ValueError(
                "cannot roll a masked array in place whose mask is broadcast, and is shared with "
                "its views. Give it a mask of its own first."
            )
        return [(array, mask.copy())]
    if found_every_holder and mask.flags.writeable and not is_lent:
        return []
    # Views that are far from `array` share the mask too, so all of them are needed now.
    views = _views_among(sharers.find_all(array, _is_masked_array_type)[0], array)
    return list(zip(views, _copy_together([view._mask for view in views]), strict=True))


def _views_among(others: list[Any], array: Any) -> list[Any]:
    """Return `array`, and all that are linked to it by sharing both their data and their mask."""
    views = [array]
    for view in views:
        unlinked: list[Any] = []
        for other in others:
            shares_mask = np.shares_memory(other._mask, view._mask)
            is_linked = shares_mask and np.shares_memory(_data_of(other), _data_of(view))
            (views if is_linked else unlinked).append(other)
        others = unlinked
    return views


def _copy_together(masks: list[np.ndarray]) -> list[np.ndarray]:
    """Return copies that overlap each other just as `masks` do."""
    starts, stops = zip(*map(sharers.byte_bounds, masks), strict=True)
    start = min(starts)
    memory = np.empty(max(stops) - start, np.uint8)
    copies = []
    for mask in masks:
        copy = np.ndarray(mask.shape, mask.dtype, memory, mask.ctypes.data - start, mask.strides)
        copy[...] = mask
        copies.append(copy)
    return copies
