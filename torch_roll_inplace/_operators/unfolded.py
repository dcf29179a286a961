"""Writes to a view made by `unfold` in a graph that is being made functional, for `by_copy.py`.

PyTorch's own write to one zeroes every element that lies in no window (pytorch#198102).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._context import base_of
from .._torch_private import dispatch, tracing
from .._torch_private.tracing import is_unfold, replay_views


def view_steps(tensor: Any) -> list[Any]:
    """Return the views that lead to a tensor under functionalization, and none for any other."""
    inner = tensor.elem if isinstance(tensor, dispatch.FunctionalTensor) else tensor
    return tracing.view_steps(inner) if dispatch.is_functional(inner) else []


def is_unfolded(tensor: Tensor) -> bool:
    return any(map(is_unfold, view_steps(tensor)))


def assign(input: Tensor, values: Tensor, write: Callable[[Tensor, Tensor], None]) -> None:
    """Write `values` to the unfolded `input`. `write` does that for any other tensor."""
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
        dim, size, stride = step.as_tuple()[-3:] if is_unfold(step) else (0, 1, 0)
        # Windows that overlap are left to PyTorch, which refuses a write to them.
        if size <= stride:
            source = replay_views(base, steps[:i])
            dim %= source.dim()
            windows = source.unfold(dim, size, stride).clone()
            _assign_through(windows, steps[i + 1 :], values, write)
            places = torch.arange(source.shape[dim], device=source.device).unfold(0, size, stride)
            source.movedim(dim, 0).index_put_((places,), windows.movedim((dim, -1), (0, 1)))
            return
    write(replay_views(base, steps), values)
