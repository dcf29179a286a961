"""Sends an ordinary tensor straight to the native operator, for the public functions to try first.

`choose.py` would make the same choice, but asking all of its questions costs as much as a small
roll. A tensor is ordinary if neither it nor the thread has a dispatch key that we do not expect.
On the CPU its storage must be resizable too, or it may lie in a mapped file.
"""

from typing import Any

from torch import Tensor, is_grad_enabled, is_inference_mode_enabled
from torch.compiler import is_dynamo_compiling
from torch.nn import Parameter
from torch.overrides import has_torch_function_unary

from .._arguments import INT64_MAX, plain_ints
from .._context import DEFAULT_KEYS, may_have_tangent, version_of
from .._library import has_kernels, moves
from .._torch_private.dispatch import (
    call_boxed,
    fx_patcher,
    increment_versions,
    key_bits,
    keys_of_tensor,
    keys_of_thread,
)
from . import native
from .in_place import move_then_record_
from .rolls import Rolled, UniformRoll

_ORDINARY_KEYS = frozenset(
    key_bits(device, f"Autocast{device}", *autograd_keys)
    for device in ("CPU", "CUDA")
    for autograd_keys in ((), ("ADInplaceOrView", f"Autograd{device}"))
)


def try_roll_(input: Any, shifts: Any, dims: Any, rolled: Rolled) -> bool:
    """Roll an ordinary tensor by plain ints and return True, or else do nothing and return False.

    Backward makes its rolled copy of the gradient with `rolled`.
    """
    if is_dynamo_compiling() or not _is_ordinary(input):
        return False
    if input.requires_grad and is_grad_enabled():
        roll = _roll_by_plain_ints(shifts, dims)
        if roll is not None:
            move_then_record_(rolled, input, roll)
        return roll is not None
    if version_of(input) is None and not is_inference_mode_enabled():
        return False  # PyTorch has its own error for changing an inference tensor here.
    arguments: tuple[Any, ...]
    if type(shifts) is type(dims) is int and abs(shifts) | abs(dims) <= INT64_MAX:
        arguments = (native.ROLL_ONE_DIM, input, shifts, dims)
    elif (roll := _roll_by_plain_ints(shifts, dims)) is not None:
        arguments = (native.ROLL, input, roll.shifts, roll.dims, False)
    else:
        return False

    counter = moves.counters[input.is_cuda]
    count = counter.value
    try:
        call_boxed(*arguments)
        increment_versions((input,))
    except BaseException:
        if counter.value != count:  # Bytes have moved, so autograd must learn of it.
            increment_versions((input,))
        raise
    return True


def _roll_by_plain_ints(shifts: Any, dims: Any) -> UniformRoll | None:
    shifts, dims = plain_ints(shifts), plain_ints(() if dims is None else dims)
    return None if shifts is None or dims is None else UniformRoll(shifts, dims or None, False)


def _is_ordinary(input: Any) -> bool:
    return (
        (type(input) is Tensor or type(input) is Parameter)
        and keys_of_thread().raw_repr() | DEFAULT_KEYS == DEFAULT_KEYS
        and keys_of_tensor(input).raw_repr() in _ORDINARY_KEYS
        and not (has_torch_function_unary(input) or may_have_tangent(input))
        and (input.untyped_storage().resizable() if input.is_cpu else has_kernels(input.device))
        and fx_patcher() is None
    )
