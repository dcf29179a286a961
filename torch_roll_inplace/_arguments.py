"""Parses and checks the arguments of the rolls, in a form that also works on symbolic shapes.

The public functions parse with these. The checks serve tensors that have no memory, or that
built-in ops will roll. csrc/binding/arguments.cpp makes the same checks for all others.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import _context, _library

Ints = Sequence[int]

SELF_OVERLAP = (
    "unsupported operation: more than one element of the written-to tensor refers to a single "
    "memory location. Clone it before rolling it in place."
)
INT64_MIN, INT64_MAX = -(1 << 63), (1 << 63) - 1
_SHIFT_DTYPES = (
    *(torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.uint8, torch.uint16, torch.uint32, torch.uint64),
)


def plain_ints(value: Any) -> Ints | None:
    """Return `value` as a sequence if it is a Python int of 64 bits, or a list or tuple of such."""
    if type(value) is int:
        return (value,) if INT64_MIN <= value <= INT64_MAX else None
    if not isinstance(value, (tuple, list)):
        return None
    for item in value:
        if type(item) is not int or not INT64_MIN <= item <= INT64_MAX:
            return None
    return value


def parse_ints(value: Any, name: str, traceable: bool = False) -> Ints:
    """Turn any spelling of ints that `torch.roll` takes into a flat sequence.

    Under `torch.jit.trace` sizes are tensors. If `traceable`, they stay so, and are not frozen.
    """
    if (plain := plain_ints(value)) is not None:
        return plain
    items = value if isinstance(value, (tuple, list)) else (value,)
    if isinstance(value, bool):
        raise TypeError(f"{name} must be an int or a sequence of ints, not bool")
    keep = traceable and not torch.compiler.is_dynamo_compiling() and _context.is_tracing()
    return [item if keep and _is_integer_tensor(item) else parse_int(item, name) for item in items]


def _is_integer_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) and not (value.is_floating_point() or value.is_complex())


def parse_int(value: Any, name: str) -> Any:
    if isinstance(value, torch.SymInt):
        return value
    if torch.compiler.is_dynamo_compiling() and type(value).__module__ == "numpy":
        value = torch.as_tensor(value)  # Dynamo represents NumPy values as tensors anyway.
    if isinstance(value, Tensor):
        if value.numel() != 1 or not _is_integer_tensor(value):
            raise TypeError(
                f"{name} must be made of ints, not a {value.dtype} tensor of shape "
                f"{tuple(value.shape)}{_advice(value, name)}"
            )
        value = value.item()  # Under torch.compile, `item` returns a symbolic int.
        return parse_int(int(value) if isinstance(value, bool) else value, name)
    try:
        index = value if type(value) is int else operator.index(value)
    except TypeError:
        kind = f"{type(value).__name__}{_advice(value, name)}"
        raise TypeError(f"{name} must be made of ints, not {kind}") from None
    if not torch.compiler.is_dynamo_compiling() and not INT64_MIN <= index <= INT64_MAX:
        raise ValueError(f"Overflow: {name} must fit in 64 bits, but got {index}")
    return index


def _advice(value: Any, name: str) -> str:
    if name != "shifts" or math.prod(getattr(value, "shape", ())) < 2:
        return ""
    return (
        ". To roll each slice along one dim by its own shift, use roll_each_(input, shifts, dim). "
        "For one shift for each of several dims, pass shifts.tolist()."
    )


def is_reversal(algorithm: str) -> bool:
    if algorithm == "auto":
        return False
    if algorithm == "reversal":
        return True
    error = RuntimeError if isinstance(algorithm, str) else TypeError
    raise error(f"algorithm must be 'auto' or 'reversal', not {algorithm!r}")


def wrap_dim(dim: int, ndim: int) -> int:
    if ndim == 0:
        raise IndexError(f"Dimension specified as {dim} but tensor has no dimensions")
    if not -ndim <= dim < ndim:
        raise IndexError(
            f"Dimension out of range (expected to be in range of [{-ndim}, {ndim - 1}], "
            f"but got {dim})"
        )
    return dim % ndim


def rolled_dims(shape: Ints, shifts: Ints, dims: Ints) -> Ints:
    """Return the non-negative dim of each shift, or no dims for a flattened roll."""
    if not shifts:
        raise RuntimeError("`shifts` required")
    if not dims and len(shifts) == len(shape):
        return list(range(len(shape)))
    if not dims and len(shifts) == 1:
        return []
    if len(shifts) != len(dims):
        raise RuntimeError(
            f"shifts and dimensions must align. shifts: {len(shifts)}, dims: {len(dims)}"
        )
    if shape and any(isinstance(size, int) and size == 0 for size in shape):
        # torch.roll accepts any dims on an empty tensor, so we do too.
        return [dim % len(shape) for dim in dims]
    return [wrap_dim(dim, len(shape)) for dim in dims]


def half_shifts(shape: Ints, dim: Ints | None, direction: int) -> tuple[Ints, Ints]:
    """Return the shifts and dims of fftshift (direction 1) or ifftshift (-1)."""
    if dim is None:
        return [direction * (size // 2) for size in shape], []
    dims = [wrap_dim(d, len(shape)) for d in dim]
    return [direction * (shape[d] // 2) for d in dims], dims


def check_layout(tensor: Tensor) -> None:
    if tensor.is_nested:
        kind = "nested"
    elif tensor.is_quantized:
        kind = "quantized"
    elif tensor.layout != torch.strided:
        kind = str(tensor.layout)
    else:
        return
    raise NotImplementedError(f"rolling in place needs a dense strided tensor, not a {kind} one")


def check_no_self_overlap(tensor: Tensor) -> None:
    if _is_symbolic(tensor):
        # With symbolic sizes we can see only a stride of 0. The kernel finds the rest when it runs.
        overlaps = any(
            isinstance(stride, int) and stride == 0 and size > 1
            for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
        )
    else:
        overlaps = not tensor.is_contiguous() and _library.may_overlap_itself(
            tensor.itemsize, tensor.shape, _library.byte_strides(tensor)
        )
    if overlaps:
        raise RuntimeError(SELF_OVERLAP)


def check_storage(tensor: Tensor) -> None:
    if not has_storage(tensor):
        needed, available = _bytes_spanned(tensor), tensor.untyped_storage().nbytes()
        raise RuntimeError(f"the tensor spans {needed} bytes but its storage has {available}")


def has_storage(tensor: Tensor) -> bool:
    """Whether the storage covers the tensor. FSDP frees a storage and leaves the tensor's sizes."""
    return tensor.numel() == 0 or tensor.untyped_storage().nbytes() >= _bytes_spanned(tensor)


def _bytes_spanned(tensor: Tensor) -> int:
    reach = sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    return int(tensor.storage_offset() + reach + 1) * tensor.itemsize


def share_storage(a: Tensor, b: Tensor) -> bool:
    try:
        return a.untyped_storage() is b.untyped_storage()
    except RuntimeError:  # Sparse tensors and the wrappers of torch.func have no storage.
        return False


def check_line_shifts(input: Tensor, shifts: Tensor, dim: int) -> None:
    """Check the `shifts` of `roll_each_`, for a non-negative `dim`."""
    check_layout(shifts)
    if shifts.dtype not in _SHIFT_DTYPES:
        raise RuntimeError(f"shifts must have an integer dtype, not {shifts.dtype}")
    if shifts.device != input.device:
        raise RuntimeError(
            f"shifts must be on the same device as the input ({input.device}), not {shifts.device}"
        )
    check_shifts_broadcast(input.shape, shifts.shape, dim)
    if (
        share_storage(input, shifts)
        and not (_is_symbolic(input) or _is_symbolic(shifts))
        and _library.may_overlap(input, shifts)
    ):
        raise RuntimeError("shifts shares memory with the input. Clone shifts first.")


def check_rank_of_shifts(shape: Ints, shifts_shape: Ints, dim: int) -> None:
    """Refuse to guess which dims the shifts of `roll_each_` belong to."""
    missing = len(shape) - 1 - len(shifts_shape)
    if len(shifts_shape) > 0 and missing > 0:
        dim = wrap_dim(dim, len(shape))
        raise RuntimeError(
            f"shifts must be 0-d, or have one dim for each dim of the input's shape without dim "
            f"{dim}, which is {(*shape[:dim], *shape[dim + 1 :])}, but has shape "
            f"{tuple(shifts_shape)}. Add dims of size 1: shifts[...{', None' * missing}] goes by "
            f"the first dims, such as the samples, and shifts[{'None, ' * missing}...] by the last."
        )


def check_shifts_broadcast(shape: Ints, shifts_shape: Ints, dim: int) -> None:
    lines = (*shape[:dim], *shape[dim + 1 :])
    if len(shifts_shape) > len(lines) or any(
        own != 1 and own != size for own, size in zip(shifts_shape[::-1], lines[::-1], strict=False)
    ):
        raise RuntimeError(
            f"shifts must broadcast to the input's shape without dim {dim}, which is {lines}, "
            f"but has shape {tuple(shifts_shape)}"
        )


def _is_symbolic(tensor: Tensor) -> bool:
    return not all(type(value) is int for value in (*tensor.shape, *tensor.stride()))
