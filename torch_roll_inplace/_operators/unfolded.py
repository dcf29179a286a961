"""Writes to a view made by `unfold`, in a graph that is being made functional.

PyTorch's own write to one zeroes every element that lies in no window (pytorch#198102).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._context import base_of, is_fake
from .._torch_private import front
from .._torch_private.front import replay_views

_CAN_SEE_VIEWS = (
    all((front.views_of, replay_views, hasattr(front.Unfold, "as_tuple"), front.FunctionalTensor))
    and "Functionalize" not in front.REFUSALS_BY_KEY
)


def view_steps(tensor: Any) -> list[Any]:
    """Return the views that lead to a tensor under functionalization, and none for any other."""
    inner = tensor.elem if isinstance(tensor, front.FunctionalTensor) else tensor
    return list(front.views_of(inner)) if front.is_functional(inner) else []


def is_unfolded(tensor: Tensor) -> bool:
    if _CAN_SEE_VIEWS:
        return any(isinstance(step, front.Unfold) for step in view_steps(tensor))
    may_be_functional = is_fake(tensor) or front.is_functional(tensor)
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
    base: Tensor, steps: list[Any], values: Tensor, write: Callable[[Tensor, Tensor], None]
) -> None:
    for i, step in enumerate(steps):
        dim, size, stride = step.as_tuple()[-3:] if isinstance(step, front.Unfold) else (0, 1, 0)
        if size <= stride:  # PyTorch refuses a write to windows that overlap
            source = replay_views(base, steps[:i])
            dim %= source.dim()
            windows = source.unfold(dim, size, stride).clone()
            _assign_through(windows, steps[i + 1 :], values, write)
            places = torch.arange(source.shape[dim], device=source.device).unfold(0, size, stride)
            source.movedim(dim, 0).index_put_((places,), windows.movedim((dim, -1), (0, 1)))
            return
    write(replay_views(base, steps), values)
