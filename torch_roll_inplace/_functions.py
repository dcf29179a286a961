"""The public functions, which parse their arguments. Pickled fx graphs name this module."""

from collections.abc import Sequence
from typing import Any, SupportsIndex, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor
from torch.fx import Proxy
from torch.overrides import handle_torch_function, has_torch_function, has_torch_function_unary

from . import _numpy, _shutdown
from ._arguments import is_reversal, parse_int, parse_ints
from ._context import is_compiling
from ._export import fx
from ._operators import calls
from ._operators.choose import as_operator, choose_strategy, rolled
from ._operators.ordinary import try_roll_
from ._operators.rolls import UniformRoll

Array = TypeVar("Array", bound="Tensor | np.ndarray")
IntOrInts = SupportsIndex | Sequence[SupportsIndex] | np.ndarray


def roll_(
    input: Array,
    shifts: IntOrInts | None = None,
    dims: IntOrInts | None = None,
    *,
    algorithm: str = "auto",
    shift: IntOrInts | None = None,
    axis: IntOrInts | None = None,
) -> Array:
    """Roll `input` in place, as `torch.roll` would roll a copy, and return it.

    Args:
        input: a tensor, a DTensor or a writable NumPy array, with any non-overlapping strides.
        shifts: how many places elements move toward higher indices, wrapping round.
        dims: the dim of each shift. Without it, one shift rolls the flattened tensor and one
            shift per dimension rolls every dimension.
        algorithm: ``"auto"`` for the fastest kernel, or ``"reversal"`` for the 2^n+1 reversal
            algorithm, which uses no scratch memory at all.
        shift: NumPy's name for `shifts`. One of the two is required.
        axis: NumPy's name for `dims`.

    Example:
        >>> x = torch.tensor([[1, 2, 3], [4, 5, 6]])
        >>> x.roll_(1, dims=1).tolist()
        [[3, 1, 2], [6, 4, 5]]
    """
    if _shutdown.exiting_thread is not None:
        _shutdown.block_unless_exiting_thread()
    if shift is not None:
        shifts = _only_one(shifts=shifts, shift=shift)
    if axis is not None:
        dims = _only_one(dims=dims, axis=axis)
    if algorithm == "auto" and try_roll_(input, shifts, dims, rolled):
        return input
    operands = (input, *shifts) if isinstance(shifts, (tuple, list)) else (input, shifts)
    if has_torch_function(operands) and (isinstance(input, Proxy) or not is_compiling()):
        return _overridden(roll_, operands, input, shifts, dims, algorithm=algorithm)
    reversal = is_reversal(algorithm)
    if not isinstance(input, Tensor):
        _numpy.roll_(input, shifts, dims, reversal)
        return input
    shift_list = parse_ints(shifts, "shifts", True)
    dim_list = None if dims is None else parse_ints(dims, "dims")
    strategy = choose_strategy(input)
    if strategy is as_operator:
        calls.capture_roll_(input, shift_list, dim_list or (), algorithm)
    else:
        strategy(input, UniformRoll(shift_list, dim_list, reversal))
    return input


def fftshift_(
    input: Array,
    dim: IntOrInts | None = None,
    *,
    axes: IntOrInts | None = None,
    axis: IntOrInts | None = None,
) -> Array:
    """Do `torch.fft.fftshift` in place, along `dim` or along every dim, and return `input`.

    Example:
        >>> fftshift_(torch.tensor([0, 1, 2, -2, -1]))
        tensor([-2, -1,  0,  1,  2])
    """
    return _roll_by_half(fftshift_, 1, input, dim, axes, axis)


def ifftshift_(
    input: Array,
    dim: IntOrInts | None = None,
    *,
    axes: IntOrInts | None = None,
    axis: IntOrInts | None = None,
) -> Array:
    """Do `torch.fft.ifftshift` in place, along `dim` or along every dim, and return `input`.

    Example:
        >>> ifftshift_(torch.tensor([-2, -1, 0, 1, 2]))
        tensor([ 0,  1,  2, -2, -1])
    """
    return _roll_by_half(ifftshift_, -1, input, dim, axes, axis)


def roll_each_(
    input: Array,
    shifts: Tensor | ArrayLike,
    dim: SupportsIndex | None = None,
    *,
    axis: SupportsIndex | None = None,
) -> Array:
    """Roll each 1-D slice of `input` along `dim` by its own amount, in place, and return `input`.

    Args:
        input: a tensor or a writable NumPy array, with any non-overlapping strides.
        shifts: integers, with one dim for each dim of `input` that is not rolled. A dim of size 1
            broadcasts, and so does a 0-d tensor. For audio of shape (B, C, T) and ``dim=-1``,
            (B, 1) shifts each example. A tensor needs a tensor on its own device. An array also
            takes an array or a list.
        dim: the dim to roll along.
        axis: NumPy's name for `dim`. One of the two is required.

    Example:
        >>> x = torch.tensor([[1, 2, 3], [4, 5, 6]])
        >>> roll_each_(x, torch.tensor([1, -1]), dim=1).tolist()
        [[3, 1, 2], [5, 6, 4]]
    """
    if _shutdown.exiting_thread is not None:
        _shutdown.block_unless_exiting_thread()
    if dim is None or axis is not None:
        dim = _only_one(dim=dim, axis=axis)
    if has_torch_function((input, shifts)) and not is_compiling():
        return _overridden(roll_each_, (input, shifts), input, shifts, dim)
    if not isinstance(input, Tensor):
        _numpy.roll_each_(input, shifts, parse_int(dim, "dim"))
    elif isinstance(shifts, Tensor):
        calls.roll_each_(input, shifts, parse_int(dim, "dim"), inside_operator=False)
    else:
        raise TypeError(f"shifts must be a Tensor, not {type(shifts).__name__}")
    return input


def _roll_by_half(
    function: Any, direction: int, input: Array, dim: Any, axes: Any, axis: Any
) -> Array:
    if _shutdown.exiting_thread is not None:
        _shutdown.block_unless_exiting_thread()
    if axes is not None or axis is not None:
        dim = _only_one(dim=dim, axes=axes, axis=axis)
    if has_torch_function_unary(input) and not is_compiling():
        return _overridden(function, (input,), input, dim)
    if isinstance(input, Tensor):
        dims = None if dim is None else parse_ints(dim, "dim")
        calls.roll_by_half_(direction, input, dims, inside_operator=False)
    else:
        _numpy.roll_by_half_(input, dim, direction)
    return input


def _only_one(**spellings: Any) -> Any:
    given = [value for value in spellings.values() if value is not None]
    if len(given) != 1:
        raise TypeError(f"pass exactly one of {' and '.join(spellings)}")
    return given[0]


def _overridden(
    function: Any, operands: Sequence[Any], input: Array, *args: Any, **kwargs: Any
) -> Array:
    for operand in operands:
        if isinstance(operand, Proxy):
            recorded: Array = fx.record(function, operand.tracer, input, *args, **kwargs)
            return recorded
    result: Array = handle_torch_function(function, operands, input, *args, **kwargs)
    return result
