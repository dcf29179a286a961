"""The way for devices with no kernel, on the CPU and with a tiny bound."""

import itertools
import math

import pytest
import torch
from helpers import peak_bytes, refused
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import check_roll, check_roll_each, layouts
from programs import assert_same_steps, every_program, twin_of

import torch_roll_inplace as tri
from torch_roll_inplace._operators import no_kernel, pieces
from torch_roll_inplace._operators.registration import kernel_of
from torch_roll_inplace._operators.rolls import LineRoll, UniformRoll

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*Overriding a previously registered kernel")


def roll_one_dim(x, shift, dim):
    no_kernel.move(x, UniformRoll([shift], [dim], False))


@pytest.fixture(autouse=True)
def _cpu_without_kernels(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 32)
    with torch.library._scoped_library("torch_roll_inplace", "IMPL") as library:
        for kind, suffix in ((UniformRoll, ""), (LineRoll, "_each")):
            library.impl(f"_roll{suffix}_eagerly", kernel_of(no_kernel.move, kind), "CPU")
        library.impl("_roll_one_dim", roll_one_dim, "CPU")
        yield


@pytest.mark.parametrize("check", [check_roll, check_roll_each])
@settings(max_examples=250)
@given(layout=layouts(), count=st.sampled_from([1, 3, 20, 100]), data=st.data())
def test_property_tests_inputs(check, layout, count, data):
    dtype, shape, _ = layout
    pieces.PIECE_BYTES = max(math.prod(shape) // count, 1) * dtype.itemsize
    check(layout, 1, "cpu", data)


@every_program
def test_values_and_gradients(program):
    assert_same_steps(program(), twin_of(program))


@pytest.mark.parametrize(
    "view", [torch.conj, lambda z: z.conj().imag, lambda z: z.t()], ids=["conj", "neg", "t"]
)
def test_lazy_views_under_vmap(view):
    x = view(torch.randn(7, 9, dtype=torch.complex64))
    expected = x.roll(2, 1)
    assert torch.equal(torch.vmap(lambda row: row.roll_(2, 0))(x), expected)


def test_largest_unsigned_shifts():
    values, x = [2**64 - 1, 2**63, 5], torch.arange(21).view(3, 7)
    expected = torch.stack([row.roll(shift % 7) for row, shift in zip(x, values, strict=True)])
    pieces.PIECE_BYTES = 1 << 20
    assert torch.equal(tri.roll_each_(x, torch.tensor(values, dtype=torch.uint64), 1), expected)


def test_version_moves_once():
    x = torch.randn(9, 11)
    assert tri.roll_each_(x.roll_((1, 2)), torch.arange(9), 1)._version == 2


def test_errors():
    x = torch.randn(9, 11)
    with refused(x, IndexError, "out of range"):
        x.roll_((1, 1), (0, 2))
    with refused(x, RuntimeError, "single memory location"):
        x.unfold(1, 4, 2).roll_(1, 1)
    with refused(x, RuntimeError, "must broadcast"):
        tri.roll_each_(x, torch.arange(8), 1)
    with refused(x, RuntimeError, "leaf Variable"):
        x.requires_grad_().roll_(1)
    x.untyped_storage().resize_(0)
    with pytest.raises(RuntimeError, match="its storage has 0"):
        x.detach().roll_(1)


@pytest.mark.parametrize(
    "roll", [lambda x: x.roll_(2, 1), lambda x: tri.roll_each_(x, torch.arange(4), 1)]
)
def test_running_out_of_memory(roll, monkeypatch):
    def fails_on_call(number, name):
        method, calls = getattr(torch.Tensor, name), itertools.count(1)

        def failing(*args, **kwargs):
            if next(calls) == number:
                raise torch.OutOfMemoryError("out of memory")
            return method(*args, **kwargs)

        monkeypatch.setattr(torch.Tensor, name, failing)

    x = torch.randn(4, 3)
    before = x.clone()
    fails_on_call(1, "new_empty")
    with pytest.raises(torch.OutOfMemoryError):
        roll(x)
    assert torch.equal(x, before)
    version = x._version
    fails_on_call(2, "copy_")
    with pytest.raises(RuntimeError, match="partly rolled"):
        roll(x)
    assert x._version > version


ROLLS = {
    "batch": lambda x: x.roll_((1, 2), (4, 5)),
    "every dim": tri.fftshift_,
    "flat": lambda x: x.roll_(12345),
    "flat, permuted": lambda x: x.permute(5, 4, 3, 2, 1, 0).roll_(12345),
    "short lines": lambda x: tri.roll_each_(x, SHIFTS, 5),
    "long lines": lambda x: tri.roll_each_(x.view(2, -1), SHIFTS[0, 0, 0, 0, :2], 1),
    "columns": lambda x: tri.roll_each_(x.view(-1, 8), SHIFTS[0, 0, 0, 0], 0),
}
SHIFTS = torch.arange(8**5).view([8] * 5)


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("dtype", [torch.uint8, torch.complex128])
def test_extra_memory_is_bounded(name, dtype):
    x = torch.zeros([8] * 6, dtype=dtype)
    pieces.PIECE_BYTES = x.nbytes // 32
    assert peak_bytes(lambda: ROLLS[name](x)) <= 4 * pieces.PIECE_BYTES
