"""Checks an array, and shows its memory to the kernels."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .. import _arguments, _library
from .._arguments import Ints
from . import masks

# NumPy users expect no threads, and on a busy machine one waits milliseconds for a core.
_BYTES_PER_THREAD = 16 << 20


def roll_(array: Any, shifts: Any, dims: Any, reversal: bool) -> None:
    _check(array)
    shifts, dims = _parse_ints(shifts, "shifts"), () if dims is None else _parse_ints(dims, "dims")
    if len(shifts) == 1 < len(dims):  # numpy.roll broadcasts the two
        shifts = [*shifts] * len(dims)
    elif len(dims) == 1 < len(shifts):
        dims = [*dims] * len(shifts)
    _on_each_part(array, lambda part: _library.roll_array(_packed(part), shifts, dims, reversal))


def roll_by_half_(array: Any, dim: Any, direction: int) -> None:
    _check(array)
    dims = None if dim is None else _parse_ints(dim, "dim")
    shifts, dims = _arguments.half_shifts(array.shape, dims, direction)
    _on_each_part(
        array, lambda part: _library.roll_array(_packed(part), shifts or [0], dims, False)
    )


def roll_each_(array: Any, shifts: Any, dim: int) -> None:
    _check(array)
    dim = _arguments.wrap_dim(dim, array.ndim)
    if np.any(getattr(shifts, "mask", False)):
        raise ValueError("shifts has masked entries")
    values = np.asarray(shifts)
    if values.dtype.kind not in "iu" and values.size > 0:
        raise TypeError(f"shifts must be made of ints that fit in 64 bits, not {values.dtype}")
    # A copy that is aligned, and that the roll cannot change.
    values = np.array(values, np.uint64 if values.dtype.kind == "u" else np.int64)
    _arguments.check_shifts_broadcast(array.shape, values.shape, dim)
    lines = np.broadcast_to(values, array.shape[:dim] + array.shape[dim + 1 :])
    _on_each_part(array, lambda part: _roll_each(part, np.expand_dims(lines, dim), dim))


def _parse_ints(value: Any, name: str) -> Ints:
    if type(value) is not int and isinstance(value, (range, np.ndarray)):
        value = value.tolist() if isinstance(value, np.ndarray) else list(value)
    return _arguments.parse_ints(value, name)


def _on_each_part(array: np.ndarray, roll: Callable[[np.ndarray], None]) -> None:
    if type(array) is np.ndarray:
        roll(array)
    else:
        masks.roll_with_mask(array, roll)


def _roll_each(array: np.ndarray, shifts: np.ndarray, dim: int) -> None:
    if array.nbytes > 0:
        # Read each backward dim forward. Along `dim`, that negates the shifts.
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
    return (array.ctypes.data, threads, *layout, len(fields), *fields)


@functools.lru_cache(maxsize=64)
def _fields(dtype: np.dtype) -> tuple[int, ...]:
    """Return the offset and width of each run of bytes that fields cover.

    A gap may be padding, or a field that ``records[["a", "c"]]`` has left out, so it stays.
    """
    edges = np.flatnonzero(np.diff(_covered_bytes(dtype), prepend=False, append=False))
    edges[1::2] -= edges[::2]
    return tuple(edges.tolist())


def _covered_bytes(dtype: np.dtype) -> np.ndarray:
    if dtype.subdtype is not None:
        return np.resize(_covered_bytes(dtype.base), dtype.itemsize)
    covered = np.full(dtype.itemsize, dtype.fields is None)
    for field, offset, *_ in (dtype.fields or {}).values():
        covered[offset : offset + field.itemsize] |= _covered_bytes(field)
    return covered


def _check(array: object) -> None:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"input must be a Tensor or a NumPy array, not {type(array).__name__}")
    if not array.flags.writeable:
        raise ValueError("cannot roll a read-only array in place")
    if array.dtype.hasobject:
        raise TypeError(f"cannot roll an array of dtype {array.dtype}, which holds references")
