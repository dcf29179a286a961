"""Applies NumPy's rules to the arguments, and describes the array's memory to the kernels.

The public functions call this for any input that is not a tensor.
"""

import mmap
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .. import _arguments, _library
from .._arguments import Ints
from . import masks

# Only large arrays get threads. NumPy's users expect none, and on a busy machine a new thread can
# wait milliseconds for a core.
_BYTES_PER_THREAD = 16 << 20
# This error is both an IndexError and a ValueError.
_AxisError = getattr(np, "exceptions", np).AxisError


class _MismatchError(ValueError, RuntimeError):
    """Shifts and axes do not pair up. NumPy raises the first type, and torch the second."""


def roll_(array: Any, shifts: Any, dims: Any, reversal: bool) -> None:
    _check(array)
    if type(shifts) is int and type(dims) is int and 0 <= dims < array.ndim:
        # This is the usual call. Parsing it in full would take longer than a small roll.
        _roll(array, (shifts % (array.size or 1),), (dims,), reversal)
    else:
        _roll(array, *_as_pairs(array, _parse_ints(shifts, "shifts", array.size), dims), reversal)


def roll_by_half_(array: Any, dim: Any, direction: int) -> None:
    _check(array)
    dims = range(array.ndim) if dim is None else _parse_axes(array, dim)
    _roll(array, [direction * (array.shape[d] // 2) for d in dims], dims, False)


def _as_pairs(array: np.ndarray, shifts: Ints, dims: Any) -> tuple[Ints, Ints]:
    """Apply the rules of `numpy.roll`, but for one shift for each dimension."""
    if dims is None:
        is_one_for_each = len(shifts) == array.ndim
        return (shifts, ()) if is_one_for_each else ([sum(shifts) % max(array.size, 1)], ())
    dims = _parse_axes(array, dims)
    if len(shifts) == 1:
        return [*shifts] * len(dims), dims
    if len(dims) not in (1, len(shifts)):
        raise _MismatchError(
            f"shifts and dimensions must align. shifts: {len(shifts)}, dims: {len(dims)}"
        )
    return shifts, dims if len(dims) > 1 else [*dims] * len(shifts)


def _roll(array: np.ndarray, shifts: Ints, dims: Ints, reversal: bool) -> None:
    # A shift of 0 moves nothing, but still refuses an array that overlaps itself.
    shifts = shifts or [0]
    _on_each_part(array, lambda part: _library.roll_array(_packed(part), shifts, dims, reversal))


def roll_each_(array: Any, shifts: Any, dim: int) -> None:
    _check(array)
    dim = _arguments.wrap_dim(dim, array.ndim)
    if np.any(getattr(shifts, "mask", False)):
        raise ValueError("shifts has masked entries")
    values = np.asarray(shifts)
    if values.dtype.kind not in "iu" and values.size > 0:
        # Python ints that fit no single dtype come out of `asarray` as objects or floats.
        exact = np.array(shifts, object) if values.dtype.kind in "Of" else None
        if exact is None or not all(isinstance(v, (int, np.integer)) for v in exact.flat):
            raise TypeError(f"shifts must be made of ints, not {values.dtype}")
        values = np.reshape(_parse_ints(exact.ravel(), "shifts", array.shape[dim]), exact.shape)
    # The kernel needs shifts that are aligned, and that the roll itself cannot change.
    values = np.array(values, np.uint64 if values.dtype.kind == "u" else np.int64)
    _arguments.check_rank_of_shifts(array.shape, values.shape, dim)
    _arguments.check_shifts_broadcast(array.shape, values.shape, dim)
    lines = np.broadcast_to(values, array.shape[:dim] + array.shape[dim + 1 :])
    _on_each_part(array, lambda part: _roll_each(part, np.expand_dims(lines, dim), dim))


def _parse_ints(value: Any, name: str, period: int | None = None) -> Ints:
    """Parse ints. If `period` is given they are reduced by it, and so may have any size."""
    if isinstance(value, (np.ndarray, np.generic)):
        value = value.tolist()
    elif isinstance(value, range):
        value = list(value)
    items = value if isinstance(value, (tuple, list)) else [value]
    if period is not None:
        items = [int(v) % max(period, 1) if isinstance(v, (int, np.integer)) else v for v in items]
    return _arguments.parse_ints(items, name)


def _parse_axes(array: np.ndarray, value: Any) -> Ints:
    axes = _parse_ints(value, "dims")
    for axis in axes:
        if not -array.ndim <= axis < array.ndim:
            raise _AxisError(f"Dimension out of range: the array has {array.ndim}, but got {axis}")
    return [axis % array.ndim for axis in axes]


def _on_each_part(array: np.ndarray, roll: Callable[[np.ndarray], None]) -> None:
    if type(array) is np.ndarray:
        roll(array)
    else:
        masks.roll_with_mask(array, roll)


def _roll_each(array: np.ndarray, shifts: np.ndarray, dim: int) -> None:
    if array.nbytes > 0:
        # The kernel takes only positive strides, so we flip each dim that has a negative one.
        # Flipping `dim` itself negates the shifts.
        backward = tuple(d for d, stride in enumerate(array.strides) if stride < 0)
        array, shifts = np.flip(array, backward), np.flip(shifts, backward)
        _library.roll_array_lines(_packed(array), shifts, dim, dim in backward)


def _packed(array: np.ndarray) -> tuple[int, ...]:
    """Return what `Array` in csrc/binding/plain_memory.cpp reads."""
    most = array.nbytes // _BYTES_PER_THREAD
    threads = min(most, torch.get_num_threads()) if most > 1 else 1
    width = array.itemsize
    fields = (0, width) if array.dtype.names is None and width else _fields(array.dtype)
    layout = (width, array.ndim, *array.shape, *array.strides)
    return (array.ctypes.data, threads, _is_mapped(array), *layout, len(fields), *fields)


def _is_mapped(array: Any) -> bool:
    """Whether the array's memory is a mapped file, as that of `np.memmap` and its views is."""
    while isinstance(array, (np.ndarray, memoryview)):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


def _fields(dtype: np.dtype) -> tuple[int, ...]:
    """Return the offset and width of each run of bytes that fields cover.

    A gap may be padding, or a field that ``records[["a", "c"]]`` has left out, so it stays.
    """
    runs: list[int] = []
    for start, stop in sorted(_covered_ranges(dtype)):
        if runs and start <= runs[-2] + runs[-1]:
            runs[-1] = max(runs[-1], stop - runs[-2])
        elif start < stop:
            runs += (start, stop - start)
    return tuple(runs)


def _covered_ranges(dtype: np.dtype) -> list[tuple[int, int]]:
    item = dtype.base  # A subarray dtype holds several of these items.
    # A number with named parts also moves as a whole.
    if item.fields is None or not issubclass(item.type, np.void):
        return [(0, dtype.itemsize)]
    fields = [(at, _covered_ranges(field)) for field, at, *_ in item.fields.values()]
    return [
        (first + at + start, first + at + stop)
        for first in range(0, dtype.itemsize, item.itemsize or 1)
        for at, ranges in fields
        for start, stop in ranges
    ]


def _check(array: object) -> None:
    if not isinstance(array, np.ndarray):
        raise TypeError(
            f"input must be a Tensor or a NumPy array, not {type(array).__name__}, which may be "
            "immutable or may not hold its data in memory. Use that library's own roll, or roll a "
            "copy, as in roll_(numpy.array(data), ...), and write it back."
        )
    if not array.flags.writeable:
        raise ValueError("cannot roll a read-only array in place")
    if array.dtype.hasobject:
        raise TypeError(f"cannot roll an array of dtype {array.dtype}, which holds references")
