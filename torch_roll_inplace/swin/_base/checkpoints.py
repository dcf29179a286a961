"""Finds the activation checkpoints within which this thread is running, for `history.py`."""

import contextlib
import inspect
import weakref
from collections.abc import Hashable

import torch
from torch.autograd.function import FunctionCtx

from ... import _context
from ..._torch_private import swin as private


class Anonymous:
    """Stands for every Function that has `setup_context`, whose `forward` is given no `ctx`."""


def may_be_in_checkpoint() -> bool:
    # An autograd Function turns forward-mode AD off for its forward.
    return not private.takes_tangents() or private.backward_id() >= 0 or bool(private.top_hooks())


def running_checkpoints() -> tuple[list[object], tuple[object, Hashable] | None]:
    """Return the checkpoints in their first pass, and the one that is being recomputed, if any.

    The latter comes with a value that tells this recomputation from others of the same checkpoint.

    Any autograd Function that calls a block counts as a reentrant one. The other
    kind is known to its saved-tensor hooks.
    """
    first_passes: list[object] = []
    recomputation, stack = None, []
    try:
        while (hooks := private.top_hooks()) is not None:
            private.pop_hooks()
            stack.append(hooks)
    finally:
        for hooks in reversed(stack):
            private.push_hooks(*hooks)
    for pack, _ in stack:
        for cell in getattr(inspect.unwrap(pack), "__closure__", None) or ():
            with contextlib.suppress(ValueError):  # An empty cell raises ValueError.
                held = cell.cell_contents
                if isinstance(held, private.CheckpointFrame) and recomputation is None:
                    first_passes.append(held)
                elif type(held) is weakref.ref and isinstance(held(), private.CheckpointFrame):
                    recomputation = recomputation or (held(), pack)
    for frame in _context.calling_frames():
        code = frame.f_code
        if code.co_name not in ("forward", "backward") or not code.co_varnames:
            continue
        ctx = frame.f_locals.get(code.co_varnames[0])
        if isinstance(ctx, FunctionCtx) and code.co_name == "backward":
            return first_passes, recomputation or (ctx, private.backward_id())
        if isinstance(ctx, FunctionCtx):
            first_passes.append(ctx)
    if not (first_passes or private.takes_tangents() or torch.is_inference_mode_enabled()):
        first_passes.append(Anonymous)
    return first_passes, recomputation
