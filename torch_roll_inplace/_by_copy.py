"""Rolls written with PyTorch's own ops, for where the native kernels cannot go. They allocate."""

import sys
import warnings

import torch
from torch import Tensor

from . import _library, _torch_private
from ._arguments import Ints

_warned_devices: set[str] = set()


def is_needed(input: Tensor) -> bool:
    if input.device.type not in _library.NATIVE_DEVICES:
        warn_no_kernel(input.device.type)
        return True
    return exporting_to_onnx() or _torch_private.rejects_custom_mutation(input)


def exporting_to_onnx() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def warn_no_kernel(device: str) -> None:
    if device in _warned_devices:
        return
    _warned_devices.add(device)
    if device == "cuda":
        cause = _library.WHY_NO_CUDA
        remedy = (
            "To roll in place, reinstall with TORCH_ROLL_INPLACE_CUDA=1 and --no-build-isolation, "
            "using an nvcc that matches torch.version.cuda."
        )
    else:
        cause = "it has kernels for CPU and CUDA only"
        remedy = "Use one of those devices to save memory, or torch.roll to avoid this warning."
    warnings.warn(
        f"torch_roll_inplace rolls {device} tensors through a temporary copy because {cause}. "
        f"{remedy}",
        stacklevel=2,
    )


def roll_(input: Tensor, shifts: Ints, dims: Ints) -> None:
    if not exporting_to_onnx():
        _assign(input, input.roll(tuple(shifts), tuple(dims)))
        return
    # ONNX exporters mistranslate aten::roll unless the shift is a constant within the dim.
    rolled = input if dims else input.flatten()
    for shift, dim in zip(shifts, dims or [0], strict=True):
        size = rolled.shape[dim]
        if isinstance(size, int) and isinstance(shift, int):
            rolled = rolled.roll(shift % max(size, 1), dim)
        else:
            sources = _wrap(torch.arange(size, device=input.device) - shift, size)
            rolled = rolled.index_select(dim, sources)
    _assign(input, rolled.reshape_as(input))


def roll_each_(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> None:
    lines = input.movedim(dim, -1)
    size = lines.shape[-1]
    if isinstance(size, int) and size == 0:
        return
    steps = _wrap(shifts.long().unsqueeze(-1), size)
    targets = _wrap(torch.arange(size, device=input.device) + (-steps if inverse else steps), size)
    # Not gather, whose backward needs the input that is about to be overwritten.
    _assign(input, lines.scatter(-1, targets.expand_as(lines), lines).movedim(-1, dim))


def _wrap(indices: Tensor, size: int) -> Tensor:
    # The ONNX exporter cannot take a remainder by a symbolic int, only by a tensor.
    return indices % (indices.new_ones(()) * size)


def _assign(input: Tensor, values: Tensor) -> None:
    differentiable = input.is_floating_point() or input.is_complex()
    if differentiable and input.dim() > 0 and _torch_private.is_functionalizing():
        # torch.func.functionalize turns copy_ into an op that has no derivative.
        input[torch.arange(input.shape[0], device=input.device)] = values
    else:
        input.copy_(values)
