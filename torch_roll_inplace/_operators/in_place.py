"""Keeps autograd informed of a roll that really happens in place.

Each `way` here is the one by which derivatives are to be rolled.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _torch_private
from .._torch_private import increment_versions, may_be_protected_view
from . import batching
from .rolls import Roll, Way


def unrecorded(input: Tensor, roll: Roll) -> None:
    if input.is_inference() and not torch.is_inference_mode_enabled():
        _raise_as_builtin(input)
    try:
        roll.move(input)
        increment_versions((input,))
    except BaseException as error:
        note_failure(input, roll, error)
        raise


def note_failure(input: Tensor, roll: Roll, error: BaseException, way: Way | None = None) -> None:
    """Tell autograd of a roll that raised, if bytes have moved. With a `way`, it is recorded."""
    if not _was_interrupted(input, roll, error):
        return
    if way is None:
        increment_versions((input,))
    else:
        note_history(input, None, (way, roll))


def recorded(way: Way, input: Tensor, roll: Roll) -> None:
    """Roll by ints, for backward only. Recording that cannot fail, so it can come last."""
    if input.is_leaf or may_be_protected_view(input):
        _raise_as_builtin(input)
    how = (way, roll.own_copy())
    try:
        roll.move(input)
    except BaseException as error:
        note_failure(input, how[1], error, way)
        raise
    note_history(input, None, how)


def record(way: Way, input: Tensor, roll: Roll) -> None:
    """Refuse, or put into the history of `input`, a checked roll that the caller makes next."""
    if _may_be_protected(input):
        _raise_as_builtin(input)
    roll = roll.own_copy()
    _InPlaceRoll.apply(input, roll.tensor, (way, roll))


def record_under_functorch(way: Way, input: Tensor, roll: Roll) -> None:
    if _torch_private.active_transforms() - {"Vmap"} or any(
        map(_may_be_protected, _torch_private.tensor_at_each_level(input))
    ):
        # `grad` and `jvp` refuse to change a tensor from outside, but check only built-in ops.
        _raise_as_builtin(input)
    roll = roll.own_copy()
    _TransformedRoll.apply(input, roll.tensor, (way, roll))


def _may_be_protected(input: Tensor) -> bool:
    if input.requires_grad and torch.is_grad_enabled():
        return input.is_leaf or may_be_protected_view(input)
    return input.is_inference() and not torch.is_inference_mode_enabled()


def _raise_as_builtin(input: Tensor) -> None:
    # This moves nothing, and raises what any in-place op would. Leaving that to `mark_dirty`
    # would move the version of a tensor that did not change.
    input.copy_(input)


def _was_interrupted(input: Tensor, roll: Roll, error: BaseException) -> bool:
    """Whether a roll that raised was not refused. Ctrl-C is raised once the bytes have moved."""
    if isinstance(error, RuntimeError) and not input.is_cpu:
        return "partly rolled" in str(error)  # or else the device refused the first launch
    try:
        roll.check(input)
    except (RuntimeError, IndexError):
        return False
    return True


class _InPlaceRoll(torch.autograd.Function):
    """The derivatives of a roll: the same roll of the tangent, and its inverse of the gradient.

    The bytes move beside `apply`, not in `forward`. Autograd makes its last checks once `forward`
    has returned, and an interrupt in there would leave a rolled tensor with its old history.
    """

    @staticmethod
    def forward(ctx: Any, input: Tensor, shifts: Tensor | None, how: tuple[Way, Roll]) -> Tensor:
        ctx.mark_dirty(input)
        ctx.way, ctx.roll = how
        if shifts is not None:
            save_shifts(ctx, shifts)
        return input

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        grad = grad.clone()  # it may be expanded, or be shared with another branch or the caller
        ctx.way(grad, saved_roll(ctx).inverse(grad))
        return grad, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        ctx.way(tangent, saved_roll(ctx))
        # Autograd looks for a new version, which a batched tangent does not get by itself.
        increment_versions((tangent,))
        return tangent


# Outside `torch.func`, `Function.apply` only adds time to this.
note_history = super(torch.autograd.Function, _InPlaceRoll).apply


class _TransformedRoll(_InPlaceRoll):
    """The same in the form that `torch.func` needs, which takes several times as long to apply."""

    @staticmethod
    def forward(input: Tensor, shifts: Tensor | None, how: tuple[Way, Roll]) -> Tensor:  # type: ignore[override]
        return input

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _InPlaceRoll.forward(ctx, *inputs)

    @staticmethod
    def vmap(
        info: Any,
        in_dims: tuple[Any, ...],
        input: Tensor,
        shifts: Tensor | None,
        how: tuple[Way, Roll],
    ) -> tuple[Tensor, int]:
        way, roll = how
        _TransformedRoll.apply(input, shifts, (batching.vmapped(way, in_dims[:2]), roll))
        return input, in_dims[0]


def save_shifts(ctx: Any, shifts: Tensor) -> None:
    """`shifts` is the tensor of `ctx.roll`, as it is at this level of `torch.func`."""
    ctx.save_for_backward(shifts)
    ctx.save_for_forward(shifts)


def saved_roll(ctx: Any) -> Roll:
    roll: Roll = ctx.roll
    return roll if roll.tensor is None else roll.with_tensor(ctx.saved_tensors[0])
