"""Writes to a view made by `unfold`, in a graph that is being made functional.

PyTorch's own write to one zeroes every element that lies in no window (pytorch#198102).
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _torch_private
from .._torch_private import base_of, replay_views, unfold_arguments, view_steps


def is_unfolded(tensor: Tensor) -> bool:
    if _torch_private.CAN_SEE_VIEWS:
        return any(map(unfold_arguments, view_steps(tensor)))
    may_be_functional = _torch_private.is_fake(tensor) or _torch_private.is_functional(tensor)
    if may_be_functional and tensor.numel() * tensor.itemsize != tensor.untyped_storage().nbytes():
        raise RuntimeError(
            f"torch_roll_inplace cannot roll part of a tensor in place in compiled or functional "
            f"code on torch {torch.__version__}, which lacks a way to tell whether unfold made the "
            "view. Update torch_roll_inplace, or use torch.roll there."
        )
    return False


def assign(input: Tensor, values: Tensor, write: Callable[[Tensor, Tensor], None]) -> None:
    """`write` assigns to a tensor that is not unfolded."""
    base = base_of(input)
    if base is None or is_unfolded(base):
        raise RuntimeError(
            "cannot roll a view made by unfold in place under torch.func.functionalize, or in "
            "compiled code once it is detached. Make the windows with narrow and unflatten."
        )
    _assign_through(base, view_steps(input)[len(view_steps(base)) :], values, write)


def _assign_through(
    base: Tensor, steps: Sequence[Any], values: Tensor, write: Callable[[Tensor, Tensor], None]
) -> None:
    for i, step in enumerate(steps):
        dim, size, stride = unfold_arguments(step) or (0, 1, 0)
        if size <= stride:  # PyTorch refuses a write to windows that overlap
            source = replay_views(base, steps[:i])
            dim %= source.dim()
            windows = source.unfold(dim, size, stride).clone()
            _assign_through(windows, steps[i + 1 :], values, write)
            places = torch.arange(source.shape[dim], device=source.device).unfold(0, size, stride)
            source.movedim(dim, 0).index_put_((places,), windows.movedim((dim, -1), (0, 1)))
            return
    write(replay_views(base, steps), values)
