"""Rolls NumPy arrays with the CPU kernels. Imported only once there is an array."""

import ctypes

import numpy as np
import torch

from . import _arguments
from ._arguments import Ints


def roll_(array: np.ndarray, shifts: Ints, dims: Ints, algorithm: str) -> None:
    reversal = _arguments.is_reversal(algorithm)
    dims = _arguments.rolled_dims(array.shape, shifts, dims)
    _check(array)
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


def _check(array: np.ndarray) -> None:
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
