"""The one place that decides how a call goes."""

import sys
from typing import Any

from torch import Tensor, is_grad_enabled
from torch.compiler import is_dynamo_compiling

from .. import _library
from .._export import onnx
from .._torch_private import (
    dispatch_modes_of_thread,
    functorch_is_active,
    is_fake,
    is_functionalizing,
    is_functorch_wrapper,
    is_pre_dispatch,
    is_tracing,
    knows_only_builtin_ops,
    may_have_tangent,
)
from . import by_copy, in_place
from .kinds import ROLL, Kind, Way

_PLAIN_DISPATCH = Tensor.__torch_dispatch__


def choose(input: Tensor, inside_operator: bool, shifts: object = None) -> Way:
    """Return the way to roll `input`, which depends on who is watching."""
    if not inside_operator and is_dynamo_compiling():
        return as_operator
    intercepts = (type(input) is not Tensor and _intercepts(input)) or (
        shifts is not None and _intercepts(shifts)
    )
    if intercepts and (_is_dtensor(input) or _is_dtensor(shifts)):
        return _sharded
    watched, captured = dispatch_modes_of_thread(), is_tracing() or is_pre_dispatch()
    if (watched or captured) and onnx.is_exporting():
        return by_copy.for_onnx
    if captured and not inside_operator:
        return as_operator
    transformed = functorch_is_active()
    if knows_only_builtin_ops(input) or (transformed and is_functionalizing()):
        return by_copy.with_builtins
    if watched or (intercepts and is_fake(input)):
        return by_copy.with_opaque_operator
    if intercepts or not (input.is_cpu or _library.has_kernels(input.device)):
        return by_copy.with_builtins
    if transformed or is_functorch_wrapper(input):
        return _transformed
    if (input.requires_grad and is_grad_enabled()) or may_have_tangent(input):
        return _recorded
    return in_place.unrecorded


def roll(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Roll in whichever way is right now. Derivatives are rolled with this."""
    choose(input, False, shifts)(kind, input, shifts, dims, flag)


def as_operator(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Let the graph that is being captured hold the whole call. Its kernel chooses again."""
    kind.operator(input, shifts, dims, flag)


def _recorded(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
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
    in_place.record(roll, kind, input, shifts, dims, flag)
    sharded.run(lambda local, *args: roll(kind, local, *args, flag))


def _intercepts(value: object) -> bool:
    """Whether `value` is a tensor whose class sees each operator that is called on it."""
    return isinstance(value, Tensor) and type(value).__torch_dispatch__ is not _PLAIN_DISPATCH


def _is_dtensor(tensor: object) -> bool:
    # If there is a DTensor, its module has been imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
