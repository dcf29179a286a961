"""The one place that decides how a call goes."""

import sys
from functools import partial
from typing import Any

from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.compiler import disable, is_dynamo_compiling
from torch.nn import Parameter
from torch.overrides import has_torch_function_unary

from .. import _library
from .._arguments import parse_ints
from .._direct import FOR_ORDINARY_TENSORS
from .._torch_private import (
    PYTHON_KERNELS,
    dispatch_keys_of,
    dispatch_modes_of_thread,
    functorch_is_active,
    intercepts,
    is_exporting_to_onnx,
    is_fake,
    is_functional,
    is_legacy_batched,
    is_pre_dispatch,
    is_tracing,
    may_be_protected_view,
    may_have_tangent,
)
from . import by_copy, in_place, no_kernel
from .rolls import Roll, UniformRoll, Way

_PLAIN = (Tensor, Parameter)


def took_short_way(input: Any, shifts: Any, dims: Any) -> bool:
    """Roll an ordinary tensor that at most autograd watches, or do nothing and return False.

    This is what the last two ways of `choose` do, less the dispatcher. It refuses nothing.
    `move` declines if this thread has any other watcher, which Python is slow to find out.
    """
    if is_dynamo_compiling() or type(input) not in _PLAIN or not FOR_ORDINARY_TENSORS:
        return False
    if has_torch_function_unary(input) or may_have_tangent(input):
        return False
    found = FOR_ORDINARY_TENSORS.get(dispatch_keys_of(input).raw_repr())
    if found is None:
        return False
    move, kernel, is_inference = found
    if kernel in PYTHON_KERNELS or (is_inference and not is_inference_mode_enabled()):
        return False
    if not (input.requires_grad and is_grad_enabled()):
        try:
            return move(input, shifts, dims)
        except RuntimeError as error:
            if roll := _roll_of(shifts, dims):
                in_place.note_failure(input, roll, error)
            raise
    roll = _roll_of(shifts, dims)
    if roll is None or input.is_leaf or may_be_protected_view(input):
        return False
    try:
        if not move(input, shifts, dims, "recorded"):
            return False
    except BaseException as error:
        in_place.note_failure(input, roll, error, by_choice)
        raise
    in_place.note_history(input, None, (by_choice, roll))
    return True


def _roll_of(shifts: Any, dims: Any) -> UniformRoll | None:
    if type(shifts) is int and type(dims) is int:
        return UniformRoll((shifts,), (dims,), False)
    try:
        listed = None if dims is None else parse_ints(dims, "dims")
        return UniformRoll(parse_ints(shifts, "shifts"), listed, False).own_copy()
    except (TypeError, ValueError):
        return None


def choose(input: Tensor, inside_operator: bool = False, shifts: Tensor | None = None) -> Way:
    """Return the way to roll `input`, which depends on who is watching."""
    if not inside_operator and is_dynamo_compiling():
        return as_operator
    intercepted = (type(input) is not Tensor and intercepts(input)) or (
        shifts is not None and intercepts(shifts)
    )
    if intercepted and (_is_dtensor(input) or _is_dtensor(shifts)):
        sharded: Way = disable(_sharded)  # after a graph break, Dynamo would compile its frames
        return sharded
    watched, captured = dispatch_modes_of_thread(), is_tracing() or is_pre_dispatch()
    if (watched or captured or inside_operator) and is_exporting_to_onnx():
        return by_copy.for_onnx
    if captured and not inside_operator:
        return as_operator
    transformed = functorch_is_active()
    if is_legacy_batched(input) or is_functional(input):
        return by_copy.with_builtins
    if transformed and by_copy.is_functionalizing():
        return by_copy.with_builtins
    if watched or (intercepted and is_fake(input)):
        return by_copy.with_opaque_operator
    if intercepted:
        return by_copy.with_builtins
    if not (input.is_cpu or _library.has_kernels(input.device)):
        if input.device.type in no_kernel.RECORDING_DEVICES:
            return by_copy.with_builtins
        no_kernel.warn_once(input.device)  # the ways below then move it in pieces
    if transformed:
        return _transformed
    if may_have_tangent(input):
        return _recorded_first
    if input.requires_grad and is_grad_enabled():
        return _recorded if shifts is None else _recorded_first
    return in_place.unrecorded


def by_choice(input: Tensor, roll: Roll) -> None:
    """Roll in whichever way is right now. Derivatives are rolled with this."""
    is_auto = isinstance(roll, UniformRoll) and not roll.reversal
    if not (is_auto and took_short_way(input, roll.shifts, roll.dims)):  # type: ignore[union-attr]
        choose(input, False, roll.tensor)(input, roll)


def as_operator(input: Tensor, roll: Roll) -> None:
    """Let the graph that is being captured hold the whole call. Its kernel chooses again."""
    roll.call_operator(input)


_recorded: Way = partial(in_place.recorded, by_choice)


def _recorded_first(input: Tensor, roll: Roll) -> None:
    roll.check(input)
    in_place.record(by_choice, input, roll)
    roll.move(input)


def _transformed(input: Tensor, roll: Roll) -> None:
    roll = roll.fitted_to(input)
    roll.check(input)
    in_place.record_under_functorch(by_choice, input, roll)
    roll.move(input)


def _sharded(input: Tensor, roll: Roll) -> None:
    from .._sharded.roll import ShardedRoll

    if not isinstance(roll, UniformRoll):
        raise NotImplementedError("roll_each_ does not take DTensors. Call it on local tensors.")
    roll, reversal = roll.fitted_to(input), roll.reversal
    sharded = ShardedRoll(input, roll.shifts, roll.dims or ())
    in_place.record(_roll_sharded_gradient, input, roll)
    sharded.run(lambda local, shifts, dims: by_choice(local, UniformRoll(shifts, dims, reversal)))


def _roll_sharded_gradient(grad: Tensor, roll: Roll) -> None:
    """A gradient may arrive in placements that the roll of its tensor never had."""
    from .._sharded.roll import roll_through_replica

    try:
        by_choice(grad, roll)
    except NotImplementedError:  # raised on every rank, before any message
        roll_through_replica(lambda whole: by_choice(whole, roll), grad)


def _is_dtensor(tensor: object) -> bool:
    # If there is a DTensor, its module has been imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
