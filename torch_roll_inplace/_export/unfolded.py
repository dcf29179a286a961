"""Writes to a view made by `unfold`, in a graph that is being made functional.

PyTorch's own write to one zeroes every element that lies in no window.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._torch_private import functional_base, replay_views, unfold_arguments, view_steps


def is_unfolded(tensor: Tensor) -> bool:
    return any(map(unfold_arguments, view_steps(tensor)))


def assign(input: Tensor, values: Tensor, write: Callable[[Tensor, Tensor], None]) -> None:
    """`write` assigns to a tensor that is not unfolded."""
    base = functional_base(input)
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
