"""Records a roll in a TorchScript trace when its shifts come from sizes, for `calls.py`.

Sizes are 0-d tensors while tracing. The tracer would freeze those that are passed to a custom
operator as ints, but it keeps a scripted function whole.
"""

from typing import Any

import torch
from torch import Tensor

from .._arguments import Ints
from .._torch_private.torchscript import script


def roll_(input: Tensor, shifts: Ints, dims: Ints, algorithm: str) -> None:
    script(_roll_by_tensors)(input, _stacked(shifts), _stacked(dims), algorithm)


def _roll_by_tensors(input: Tensor, shifts: Tensor, dims: Tensor, algorithm: str) -> Tensor:
    shift_list: list[int] = shifts.tolist()
    dim_list: list[int] = dims.tolist()
    torch.ops.torch_roll_inplace.roll_(input, shift_list, dim_list, algorithm=algorithm)
    return input


def _stacked(values: Any) -> Tensor:
    return torch.cat([torch.zeros(0, dtype=torch.int64), *map(_as_tensor, values)])


def _as_tensor(value: Any) -> Tensor:
    if isinstance(value, Tensor):
        return value.reshape(1).to("cpu", torch.int64)
    # Unlike torch.tensor, this does not make the tracer warn.
    return torch.full((1,), value)
