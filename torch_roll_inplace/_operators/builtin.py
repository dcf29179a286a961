"""Makes rolled copies from PyTorch's own ops, for `rolls.py` to use where our kernels cannot go."""

import torch
from torch import Tensor

from .._arguments import Ints
from .._context import is_exporting_to_onnx


def rolled(input: Tensor, shifts: Ints, dims: Ints | None) -> Tensor:
    if not is_exporting_to_onnx():
        return input.roll(tuple(shifts), tuple(dims or ()))
    # The ONNX exporters need a constant shift that is smaller than the dim. Those of torch 2.14 and
    # 2.16 fail on a symbolic one.
    result = input if dims else input.flatten()
    for shift, dim in zip(shifts, dims or [0], strict=True):
        size = result.shape[dim]
        if isinstance(size, int) and isinstance(shift, int):
            result = result.roll(shift % max(size, 1), dim)
        else:
            result = result.index_select(dim, sources(size, shift, input.device))
    return result.reshape_as(input)


def sources(size: int, shift: int, device: torch.device) -> Tensor:
    """Return where each element of a rolled dim comes from. Both numbers may be symbolic."""
    return _wrap_signed(torch.arange(size, device=device) - shift, size)


def rolled_each(input: Tensor, shifts: Tensor, dim: int, negate: bool) -> Tensor:
    lines = input.transpose(dim, -1)
    if isinstance(lines.shape[-1], int) and lines.shape[-1] == 0:
        return input.clone()
    # We use `scatter`, since the backward of `gather` needs the input that the roll overwrites.
    return lines.scatter(-1, _targets(lines, shifts, dim, negate), lines).transpose(dim, -1)


def gathered_each(input: Tensor, shifts: Tensor, dim: int, negate: bool) -> Tensor:
    """Do what `rolled_each` does, without autograd.

    This uses `gather`, since a deterministic `scatter` takes far more memory.
    """
    lines = input.transpose(dim, -1)
    return lines.gather(-1, _targets(lines, shifts, dim, not negate)).transpose(dim, -1)


def _targets(lines: Tensor, shifts: Tensor, dim: int, negate: bool) -> Tensor:
    """Return where each element of `lines`, whose last dim was `dim`, goes within its line."""
    size = lines.shape[-1]
    while shifts.dim() < lines.dim() - 1:
        shifts = shifts.unsqueeze(0)
    signed = shifts.long().unsqueeze(dim).transpose(dim, -1)
    steps = _wrap_signed(signed, size)
    # The cast to int64 took 2^64 from the shifts of 2^63 and over, so add it back.
    if shifts.dtype == torch.uint64:
        steps = _wrap(steps + 4 * _wrap((signed < 0) * 2**62, size), size)
    steps = size - steps if negate else steps
    places = _wrap(torch.arange(size, device=lines.device) + steps, size)
    return places.expand_as(lines)


def _wrap_signed(indices: Tensor, size: int) -> Tensor:
    # In ExecuTorch 1.5, the remainder of a negative int is negative.
    return _wrap(_wrap(indices, size) + size, size)


def _wrap(indices: Tensor, size: int) -> Tensor:
    # The ONNX exporter of torch 2.14 takes a remainder by a tensor, but not by a symbolic int.
    return indices % (size if isinstance(size, int) else indices.new_ones(()) * size)
