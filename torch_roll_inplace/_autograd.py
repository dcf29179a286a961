"""Tells autograd that a tensor is about to be rolled."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from . import _arguments, _torch_private

# (tensor, per-line shifts if any, inverse) -> tensor, rolled in place and differentiably.
Roll = Callable[[Tensor, Any, bool], Tensor]

_thread = threading.local()


@contextlib.contextmanager
def tracked_roll(input: Tensor, shifts: Tensor | None, roll: Roll) -> Iterator[None]:
    """Refuse or record the roll of `input` that the body makes."""
    needs_grad = input.requires_grad and torch.is_grad_enabled()
    if (needs_grad and (input.is_leaf or _torch_private.is_protected_view(input))) or (
        input.is_inference() and not torch.is_inference_mode_enabled()
    ):
        # This moves nothing, and raises what any in-place op would. Leaving that to
        # `mark_dirty` would bump the version of a tensor that did not change.
        input.copy_(input)
    recorded = _is_differentiated(input) or _torch_private.functorch_is_active()
    if recorded:
        # A copy, so that nothing done to `shifts` later can change the gradient.
        _InPlaceRoll.apply(input, None if shifts is None else shifts.clone(), roll)
    outer, _thread.in_tracked_roll = getattr(_thread, "in_tracked_roll", False), True
    try:
        yield
    finally:
        _thread.in_tracked_roll = outer
    if not recorded:
        _torch_private.increment_version(input)
    elif needs_grad and _torch_private.may_be_input_of_compiled_graph(input):
        # A compiled function forgets that an output is its input if a custom Function was the
        # last to touch it. The compiler drops this no-op again.
        input.copy_(input)


def needs_tracking(input: Tensor) -> bool:
    """Whether moving the bytes of `input` now would go behind autograd's back."""
    return _is_differentiated(input) and not getattr(_thread, "in_tracked_roll", False)


def _is_differentiated(input: Tensor) -> bool:
    return (
        input.requires_grad and torch.is_grad_enabled()
    ) or _torch_private.forward_ad_is_active()


class _InPlaceRoll(torch.autograd.Function):
    """The derivatives of a roll.

    The bytes move after `apply`, not in `forward`: autograd makes its last checks once
    `forward` has returned, and torch.compile takes a write there for one under `no_grad`.
    """

    @staticmethod
    def forward(input: Tensor, shifts: Tensor | None, roll: Roll) -> Tensor:
        return input

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor | None, Roll], output: Tensor) -> None:
        input, shifts, ctx.roll = inputs
        ctx.mark_dirty(input)
        if shifts is not None:
            ctx.save_for_backward(shifts)
            ctx.save_for_forward(shifts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        # `grad` may be expanded, or be shared with another branch or with the caller.
        return ctx.roll(grad.clone(), _saved_shifts(ctx), True), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        ctx.roll(tangent, _saved_shifts(ctx), False)
        # Autograd looks for a new version, which a batched tangent does not get by itself.
        _torch_private.increment_version(tangent)
        return tangent

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], input: Tensor, shifts: Tensor | None, roll: Roll
    ) -> tuple[Tensor, int | None]:
        check_batched(in_dims[0])
        _arguments.check_no_self_overlap(input)
        with tracked_roll(input, shifts, torch.vmap(roll, (*in_dims[:2], None), in_dims[0] or 0)):
            return input, in_dims[0]


def check_batched(batch_dim: int | None) -> None:
    if batch_dim is None:
        raise RuntimeError("vmap: cannot roll an unbatched tensor in place by batched shifts")


def _saved_shifts(ctx: Any) -> Tensor | None:
    return next(iter(ctx.saved_tensors), None)
