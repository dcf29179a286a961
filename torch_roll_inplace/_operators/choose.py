"""The one place that decides how a tensor is rolled, for the public functions and the operators.

A strategy is a function that rolls a tensor in place. Which one is right depends on the modes,
transforms and tracers that are on, and on the kind of tensor. docs/architecture.md draws it.
"""

import sys
from functools import partial
from typing import Any

from torch import Tensor
from torch.compiler import disable, is_dynamo_compiling
from torch.func import debug_unwrap

from .. import _context, _library
from .._context import intercepts, is_fake, may_have_tangent
from .._export import fx
from .._torch_private import dispatch
from . import by_copy, no_kernel, ordinary
from .in_place import move_then_record_, record_then_move_
from .rolls import Roll, Strategy, UniformRoll

# A thread may have these dispatch keys while native code moves bytes, since none of them replaces
# a kernel. Any other key gets built-in ops.
_HARMLESS_KEYS = dispatch.key_bits(
    *("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode", "FuncTorchVmapMode"),
    *("VmapMode", "Tracer", "PreDispatch", "PythonDispatcher", "PythonTLSSnapshot"),
)
# Up to this many elements, cloning a gradient and rolling it is quicker than a one-pass copy.
_MOST_CLONED = 1 << 15


def choose_strategy(
    input: Tensor, inside_operator: bool = False, shifts: Tensor | None = None
) -> Strategy:
    """Return the strategy for `input`. Only `roll_each_` has a tensor of `shifts`."""
    if not inside_operator and is_dynamo_compiling():
        return as_operator
    is_intercepted = intercepts(input) or (shifts is not None and intercepts(shifts))
    if is_intercepted and (_is_dtensor(input) or _is_dtensor(shifts)):
        # After a graph break, Dynamo would go on to compile the frames of this strategy.
        sharded: Strategy = disable(_roll_dtensor)
        return sharded

    has_mode = dispatch.dispatch_modes() > 0
    is_captured = _context.is_tracing() or dispatch.is_pre_dispatch()
    if (has_mode or is_captured or inside_operator) and _context.is_exporting_to_onnx():
        return by_copy.for_onnx
    if is_captured and not inside_operator:
        return as_operator

    is_transformed = dispatch.functorch_is_active()
    if dispatch.is_legacy_batched(input) or dispatch.is_functional(input):
        return by_copy.with_builtins
    if is_transformed and by_copy.is_functionalizing():
        return by_copy.with_builtins
    if has_mode or (is_intercepted and is_fake(input)):
        return by_copy.with_opaque_operator
    if is_intercepted or _context.added_keys() & ~_HARMLESS_KEYS:
        return by_copy.with_builtins

    if dispatch.fx_patcher() is not None:
        fx.check_is_not_state(input)
    if is_transformed and _is_batched_view(input) and may_have_tangent(input):
        # The samples may share one tangent. PyTorch copies a batched tangent into a shared one
        # only if it comes from a fresh tensor.
        return by_copy.with_builtins
    if not (input.is_cpu or _library.has_kernels(input.device)):
        if input.device.type in no_kernel.RECORDING_DEVICES:
            return by_copy.with_builtins
        no_kernel.warn_once(input.device)  # The strategies below then move it in pieces.
    return _record_first if is_transformed or may_have_tangent(input) else _move_first


def apply_roll_(input: Tensor, roll: Roll) -> None:
    """Roll `input` in place by the strategy that is right for it now."""
    is_auto = isinstance(roll, UniformRoll) and not roll.reversal
    if not (is_auto and ordinary.try_roll_(input, roll.shifts, roll.dims, rolled)):  # type: ignore[union-attr]
        choose_strategy(input, False, roll.tensor)(input, roll)


def rolled(grad: Tensor, roll: Roll) -> Tensor:
    """Return a rolled copy of a gradient, which may be expanded or shared with another branch."""
    is_large = grad.numel() > _MOST_CLONED and not grad.requires_grad
    is_auto = isinstance(roll, UniformRoll) and not roll.reversal
    if is_large and is_auto and choose_strategy(grad) is _move_first:
        return roll.rolled_in_one_pass(grad)  # type: ignore[union-attr]
    copy = grad.clone()
    apply_roll_(copy, roll)
    return copy


def as_operator(input: Tensor, roll: Roll) -> None:
    """Put the whole call into the graph that is being captured. Its kernel chooses again."""
    roll.call_operator(input)


_move_first: Strategy = partial(move_then_record_, rolled)
_record_first: Strategy = partial(record_then_move_, by_copy.rolled)


def _roll_dtensor(input: Tensor, roll: Roll) -> None:
    from .._sharded.roll import ShardedRoll

    if not isinstance(roll, UniformRoll):
        raise NotImplementedError("roll_each_ does not take DTensors. Call it on local tensors.")
    roll, reversal = roll.fitted_to(input), roll.reversal
    sharded = ShardedRoll(input, roll.shifts, roll.dims or ())

    def roll_local(local: Tensor, shifts: Any, dims: Any) -> None:
        apply_roll_(local, UniformRoll(shifts, dims, reversal))

    move_then_record_(_rolled_dtensor, input, roll, partial(sharded.run, roll_local))


def _rolled_dtensor(grad: Tensor, roll: Roll) -> Tensor:
    """Return a rolled copy of a gradient, whose placements may be ones that we cannot roll."""
    from .._sharded.roll import roll_through_replica

    copy = grad.clone()
    try:
        apply_roll_(copy, roll)
    except NotImplementedError:  # Every rank raises this, before any of them sends a message.
        roll_through_replica(lambda whole: apply_roll_(whole, roll), copy)
    return copy


def _is_batched_view(tensor: Tensor) -> bool:
    return _context.base_of(tensor) is not None and debug_unwrap(tensor).dim() > tensor.dim()


def _is_dtensor(tensor: object) -> bool:
    # Importing DTensor's module is slow, and no DTensor can exist until someone has imported it.
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(tensor, module.DTensor)
