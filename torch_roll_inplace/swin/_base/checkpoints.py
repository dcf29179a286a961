"""Finds the checkpoints within which this thread is running."""

import contextlib
import inspect
import sys
import weakref
from collections.abc import Hashable
from typing import Any

from ..._torch_private import swin as private


def may_be_in_checkpoint() -> bool:
    # An autograd Function turns forward-mode AD off for its forward.
    return not private.takes_tangents() or private.backward_id() >= 0 or bool(private.top_hooks())


def running_checkpoints() -> tuple[list[object], tuple[object, Hashable] | None]:
    """Return those in their first pass, and the one that is being recomputed, with which time.

    A reentrant one is an autograd Function with "Checkpoint" in its name, as in torch, DeepSpeed
    and Megatron. The other kind is known to its saved-tensor hooks.
    """
    first_passes, recomputation, stack = [], None, []
    try:
        while (hooks := private.top_hooks()) is not None:
            private.pop_hooks()
            stack.append(hooks)
    finally:
        for hooks in reversed(stack):
            private.push_hooks(*hooks)
    for pack, _ in stack:
        for cell in getattr(inspect.unwrap(pack), "__closure__", None) or ():
            with contextlib.suppress(ValueError):  # an empty cell
                held = cell.cell_contents
                if isinstance(held, private.CheckpointFrame) and recomputation is None:
                    first_passes.append(held)
                elif type(held) is weakref.ref and isinstance(held(), private.CheckpointFrame):
                    recomputation = recomputation or (held(), pack)
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        code = frame.f_code
        if code.co_name in ("forward", "backward") and code.co_varnames[:1] == ("ctx",):
            ctx = frame.f_locals.get("ctx")
            if "Checkpoint" in type(ctx).__name__:
                if code.co_name == "backward":
                    return first_passes, recomputation or (ctx, private.backward_id())
                first_passes.append(ctx)
    return first_passes, recomputation
