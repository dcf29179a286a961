"""The public functions. Each picks the route that suits its caller and its input."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import handle_torch_function, has_torch_function, has_torch_function_unary

from . import _arguments, _by_copy, _kernels, _library, _torch_private, _tracing
from ._arguments import is_reversal, parse_ints
from ._torch_private import forward_ad_is_active, functorch_is_active, in_dispatch_mode, is_tracing

if TYPE_CHECKING:
    import numpy as np

Array = TypeVar("Array", bound="Tensor | np.ndarray")
IntOrInts = SupportsIndex | Sequence[SupportsIndex]

_ops = torch.ops.torch_roll_inplace
_move_bytes = _torch_private.without_python_overhead(_ops._roll_eagerly.default)
_HAS_CUDA = _library.WHY_NO_CUDA is None


def roll_(
    input: Array, shifts: IntOrInts, dims: IntOrInts | None = None, *, algorithm: str = "auto"
) -> Array:
    """Roll `input` in place, as `torch.roll` would roll a copy, and return it.

    Args:
        input: a tensor, a DTensor or a writable NumPy array, with any non-overlapping strides.
        shifts: how many places elements move toward higher indices, wrapping round.
        dims: the dim of each shift. Without it, one shift rolls the flattened tensor and one
            shift per dimension rolls every dimension.
        algorithm: ``"auto"`` for the fastest way, or ``"reversal"`` for the 2^n+1 reversal
            algorithm, which uses no scratch memory at all.
    """
    if not is_compiling() and _is_unobserved(input):
        _move_bytes(
            input,
            parse_ints(shifts, "shifts"),
            None if dims is None else parse_ints(dims, "dims"),
            is_reversal(algorithm),
        )
        _torch_private.increment_version(input)  # type: ignore[arg-type]
        return input
    listed = list(shifts) if isinstance(shifts, (tuple, list)) else [shifts]
    operands = (input, *listed)
    if not is_compiling() and has_torch_function(operands):
        return _overridden(roll_, operands, input, shifts, dims, algorithm=algorithm)

    dim_list = () if dims is None else parse_ints(dims, "dims")
    is_reversal(algorithm)
    if not isinstance(input, Tensor):
        _numpy_module(input).roll_(input, parse_ints(shifts, "shifts"), dim_list, algorithm)
    elif torch.jit.is_tracing() and any(isinstance(shift, Tensor) for shift in listed):
        _tracing.roll_(input, listed, dim_list, algorithm)
    else:
        _call("roll_", input, parse_ints(shifts, "shifts"), dim_list, algorithm=algorithm)
    return input


def fftshift_(input: Array, dim: IntOrInts | None = None) -> Array:
    """Do `torch.fft.fftshift` in place, along `dim` or along every dim, and return `input`."""
    if not is_compiling() and has_torch_function_unary(input):
        return _overridden(fftshift_, (input,), input, dim)
    return _roll_by_half("fftshift_", 1, input, dim)


def ifftshift_(input: Array, dim: IntOrInts | None = None) -> Array:
    """Do `torch.fft.ifftshift` in place, along `dim` or along every dim, and return `input`."""
    if not is_compiling() and has_torch_function_unary(input):
        return _overridden(ifftshift_, (input,), input, dim)
    return _roll_by_half("ifftshift_", -1, input, dim)


def roll_each_(input: Tensor, shifts: Tensor, dim: SupportsIndex) -> Tensor:
    """Roll each 1-D slice of `input` along `dim` by its own amount, in place, and return `input`.

    Args:
        input: a tensor with any non-overlapping strides.
        shifts: an integer tensor on the same device that broadcasts to the shape of `input`
            without `dim`. For audio of shape (B, C, T) and ``dim=-1``, (B, 1) shifts each example.
        dim: the dim to roll along.
    """
    if not is_compiling() and has_torch_function((input, shifts)):
        return _overridden(roll_each_, (input, shifts), input, shifts, dim)
    for name, value in (("input", input), ("shifts", shifts)):
        if not isinstance(value, Tensor):
            raise TypeError(f"{name} must be a Tensor, not {type(value).__name__}")
    _call("roll_each_", input, shifts, _arguments.parse_int(dim, "dim"))
    return input


def _is_unobserved(input: Any) -> bool:
    """Whether nothing records or intercepts this call, so that it can go straight to the kernel."""
    return (
        type(input) is Tensor
        and (input.is_cpu or (_HAS_CUDA and input.is_cuda))
        and not (
            input.requires_grad
            or input.is_nested
            or (input.is_inference() and not torch.is_inference_mode_enabled())
            or has_torch_function_unary(input)
            or in_dispatch_mode()
            or is_tracing()
            or functorch_is_active()
            or forward_ad_is_active()
        )
    )


def _overridden(
    function: Any, operands: Sequence[Any], input: Array, *args: Any, **kwargs: Any
) -> Array:
    result: Array = handle_torch_function(function, operands, input, *args, **kwargs)
    return result


def _call(name: str, input: Tensor, *args: Any, **kwargs: Any) -> None:
    if not is_compiling():
        _arguments.check_layout(input)
        # DTensor and the tracing ONNX exporter would take the operator for one of their own.
        if _kernels.is_dtensor(input) or _by_copy.exporting_to_onnx():
            getattr(_kernels, name)(input, *args, **kwargs)
            return
    getattr(_ops, name).default(input, *args, **kwargs)


def _roll_by_half(name: str, direction: int, input: Array, dim: IntOrInts | None) -> Array:
    dims = None if dim is None else parse_ints(dim, "dim")
    if isinstance(input, Tensor):
        _call(name, input, dims)
    else:
        module = _numpy_module(input)
        shifts, dims = _arguments.half_shifts(input.shape, dims, direction)
        module.roll_(input, shifts or [0], dims, "auto")
    return input


def _numpy_module(input: object) -> Any:
    # If there is an array, NumPy has been imported.
    numpy = sys.modules.get("numpy")
    if numpy is None or not isinstance(input, numpy.ndarray):
        raise TypeError(f"input must be a Tensor or a NumPy array, not {type(input).__name__}")
    from . import _numpy

    return _numpy
