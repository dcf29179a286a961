"""Checks an array, and shows its memory to the native operators."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _arguments
from .._arguments import Ints
from .._torch_private import without_python_overhead
from . import masks

_ops = torch.ops.torch_roll_inplace
_roll_tensor = without_python_overhead(_ops._roll_eagerly.default)
_TENSOR_DTYPES = frozenset(map(np.dtype, "?bhilBefdFD"))


def roll_(array: Any, shifts: Any, dims: Any, reversal: bool) -> None:
    _check(array)
    shifts, dims = _parse_ints(shifts, "shifts"), () if dims is None else _parse_ints(dims, "dims")
    if len(shifts) == 1 < len(dims):  # numpy.roll broadcasts the two
        shifts = [*shifts] * len(dims)
    elif len(dims) == 1 < len(shifts):
        dims = [*dims] * len(shifts)
    _on_each_part(array, lambda part: _roll(part, shifts, dims, reversal))


def roll_by_half_(array: Any, dim: Any, direction: int) -> None:
    _check(array)
    dims = None if dim is None else _parse_ints(dim, "dim")
    shifts, dims = _arguments.half_shifts(array.shape, dims, direction)
    _on_each_part(array, lambda part: _roll(part, shifts or [0], dims, False))


def roll_each_(array: Any, shifts: Any, dim: int) -> None:
    _check(array)
    dim = _arguments.wrap_dim(dim, array.ndim)
    if np.any(getattr(shifts, "mask", False)):
        raise ValueError("shifts has masked entries")
    values = np.asarray(shifts)
    if values.dtype.kind not in "iu" and values.size > 0:
        raise TypeError(f"shifts must be made of ints that fit in 64 bits, not {values.dtype}")
    # A copy that a tensor can describe, and that the roll cannot change.
    values = np.array(values, np.uint64 if values.dtype.kind == "u" else np.int64, order="C")
    _arguments.check_shifts_broadcast(array.shape, values.shape, dim)
    values = values.reshape((1,) * (array.ndim - 1 - values.ndim) + values.shape)
    _on_each_part(array, lambda part: _roll_each(part, values, dim))


def _parse_ints(value: Any, name: str) -> Ints:
    if type(value) is not int and isinstance(value, (range, np.ndarray)):
        value = value.tolist() if isinstance(value, np.ndarray) else list(value)
    return _arguments.parse_ints(value, name)


def _on_each_part(array: np.ndarray, roll: Callable[[np.ndarray], None]) -> None:
    if type(array) is np.ndarray:
        roll(array)
    else:
        masks.roll_with_mask(array, roll)


def _roll(array: np.ndarray, shifts: Ints, dims: Ints, reversal: bool) -> None:
    # This halves the cost of a small roll.
    if array.dtype in _TENSOR_DTYPES and array.flags.forc and 1 not in array.shape and array.size:
        _roll_tensor(torch.from_numpy(array), shifts, dims, reversal)
        return
    dims = _arguments.rolled_dims(array.shape, shifts, dims)
    if array.nbytes > 0:
        layout = (array.itemsize, array.shape, array.strides)
        _ops._roll_bytes.default(_memory_of(array), *layout, shifts, dims, reversal)


def _roll_each(array: np.ndarray, shifts: np.ndarray, dim: int) -> None:
    if array.nbytes == 0:
        return
    # Read each backward dim forward. Along `dim`, that negates the shifts.
    others = [stride for d, stride in enumerate(array.strides) if d != dim]
    backward = tuple(d for d, stride in enumerate(others) if stride < 0)
    shifts = np.flip(shifts, backward).copy() if backward else shifts
    strides = [*map(abs, array.strides), 1]
    as_bytes = _memory_of(array).as_strided((*array.shape, array.itemsize), strides)
    per_line = torch.from_numpy(shifts).unsqueeze(-1)
    _ops._roll_each_eagerly.default(as_bytes, per_line, dim, array.strides[dim] < 0)


def _memory_of(array: np.ndarray) -> Tensor:
    """A tensor has neither negative strides nor every dtype, so return the bytes that it spans."""
    reaches = [(size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)]
    lowest = array.ctypes.data + sum(reach for reach in reaches if reach < 0)
    span = array.itemsize + sum(map(abs, reaches))
    return torch.frombuffer((ctypes.c_char * span).from_address(lowest), dtype=torch.uint8)


def _check(array: object) -> None:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"input must be a Tensor or a NumPy array, not {type(array).__name__}")
    if not array.flags.writeable:
        raise ValueError("cannot roll a read-only array in place")
    if array.dtype.hasobject:
        raise TypeError(f"cannot roll an array of dtype {array.dtype}, which holds references")
    if _has_hidden_bytes(array.dtype):
        raise TypeError(
            f"cannot roll records with gaps ({array.dtype}), which may hold other fields. "
            "Roll the whole records, or one field at a time."
        )


def _has_hidden_bytes(dtype: np.dtype) -> bool:
    """Whether this is a view of some fields of a record, like ``records[["a", "c"]]``."""
    if dtype.names is None:
        return False
    whole = np.dtype([(name, dtype[name]) for name in dtype.names], align=dtype.isalignedstruct)
    return whole.itemsize < dtype.itemsize
