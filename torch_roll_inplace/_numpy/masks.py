"""Keeps a masked array and its mask together, and other arrays that share that mask with theirs."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _library
from . import sharers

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
    others = sharers.others_on_the_mask_of(array, _is_of_known_kind)
    mask, data = array._mask, _data_of(array)
    views, strangers = 0, 0
    for other in others:
        if np.shares_memory(other._mask, mask):
            is_view = np.shares_memory(_data_of(other), data)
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
