"""Keeps autograd informed of a roll that really happens in place.

Each `way` here is the one by which derivatives are to be rolled.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import increment_version

from .. import _torch_private
from .._library import moves
from .._torch_private import functorch_is_active, may_be_protected_view, version_of
from . import batching
from .rolls import Roll, Way

Move = Callable[[], bool | None]


@dataclass(slots=True)
class Record:
    """What a node of autograd does. If its roll then moves nothing, it is made to do nothing."""

    way: Way
    roll: Roll


def roll_(
    way: Way, input: Tensor, roll: Roll, move: Move | None = None, records_first: bool = False
) -> bool:
    """Refuse as a built-in op would, or move the bytes and tell autograd, whatever is raised.

    Autograd is told last, so that a move that fails leaves no trace. `records_first` is for a
    checked roll whose recording may itself fail. A `move` of the caller's may return False, to
    decline, and then so does this.
    """
    version, record, tangent = version_of(input), None, None
    is_recorded = input.requires_grad and is_grad_enabled()
    if is_transformed := records_first and functorch_is_active():
        if _may_be_refused_by_functorch(input):
            _raise_as_builtin(input)
        record = Record(way, roll.own_copy())
    elif (is_recorded or records_first or version is None) and not is_inference_mode_enabled():
        if version is None or (is_recorded and (input.is_leaf or may_be_protected_view(input))):
            _raise_as_builtin(input)
            version, is_recorded = version_of(input), is_recorded and not input.is_leaf
        if version is not None and (is_recorded or records_first):
            record = Record(way, roll.own_copy())
            tangent = unpack_dual(input).tangent if records_first else None
    counter = moves.counters[input.is_cuda]
    start, count = counter.value, None
    try:
        if records_first := records_first and record is not None:
            function = _TransformedRoll if is_transformed else _InPlaceRoll
            function.apply(input, record and record.roll.tensor, record)
        count = counter.value
        if move is None:
            roll.move(input)
        elif move() is False:
            return False
        if not records_first:
            _tell_autograd(input, record)
    except BaseException:  # such as Ctrl-C, which is raised once the bytes have moved
        if count not in (None, counter.value):
            if not records_first and version_of(input) == version:
                _tell_autograd(input, record)
        elif record is not None:
            record.way = lambda derivative, roll: None
            if tangent is not None and counter.value != start:
                way(tangent, roll.inverse(tangent))
        raise
    return True


def _tell_autograd(input: Tensor, record: Record | None) -> None:
    if record is None:
        increment_version(input)
    else:
        _apply_outside_functorch(input, None, record)


def _raise_as_builtin(input: Tensor) -> None:
    """Move nothing. `mark_dirty` would raise too, but only once it has moved the version."""
    if input.is_inference() and input.requires_grad:  # alone, it would not reach autograd's checks
        torch.empty(0, device="cpu", requires_grad=True).neg_()
    input.copy_(input)


def _may_be_refused_by_functorch(input: Tensor) -> bool:
    # `grad` and `jvp` refuse to change a tensor from outside, but check only built-in ops.
    if _torch_private.active_transforms() - {"Vmap"}:
        return True
    if input.requires_grad and is_grad_enabled():
        return input.is_leaf or may_be_protected_view(input)
    if (inner := torch.func.debug_unwrap(input, recurse=False)) is not input:
        return _may_be_refused_by_functorch(inner)
    return version_of(input) is None and not is_inference_mode_enabled()


class _InPlaceRoll(torch.autograd.Function):
    """The derivatives of a roll: the same roll of the tangent, and its inverse of the gradient.

    The bytes move beside `apply`, not in `forward`. Autograd makes its last checks once `forward`
    has returned, and an interrupt in there would leave a rolled tensor with its old history.
    """

    @staticmethod
    def forward(ctx: Any, input: Tensor, shifts: Tensor | None, record: Record) -> Tensor:
        ctx.mark_dirty(input)
        ctx.record = record
        if shifts is not None:
            save_shifts(ctx, shifts)
        return input

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        grad = grad.clone()  # it may be expanded, or be shared with another branch or the caller
        ctx.record.way(grad, saved_roll(ctx, ctx.record.roll).inverse(grad))
        return grad, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        ctx.record.way(tangent, saved_roll(ctx, ctx.record.roll))
        # Autograd looks for a new version, which a batched tangent does not get by itself.
        increment_version(tangent)
        return tangent


# Outside `torch.func`, `Function.apply` only adds time to this.
_apply_outside_functorch = super(torch.autograd.Function, _InPlaceRoll).apply


class _TransformedRoll(_InPlaceRoll):
    """The same in the form that `torch.func` needs, which takes several times as long to apply."""

    @staticmethod
    def forward(input: Tensor, shifts: Tensor | None, record: Record) -> Tensor:  # type: ignore[override]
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
        record: Record,
    ) -> tuple[Tensor, int]:
        way = batching.vmapped(lambda *args: record.way(*args), in_dims[:2])
        _TransformedRoll.apply(input, shifts, Record(way, record.roll))
        return input, in_dims[0]


def save_shifts(ctx: Any, shifts: Tensor) -> None:
    """`shifts` is the tensor of a roll, as it is at this level of `torch.func`."""
    ctx.save_for_backward(shifts)
    ctx.save_for_forward(shifts)


def saved_roll(ctx: Any, roll: Roll) -> Roll:
    return roll if roll.tensor is None else roll.with_tensor(ctx.saved_tensors[0])
