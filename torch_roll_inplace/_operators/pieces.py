"""Rolls in place with built-in ops, a bounded piece at a time, for devices with no kernel.

A tensor is halved along dims that are not rolled until a piece is small enough to go through a
copy. Where that cannot be done, the paper's 2^n+1 reversals need only swap small pieces:

    a b c d e | f g   ->   g f | e d c b a   ->   f g | a b c d e
                 reverse the whole      reverse each block

`rolls.py` calls this once the arguments have been checked.
"""

import contextlib
import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from .._arguments import Ints
from .._library import moves
from . import builtin

# At most four temporaries of this size exist at once.
PIECE_BYTES = 8 << 20

_INTEGERS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
_INDEX_BYTES = 16  # `gathered_each` needs this much for each element.


def roll_(input: Tensor, shifts: Ints, dims: Ints | None) -> None:
    if input.numel() < 2:
        return
    with _bits_of(input, input.nbytes <= PIECE_BYTES) as x:
        if dims is None and x.is_contiguous():
            _roll_(x.view(-1), {0: shifts[0]})
        elif dims is None:
            _roll_flat_(x, shifts[0], x.dim() - 1)
        else:
            pairs = list(zip(shifts, dims, strict=True))
            _roll_(x, {dim: sum(shift for shift, d in pairs if d == dim) for dim in dims})


def roll_each_(input: Tensor, shifts: Tensor, dim: int, negate: bool) -> None:
    if input.numel() > 1:
        shifts = shifts[(None,) * (input.dim() - 1 - shifts.dim())].unsqueeze(dim)
        with _bits_of(input, _lines_fit(input, shifts, dim)) as x:
            _roll_each_(x, shifts, dim, negate)


def _roll_(x: Tensor, shifts: dict[int, int]) -> None:
    shifts = {d: shift % x.size(d) for d, shift in shifts.items() if shift % x.size(d)}
    if not shifts:
        return
    if x.nbytes <= PIECE_BYTES:
        rolled = x
        for dim, shift in shifts.items():  # One call of torch.roll would keep a copy for each dim.
            rolled = rolled.roll(shift, dim)
        _write(x, rolled)
    elif (outer := _outermost(x)) not in shifts:
        for half in x.chunk(2, outer):
            _roll_(half, shifts)
    else:
        _reverse_(x, list(shifts))
        sides = [(slice(shifts[d]), slice(shifts[d], None)) for d in shifts]
        for block in itertools.product(*sides):
            index = dict(zip(shifts, block, strict=True))
            _reverse_(x[tuple(index.get(d, slice(None)) for d in range(x.dim()))], list(shifts))


def _reverse_(x: Tensor, dims: list[int]) -> None:
    if x.nbytes <= PIECE_BYTES:
        _write(x, x.flip(dims))
    elif (outer := _outermost(x)) not in dims:
        for half in x.chunk(2, outer):
            _reverse_(half, dims)
    else:
        size = x.size(outer)
        low, middle, high = x.split([size // 2, size % 2, size // 2], outer)
        _swap_reversed_(low, high, dims)
        _reverse_(middle, dims)


def _swap_reversed_(a: Tensor, b: Tensor, dims: list[int]) -> None:
    if a.nbytes <= PIECE_BYTES:
        reversed_a = a.flip(dims)
        _write(a, b.flip(dims))
        _write(b, reversed_a)
        return
    outer = _outermost(a)
    sizes = [a.size(outer) // 2, (a.size(outer) + 1) // 2]
    order = -1 if outer in dims else 1
    for pair in zip(a.split(sizes, outer), b.split(sizes[::order], outer)[::order], strict=True):
        _swap_reversed_(*pair, dims)


def _roll_flat_(x: Tensor, shift: int, last: int) -> None:
    """Roll the dims up to `last` as one. As in addition, what wraps round carries a one."""
    if last >= 0 and x.numel() > 0:
        carry, digit = divmod(shift, x.size(last))
        _roll_(x, {last: digit})
        wrapped, others = x.tensor_split([digit], last)
        _roll_flat_(wrapped, carry + 1, last - 1)
        _roll_flat_(others, carry, last - 1)


def _roll_each_(x: Tensor, shifts: Tensor, dim: int, negate: bool) -> None:
    """Roll each line of `x`, by `shifts` that have as many dims as `x` has."""
    if _lines_fit(x, shifts, dim):
        _write(x, builtin.gathered_each(x, shifts.squeeze(dim), dim, negate))
    elif shifts.numel() == 1:
        shift = int(shifts.item())  # Reading the shift waits for the device.
        _roll_(x, {dim: -shift if negate else shift})
    else:
        outer = max((d for d in range(x.dim()) if shifts.size(d) > 1), key=x.stride)
        for halves in zip(x.chunk(2, outer), shifts.chunk(2, outer), strict=True):
            _roll_each_(*halves, dim, negate)


def _lines_fit(x: Tensor, shifts: Tensor, dim: int) -> bool:
    return x.nbytes + _INDEX_BYTES * shifts.numel() * x.size(dim) <= 2 * PIECE_BYTES


def _outermost(x: Tensor) -> int:
    return max((d for d in range(x.dim()) if x.size(d) > 1), key=x.stride)


def _write(piece: Tensor, values: Tensor) -> None:
    # The move is counted first, since Ctrl-C can come just after the copy. The copy itself cannot
    # run out of memory.
    moves.counters[piece.is_cuda].value += 1
    piece.copy_(values)


@contextlib.contextmanager
def _bits_of(input: Tensor, is_one_piece: bool) -> Iterator[Tensor]:
    """Yield the same memory, unknown to autograd, in a dtype that every op takes."""
    if not is_one_piece:  # If the device is short of memory, this raises before any byte moves.
        input.new_empty(4 * PIECE_BYTES, dtype=torch.uint8)
    x = input.data.conj() if input.is_conj() else input.data
    counter = moves.counters[input.is_cuda]
    count = counter.value
    try:
        yield x if x.is_neg() else x.view(_INTEGERS.get(x.itemsize, x.dtype))
    except BaseException as error:
        if counter.value == count:
            raise
        if not isinstance(error, RuntimeError):  # An error such as Ctrl-C keeps its type.
            vars(error).setdefault("__notes__", []).append("The tensor may be partly rolled.")
            raise
        # We do not raise the device's own error, since callers catch that in order to try again.
        raise RuntimeError("a roll failed part way, and left the tensor partly rolled") from error
