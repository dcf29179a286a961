"""Rolls NumPy arrays with the CPU kernels."""

import ctypes
from typing import Any

import numpy as np
import torch

from . import _arguments
from ._arguments import Ints
from ._torch_private import without_python_overhead

_TENSOR_DTYPES = frozenset(map(np.dtype, "?bhilBefdFD"))
_roll_tensor = without_python_overhead(torch.ops.torch_roll_inplace._roll_eagerly.default)


def roll_(array: Any, shifts: Any, dims: Any, reversal: bool) -> None:
    _check(array)
    dims = () if dims is None else _arguments.parse_ints(dims, "dims")
    _roll(array, _arguments.parse_ints(shifts, "shifts"), dims, reversal)


def roll_by_half_(array: Any, dim: Any, direction: int) -> None:
    _check(array)
    dims = None if dim is None else _arguments.parse_ints(dim, "dim")
    shifts, dims = _arguments.half_shifts(array.shape, dims, direction)
    _roll(array, shifts or [0], dims, False)


def _roll(array: np.ndarray, shifts: Ints, dims: Ints, reversal: bool) -> None:
    if array.dtype in _TENSOR_DTYPES and array.flags.forc:
        _roll_tensor(torch.from_numpy(array), shifts, dims, reversal)
        return
    dims = _arguments.rolled_dims(array.shape, shifts, dims)
    if array.nbytes == 0:
        return
    # A tensor has neither negative strides nor every dtype, so pass the bytes that the array spans.
    reaches = [(size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)]
    lowest = array.ctypes.data + sum(reach for reach in reaches if reach < 0)
    span = array.itemsize + sum(map(abs, reaches))
    memory = torch.frombuffer((ctypes.c_char * span).from_address(lowest), dtype=torch.uint8)
    torch.ops.torch_roll_inplace._roll_bytes.default(
        memory, array.itemsize, array.shape, array.strides, shifts, dims, reversal
    )


def _check(array: object) -> None:
    if not isinstance(array, np.ndarray):
        raise TypeError(f"input must be a Tensor or a NumPy array, not {type(array).__name__}")
    if not array.flags.writeable:
        raise ValueError("cannot roll a read-only array in place")
    if array.dtype.hasobject:
        raise TypeError(f"cannot roll an array of dtype {array.dtype}, which holds references")
    if isinstance(array, np.ma.MaskedArray):
        raise TypeError("cannot roll a masked array in place. Roll its data and its mask.")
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
