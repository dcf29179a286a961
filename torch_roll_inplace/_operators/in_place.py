"""The strategies that really roll in place, and keep autograd informed whatever is raised.

The bytes move beside an autograd Function, not in its `forward`: autograd makes its last checks
once that has returned, and an interrupt in there would leave a rolled tensor with its old history.
Ctrl-C can come between any two lines, so a count of moves says what happened to the bytes, and the
version says what autograd has been told. Each `rolled` here makes the derivatives' rolled copies.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.autograd.graph import increment_version

from .._arguments import check_no_self_overlap, check_storage
from .._context import version_of
from .._library import moves
from .._torch_private.dispatch import BASE, is_ordinary_view
from . import batching
from .rolls import Roll, Rolled


def move_then_record_(
    rolled: Rolled, input: Tensor, roll: Roll, move: Callable[[], None] | None = None
) -> None:
    """Move the bytes and then tell autograd, so that a move that fails leaves no trace.

    A DTensor passes its own `move`.
    """
    needs_node = input.requires_grad and is_grad_enabled()
    version = version_of(input)
    if version is None or (needs_node and _may_be_protected(input)):
        _check_as_builtin_op(input)
        version = version_of(input)
        needs_node = needs_node and version is not None and not input.is_leaf
    needs_node = needs_node and not is_inference_mode_enabled()
    node = (roll.own_copy(), rolled) if needs_node else None
    counter = moves.counters[input.is_cuda]
    count = counter.value
    try:
        if move is None:
            roll.move(input)
        else:
            move()
        _record(input, node)
    except BaseException:
        if counter.value != count and version_of(input) == version:
            _record(input, node)
        raise


def record_then_move_(rolled: Rolled, input: Tensor, roll: Roll) -> None:
    """Tell autograd and then move the bytes, as `torch.func` and forward-mode AD need.

    Under those, only a built-in op knows what must be refused. So we record a `copy_` from an alias
    that has the derivatives of the roll, which copies nothing.
    """

    def as_if_rolled(roll: Roll) -> Any:
        return _AsIfRolled.apply(input, roll.tensor, roll, rolled)

    roll = roll.fitted_to(input)
    memory = torch.func.debug_unwrap(input)
    check_storage(memory)
    check_no_self_overlap(memory)
    roll = roll.own_copy()
    alias, counter = as_if_rolled(roll), moves.counters[input.is_cuda]
    count, version = counter.value, version_of(memory)
    try:
        input.copy_(alias)
        roll.move(input)
    except BaseException:
        if counter.value == count and version_of(memory) != version:
            input.copy_(as_if_rolled(roll.inverse(input)))
        raise


def _may_be_protected(tensor: Tensor) -> bool:
    """Whether autograd may refuse to change `tensor`, as it does for leaves and for some views."""
    base = getattr(tensor, BASE)
    if base is None:
        return tensor.is_leaf
    return base.is_leaf or not is_ordinary_view(tensor)


def _check_as_builtin_op(input: Tensor) -> None:
    """Raise if a built-in op would. `mark_dirty` does too, but only once the bytes have moved."""
    if is_inference_mode_enabled():
        return
    if input.is_inference() and input.requires_grad:
        # `copy_` on an inference tensor skips autograd's checks, so trigger them on a dummy leaf.
        torch.empty(0, device="cpu", requires_grad=True).neg_()
    input.copy_(input)


def _record(input: Tensor, node: tuple[Roll, Rolled] | None) -> None:
    if node is None:
        increment_version(input)
    elif input.retains_grad:
        grad = input.grad
        try:
            _apply_in_place_roll(input, node)
        finally:
            input.grad = grad  # `mark_dirty` wipes a retained gradient, in torch 2.10 to 2.16.
    else:
        _apply_in_place_roll(input, node)


class _InPlaceRoll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, node: tuple[Roll, Rolled]) -> Tensor:
        ctx.mark_dirty(input)
        ctx.set_materialize_grads(False)
        ctx.node = node
        return input

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None]:
        roll, rolled = ctx.node
        return None if grad is None else rolled(grad, roll.inverse(grad)), None


# This skips the Python part of `Function.apply`, which only `torch.func` needs.
_apply_in_place_roll = super(torch.autograd.Function, _InPlaceRoll).apply


class RolledCopy(torch.autograd.Function):
    """The derivatives of a roll: the same roll of the tangent, and its inverse of the gradient.

    A subclass's `forward` takes the input, the roll's tensor, the roll and `rolled`.
    """

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, shifts, ctx.roll, ctx.rolled = inputs
        ctx.set_materialize_grads(False)
        # Saving the shifts gives backward the wrapper of this level of `torch.func`.
        ctx.save_for_backward(shifts)
        ctx.save_for_forward(shifts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is not None:
            grad = ctx.rolled(grad, ctx.roll.with_tensor(*ctx.saved_tensors).inverse(grad))
        return grad, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Any:
        return ctx.rolled(tangent, ctx.roll.with_tensor(*ctx.saved_tensors))


class _AsIfRolled(RolledCopy):
    @staticmethod
    def forward(input: Tensor, *_: Any) -> Tensor:
        return input.detach()

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        batching.check_input_is_batched(in_dims)
        *others, rolled = args
        return _AsIfRolled.apply(*others, batching.vmapped(rolled, in_dims[:2])), in_dims[0]
