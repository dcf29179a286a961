"""The one place that decides how a call goes."""

import sys
from functools import partial
from typing import Any

from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling

from .. import _library
from .._export import onnx
from .._torch_private import (
    dispatch_modes_of_thread,
    functorch_is_active,
    is_fake,
    is_functional,
    is_functionalizing,
    is_legacy_batched,
    is_pre_dispatch,
    is_tracing,
    may_have_tangent,
)
from . import by_copy, in_place
from .kinds import ROLL, Kind, Way

_PLAIN_DISPATCH = Tensor.__torch_dispatch__


def choose(input: Tensor, inside_operator: bool = False, shifts: Tensor | None = None) -> Way:
    """Return the way to roll `input`, which depends on who is watching."""
    if not inside_operator and is_dynamo_compiling():
        return as_operator
    intercepted = (type(input) is not Tensor and _intercepts(input)) or (
        shifts is not None and _intercepts(shifts)
    )
    if intercepted and (_is_dtensor(input) or _is_dtensor(shifts)):
        return _sharded
    watched, captured = dispatch_modes_of_thread(), is_tracing() or is_pre_dispatch()
    if (watched or captured or inside_operator) and onnx.is_exporting():
        return by_copy.for_onnx
    if captured and not inside_operator:
        return as_operator
    transformed = functorch_is_active()
    if is_legacy_batched(input) or is_functional(input) or (transformed and is_functionalizing()):
        return by_copy.with_builtins
    if watched or (intercepted and is_fake(input)):
        return by_copy.with_opaque_operator
    if intercepted or not (input.is_cpu or _library.has_kernels(input.device)):
        return by_copy.with_builtins
    if transformed:
        return _transformed
    if may_have_tangent(input):
        return _recorded_first
    if input.requires_grad and is_grad_enabled():
        return _recorded if shifts is None else _recorded_first
    return in_place.unrecorded


def roll(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Roll in whichever way is right now. Derivatives are rolled with this."""
    choose(input, False, None if kind is ROLL else shifts)(kind, input, shifts, dims, flag)


def as_operator(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Let the graph that is being captured hold the whole call. Its kernel chooses again."""
    kind.operator(input, shifts, dims, flag)


_recorded: Way = partial(in_place.recorded, roll)


def _recorded_first(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    kind.check(input, shifts, dims, flag)
    in_place.record(roll, kind, input, shifts, dims, flag)
    kind.move(input, shifts, dims, flag)


def _transformed(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    dims = kind.check_shapes(input, shifts, dims, flag)
    kind.check(input, shifts, dims, flag)
    in_place.record_under_functorch(roll, kind, input, shifts, dims, flag)
    kind.move(input, shifts, dims, flag)


def _sharded(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    from .._sharded.roll import ShardedRoll

    if kind is not ROLL:
        raise NotImplementedError("roll_each_ does not take DTensors. Call it on local tensors.")
    dims = kind.check_shapes(input, shifts, dims, flag)
    sharded = ShardedRoll(input, shifts, dims or ())
    in_place.record(_roll_sharded_gradient, kind, input, shifts, dims, flag)
    sharded.run(lambda local, by, along: roll(kind, local, by, along, flag))


def _roll_sharded_gradient(kind: Kind, grad: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """A gradient may arrive in placements that the roll of its tensor never had."""
    from .._sharded.roll import roll_through_replica

    try:
        roll(kind, grad, shifts, dims, flag)
    except NotImplementedError:  # raised on every rank, before any message
        roll_through_replica(lambda whole: roll(kind, whole, shifts, dims, flag), grad)


def _intercepts(tensor: Tensor) -> bool:
    """Whether the class of `tensor` sees each operator that is called on it."""
    return type(tensor).__torch_dispatch__ is not _PLAIN_DISPATCH


def _is_dtensor(tensor: object) -> bool:
    # If there is a DTensor, its module has been imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
