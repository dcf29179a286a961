"""Keeps a masked array and its mask together, and other arrays that share that mask with theirs."""

import gc
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _library

_REFUSALS = (IndexError, MemoryError, RuntimeError, TypeError, ValueError)


def roll_with_mask(array: Any, roll: Callable[[np.ndarray], None]) -> None:
    """Apply `roll`, which refuses bad arguments before it moves anything, to data and mask."""
    data = _data_of(array)
    if not _has_mask(array):
        roll(data)
        return
    needs_own_mask = _needs_own_mask(array)
    mask = array._mask.copy() if needs_own_mask else array._mask
    try:
        roll(data)
    except _REFUSALS:
        raise
    except BaseException:  # from a signal handler, which runs once the data has moved
        roll(mask)
        array._mask = mask
        raise
    array._mask = mask
    roll(mask)


def _data_of(array: np.ndarray) -> np.ndarray:
    return np.ndarray.view(array, np.ndarray)


def _has_mask(array: Any) -> bool:
    if _is_of_known_kind(type(array)):
        return array._mask is not np.ma.nomask
    if isinstance(getattr(array, "mask", None), np.ndarray) and "mask" not in (
        array.dtype.names or ()
    ):
        raise TypeError(
            f"cannot roll a {type(array).__name__} in place, because it has a mask of an unknown "
            "kind. Roll its data and its mask."
        )
    return False


def _is_of_known_kind(kind: type) -> bool:
    """Both kinds keep a mask of the data's shape in `_mask`, and share it freely."""
    astropy = sys.modules.get("astropy.utils.masked")
    return issubclass(kind, (np.ma.MaskedArray, *([astropy.MaskedNDArray] if astropy else [])))


def _needs_own_mask(array: Any) -> bool:
    """Views of `array` must see its mask move. Arrays of other data that borrowed it must not."""
    alone = types.SimpleNamespace(_mask=np.empty(1)[:])
    is_exclusive = max(_reference_counts(array)) <= min(_reference_counts(alone))
    mask = array._mask
    views, strangers = 0, 0
    for other in () if is_exclusive else _all_masked_arrays():
        theirs = vars(other).get("_mask")
        if other is not array and isinstance(theirs, np.ndarray) and np.shares_memory(theirs, mask):
            is_view = np.shares_memory(_data_of(other), _data_of(array))
            views, strangers = views + is_view, strangers + (not is_view)
    is_fixed = not mask.flags.writeable or _library.may_overlap_itself(
        mask.itemsize, mask.shape, mask.strides
    )
    if views and (strangers or is_fixed):
        raise ValueError(
            "cannot roll a masked array in place whose mask is shared with its views, and is also "
            "read-only or shared with other data. Give each array a mask of its own first."
        )
    return bool(strangers or is_fixed)


def _all_masked_arrays() -> list[Any]:
    """An array does not list who else uses its memory. This search takes some milliseconds."""
    objects = gc.get_objects()
    # This class is older than any masked array, so it is frozen if one of them is.
    if gc.get_freeze_count() and not any(item is np.ma.MaskedArray for item in objects):
        raise ValueError(
            "cannot roll a masked array in place whose mask may be shared, because gc.freeze() "
            "hides who shares it. Give it a mask of its own first."
        )
    kinds = set(filter(_is_of_known_kind, set(map(type, objects))))
    return [item for item in objects if type(item) in kinds]


def _reference_counts(owner: Any) -> list[int]:
    """Count the references to a mask, and to each array that it is a view of."""
    counts, link = [], owner._mask
    while link is not None:
        counts.append(sys.getrefcount(link))
        link = getattr(link, "base", None)
    return counts
