"""The one place that decides how a call goes."""

import sys
from functools import partial
from typing import Any

from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.compiler import disable, is_dynamo_compiling
from torch.func import debug_unwrap
from torch.nn import Parameter
from torch.overrides import has_torch_function_unary

from .. import _context, _library
from .._arguments import parse_ints
from .._context import ALWAYS_ON, intercepts, is_fake, may_have_tangent
from .._export import fx
from .._fast_path import FOR_ORDINARY_TENSORS
from .._torch_private import front
from .._torch_private.front import PYTHON_KERNELS, bits_of, keys_of_tensor, keys_of_thread
from . import by_copy, no_kernel
from .in_place import move_then_record_, record_then_move_
from .rolls import Roll, UniformRoll, Way

_PLAIN = (Tensor, Parameter)
# A thread may have these keys while native code moves bytes. None of them replaces a kernel.
_HANDLED = _context.key_bits(
    *("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode", "FuncTorchVmapMode"),
    *("VmapMode", "Tracer", "PreDispatch", "PythonDispatcher", "PythonTLSSnapshot"),
)
# A second pass over this many elements, in cache, costs less than a call through the dispatcher.
_MOST_CLONED = 1 << 15


def took_fast_path(input: Any, shifts: Any, dims: Any) -> bool:
    """Roll an ordinary tensor without the dispatcher, or do nothing and return False.

    It declines unless it knows each dispatch key of tensor and thread.
    """
    if is_dynamo_compiling() or type(input) not in _PLAIN or not FOR_ORDINARY_TENSORS:
        return False
    if bits_of(keys_of_thread()) | ALWAYS_ON != ALWAYS_ON or has_torch_function_unary(input):
        return False
    found = FOR_ORDINARY_TENSORS.get(bits_of(keys_of_tensor(input)))
    if found is None:
        return False
    move, kernel, is_inference = found
    if kernel in PYTHON_KERNELS or may_have_tangent(input) or front.is_fx_tracing():
        return False
    if is_inference:
        return is_inference_mode_enabled() and move(input, shifts, dims)
    if not (input.requires_grad and is_grad_enabled()):
        try:
            front.read_version(input)
        except RuntimeError:  # it was an inference tensor until its `.data` was replaced
            return False
        return move(input, shifts, dims)
    if (roll := _roll_of(shifts, dims)) is None:
        return False
    return move_then_record_(rolled, input, roll, partial(move, input, shifts, dims, "recorded"))


def _roll_of(shifts: Any, dims: Any) -> UniformRoll | None:
    if type(shifts) is int and type(dims) is int:
        return UniformRoll((shifts,), (dims,), False)
    try:
        listed = None if dims is None else parse_ints(dims, "dims")
        return UniformRoll(parse_ints(shifts, "shifts"), listed, False)
    except (TypeError, ValueError):
        return None


def choose(input: Tensor, inside_operator: bool = False, shifts: Tensor | None = None) -> Way:
    """Return the way to roll `input`, by the modes, transforms and tracers that are on."""
    if not inside_operator and is_dynamo_compiling():
        return as_operator
    intercepted = (type(input) is not Tensor and intercepts(input)) or (
        shifts is not None and intercepts(shifts)
    )
    if intercepted and (_is_dtensor(input) or _is_dtensor(shifts)):
        sharded: Way = disable(_sharded)  # after a graph break, Dynamo would compile its frames
        return sharded
    has_mode, captured = front.dispatch_modes(), _context.is_tracing() or front.is_pre_dispatch()
    if (has_mode or captured or inside_operator) and _context.is_exporting_to_onnx():
        return by_copy.for_onnx
    if captured and not inside_operator:
        return as_operator
    transformed = front.functorch_is_active()
    if front.is_legacy_batched(input) or front.is_functional(input):
        return by_copy.with_builtins
    if transformed and by_copy.is_functionalizing():
        return by_copy.with_builtins
    if has_mode or (intercepted and is_fake(input)):
        return by_copy.with_opaque_operator
    if intercepted or _context.added_keys() & ~_HANDLED:
        return by_copy.with_builtins
    if front.is_fx_tracing():
        fx.check_is_not_state(input)
    if transformed and _is_batched_view(input) and may_have_tangent(input):
        # Its tangent may be shared by the samples, and PyTorch lets only a fresh tensor's tangent
        # be copied into such a one.
        return by_copy.with_builtins
    if not (input.is_cpu or _library.has_kernels(input.device)):
        if input.device.type in no_kernel.RECORDING_DEVICES:
            return by_copy.with_builtins
        no_kernel.warn_once(input.device)  # the ways below then move it in pieces
    return _recorded_first if transformed or may_have_tangent(input) else _moved


def by_choice(input: Tensor, roll: Roll) -> None:
    """Roll in whichever way is right now."""
    is_auto = isinstance(roll, UniformRoll) and not roll.reversal
    if not (is_auto and took_fast_path(input, roll.shifts, roll.dims)):  # type: ignore[union-attr]
        choose(input, False, roll.tensor)(input, roll)


def rolled(grad: Tensor, roll: Roll) -> Tensor:
    """Return a rolled copy. A gradient may be expanded, or be shared with another branch."""
    is_large = grad.numel() > _MOST_CLONED and front.CAN_GO_BELOW and not grad.requires_grad
    if is_large and isinstance(roll, UniformRoll) and not roll.reversal and choose(grad) is _moved:
        return roll.rolled_in_one_pass(grad)
    by_choice(copy := grad.clone(), roll)
    return copy


def as_operator(input: Tensor, roll: Roll) -> None:
    """Let the graph that is being captured hold the whole call. Its kernel chooses again."""
    roll.call_operator(input)


_moved: Way = partial(move_then_record_, rolled)  # type: ignore[assignment]
_recorded_first: Way = partial(record_then_move_, by_copy.rolled)


def _sharded(input: Tensor, roll: Roll) -> None:
    from .._sharded.roll import ShardedRoll

    if not isinstance(roll, UniformRoll):
        raise NotImplementedError("roll_each_ does not take DTensors. Call it on local tensors.")
    roll, reversal = roll.fitted_to(input), roll.reversal
    sharded = ShardedRoll(input, roll.shifts, roll.dims or ())

    def roll_local(local: Tensor, shifts: Any, dims: Any) -> None:
        by_choice(local, UniformRoll(shifts, dims, reversal))

    move_then_record_(_rolled_shards, input, roll, partial(sharded.run, roll_local))


def _rolled_shards(grad: Tensor, roll: Roll) -> Tensor:
    """A gradient may arrive in placements that the roll of its tensor never had."""
    from .._sharded.roll import roll_through_replica

    try:
        by_choice(grad := grad.clone(), roll)
    except NotImplementedError:  # raised on every rank, before any message
        roll_through_replica(lambda whole: by_choice(whole, roll), grad)
    return grad


def _is_batched_view(tensor: Tensor) -> bool:
    return _context.base_of(tensor) is not None and debug_unwrap(tensor).dim() > tensor.dim()


def _is_dtensor(tensor: object) -> bool:
    # If there is a DTensor, its module has been imported.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
