"""Keeps autograd informed of a roll that really happens in place."""

from typing import Any

import torch
from torch import Tensor

from .. import _torch_private
from .._torch_private import increment_versions, is_protected_view
from . import batching
from .kinds import Kind, Way


def unrecorded(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    if input.is_inference() and not torch.is_inference_mode_enabled():
        _raise_as_builtin(input)
    try:
        kind.move(input, shifts, dims, flag)
        increment_versions((input,))
    except BaseException:
        if _was_interrupted(kind, input, shifts, dims, flag):
            increment_versions((input,))
        raise


def recorded(roll: Way, kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Roll by ints, for backward only. Recording that cannot fail, so it can come last."""
    if input.is_leaf or is_protected_view(input):
        _raise_as_builtin(input)
    how = (roll, kind, tuple(dims) if dims else None, flag)
    try:
        kind.move(input, shifts, dims, flag)
    except BaseException:
        if _was_interrupted(kind, input, shifts, dims, flag):
            _InPlaceRoll.apply(input, tuple(shifts), how)
        raise
    _InPlaceRoll.apply(input, tuple(shifts), how)


def record(roll: Way, kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Refuse, or put into the history of `input`, a checked roll that the caller makes next."""
    if _is_protected(input):
        _raise_as_builtin(input)
    _InPlaceRoll.apply(input, _own_copy(shifts), (roll, kind, _own_copy(dims), flag))


def record_under_functorch(
    roll: Way, kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool
) -> None:
    if _torch_private.grad_transform_is_active() or any(
        map(_is_protected, _torch_private.tensor_at_each_level(input))
    ):
        # `grad` and `jvp` refuse to change a tensor from outside, but check only built-in ops.
        _raise_as_builtin(input)
    _TransformedRoll.apply(input, _own_copy(shifts), (roll, kind, _own_copy(dims), flag))


def _is_protected(input: Tensor) -> bool:
    if input.requires_grad and torch.is_grad_enabled():
        return input.is_leaf or is_protected_view(input)
    return input.is_inference() and not torch.is_inference_mode_enabled()


def _raise_as_builtin(input: Tensor) -> None:
    # This moves nothing, and raises what any in-place op would. Leaving that to `mark_dirty`
    # would move the version of a tensor that did not change.
    input.copy_(input)


def _was_interrupted(kind: Kind, *args: Any) -> bool:
    """Whether a roll that raised was not refused. Ctrl-C is raised once the bytes have moved."""
    try:
        kind.check(*args)
    except (RuntimeError, IndexError):
        return False
    return True


def _own_copy(argument: Any) -> Any:
    """Nothing that the caller does to an argument later may change the gradient."""
    if isinstance(argument, Tensor):
        return argument.clone()
    return tuple(argument) if isinstance(argument, list) else argument


class _InPlaceRoll(torch.autograd.Function):
    """The derivatives of a roll: the same roll of the tangent, and its inverse of the gradient.

    The bytes move beside `apply`, not in `forward`. Autograd makes its last checks once `forward`
    has returned, and an interrupt in there would leave a rolled tensor with its old history.
    """

    @staticmethod
    def forward(ctx: Any, input: Tensor, shifts: Any, how: tuple[Any, ...]) -> Tensor:
        ctx.mark_dirty(input)
        ctx.how = how
        save_shifts(ctx, shifts)
        return input

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        roll, kind, dims, flag = ctx.how
        grad = grad.clone()  # it may be expanded, or be shared with another branch or the caller
        roll(kind, grad, *kind.inverse(grad, saved_shifts(ctx), dims, flag))
        return grad, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        roll, kind, dims, flag = ctx.how
        roll(kind, tangent, saved_shifts(ctx), dims, flag)
        # Autograd looks for a new version, which a batched tangent does not get by itself.
        increment_versions((tangent,))
        return tangent


class _TransformedRoll(_InPlaceRoll):
    """The same in the form that `torch.func` needs, which takes several times as long to apply."""

    @staticmethod
    def forward(input: Tensor, shifts: Any, how: tuple[Any, ...]) -> Tensor:  # type: ignore[override]
        return input

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _InPlaceRoll.forward(ctx, *inputs)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], input: Tensor, shifts: Any, how: tuple[Any, ...]
    ) -> tuple[Tensor, int]:
        roll, *rest = how
        batch_dims = (in_dims[0], in_dims[1] if isinstance(shifts, Tensor) else None)
        _TransformedRoll.apply(input, shifts, (batching.vmapped(roll, batch_dims), *rest))
        return input, in_dims[0]


def save_shifts(ctx: Any, shifts: Any) -> None:
    if type(shifts) is not tuple and isinstance(shifts, Tensor):
        ctx.save_for_backward(shifts)
        ctx.save_for_forward(shifts)
        shifts = None
    ctx.shifts = shifts


def saved_shifts(ctx: Any) -> Any:
    return ctx.saved_tensors[0] if ctx.shifts is None else ctx.shifts
