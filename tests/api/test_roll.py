from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import DTYPES, VIEWS, allocations, as_bytes, num_threads, random_bits, run_python

import torch_roll_inplace as tri

# fmt: off
PAPER_EXAMPLES = [
    ((5,), 2, [4, 5, 1, 2, 3]),
    ((7,), 3, [5, 6, 7, 1, 2, 3, 4]),
    ((2, 3), (1, 2), [[5, 6, 4], [2, 3, 1]]),
    ((5, 7), (2, 3), [[26, 27, 28, 22, 23, 24, 25],
                      [33, 34, 35, 29, 30, 31, 32],
                      [5, 6, 7, 1, 2, 3, 4],
                      [12, 13, 14, 8, 9, 10, 11],
                      [19, 20, 21, 15, 16, 17, 18]]),
]
# fmt: on

SPELLINGS = [
    (2, 1),
    ([2], [1]),
    ((1, -2), (0, 2)),
    (torch.Size([1, 2]), torch.Size([2, 0])),
    (np.int64(3), np.int32(-1)),
    ((np.int8(1), np.uint8(200)), (0, 1)),
    (torch.tensor(2), torch.tensor(1)),
    ([torch.tensor(2), torch.tensor([1], dtype=torch.int8)], [0, 1]),
    ((1, True), (0, 1)),
    (0, 0),
    (-1000003, -3),
    (2**62 + 1, 2),
    ((1, 2, 3), (1, -2, 1)),
    ((2**63 - 1, 2**63 - 1, 2**63 - 1), (2, 2, 2)),
    (17, None),
    (-(2**61), ()),
    ([5], []),
]


@pytest.mark.parametrize(("shape", "shifts", "expected"), PAPER_EXAMPLES)
def test_paper_examples(shape, shifts, expected, algorithm, device):
    x = torch.arange(1, np.prod(shape) + 1, device=device).view(shape)
    assert x.roll_(shifts, algorithm=algorithm).tolist() == expected


@pytest.mark.parametrize(("shifts", "dims"), SPELLINGS, ids=str)
@pytest.mark.parametrize("requires_grad", [False, True])
def test_argument_spellings(shifts, dims, requires_grad, device):
    x = torch.randn(3, 4, 7, device=device, requires_grad=requires_grad).clone()
    expected = torch.roll(x, shifts, dims)
    assert torch.equal(x.roll_(shifts, dims), expected)


def test_lowest_int64_shift_and_its_gradient():
    x = torch.arange(7.0, requires_grad=True)
    y = x.clone().roll_(-(2**63), 0)
    assert torch.equal(y, x.roll(-(2**63) % 7))
    assert torch.equal(torch.autograd.grad(y, x, y)[0], x)


def test_every_entry_point_returns_its_input(device):
    x = torch.randn(4, 6, device=device).t()[1:]
    layout = (x.data_ptr(), x.shape, x.stride())
    expected = x.roll(4, 0).roll(4, 1)
    assert x.roll_((1, 1), (0, 1)) is x
    assert x.roll_(shifts=(1, 1), dims=(0, 1), algorithm="reversal") is x
    assert tri.roll_(input=x, shifts=(1, 1)) is x
    assert torch.ops.torch_roll_inplace.roll_(x, [1, 1], [0, 1]) is x
    assert torch.equal(x, expected)
    assert (x.data_ptr(), x.shape, x.stride()) == layout


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_dtypes_bit_for_bit(dtype, algorithm, device):
    x = random_bits((9, 20, 33), dtype, device)
    expected = as_bytes(x).roll((2, -7), (0, 2))
    assert torch.equal(as_bytes(x.roll_((2, -7), (0, 2), algorithm=algorithm)), expected)


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize(("shifts", "dims"), [((1, -2), (0, -1)), (3, 1), (101, None), (-7, None)])
def test_views_change_only_their_own_elements(view, shifts, dims, algorithm, device):
    base = torch.randn(5, 8, 9, 22, device=device)
    expected = base.clone()
    VIEWS[view](expected).copy_(VIEWS[view](base).roll(shifts, dims))
    VIEWS[view](base).roll_(shifts, dims, algorithm=algorithm)
    assert torch.equal(base, expected)


def test_interleaved_strides_that_do_not_overlap(algorithm, device):
    x = torch.arange(20.0, device=device).as_strided((3, 3), (3, 4))
    expected = x.roll((1, 2), (0, 1))
    assert torch.equal(x.roll_((1, 2), algorithm=algorithm), expected)


@pytest.mark.parametrize("dtype", [torch.int16, torch.int32, torch.int64])
def test_unaligned_memory(dtype, algorithm):
    memory = bytearray(np.random.default_rng(0).bytes(1 + 3000 * dtype.itemsize))
    x = torch.frombuffer(memory, dtype=dtype, offset=1).view(30, 100)
    expected = as_bytes(x).roll((7, 9), (0, 1))
    assert torch.equal(as_bytes(x.roll_((7, 9), algorithm=algorithm)), expected)


@pytest.mark.parametrize(
    ("shape", "shifts", "dims"),
    [((), 3, None), ((0,), 1, 0), ((3, 0), (1, 2), (0, 1)), ((0, 3), 1, None), ((0, 3), 1, 5)],
)
@pytest.mark.parametrize("requires_grad", [False, True])
def test_empty_and_0d(shape, shifts, dims, requires_grad, device):
    x = torch.randn(shape, device=device, requires_grad=requires_grad).clone()
    expected = x.roll(shifts, dims)
    assert torch.equal(x.roll_(shifts, dims), expected)


@pytest.mark.parametrize("row_bytes", [32768, 32769, 131072, 131073])
@pytest.mark.parametrize("rows", [3, 11, 14])
@pytest.mark.parametrize("threads", [2, 5])
def test_long_rows_on_more_threads_than_cycles(row_bytes, rows, threads):
    x = random_bits((rows, row_bytes), torch.uint8)
    expected = x.roll((4, -1001), (0, 1))
    with num_threads(threads):
        assert torch.equal(x.roll_((4, -1001)), expected)


def test_callers_on_several_threads_do_not_share_scratch():
    def rolls_right(x):
        expected = x.roll((200 * 3, 200 * 7), (0, 1))
        for _ in range(200):
            x.roll_((3, 7), (0, 1))
        return torch.equal(x, expected)

    tensors = [torch.arange(rows * 1009).view(rows, 1009) * rows for rows in (11, 13, 97, 101, 103)]
    with ThreadPoolExecutor(len(tensors)) as pool:
        assert all(pool.map(rolls_right, tensors))


def test_many_dims(algorithm, device):
    x = torch.arange(2**18, device=device)
    expected = x.flip(0)  # rolling every bit of an index by one inverts it
    x.view([2] * 18 + [1] * 60).roll_([1] * 78, algorithm=algorithm)
    assert torch.equal(x, expected)


@pytest.mark.slow
@pytest.mark.parametrize("shifts", [(2**31 + 12345,), (40001, 60001)], ids=["flat", "2d"])
def test_more_than_2_to_the_32_elements(shifts, algorithm, device):
    shape = (65537 * 65539,) if len(shifts) == 1 else (65537, 65539)
    x = torch.zeros(shape, dtype=torch.uint8, device=device)
    marks = [torch.linspace(0, size - 1, 250, dtype=torch.float64).long() for size in shape]
    values = torch.arange(1, 251, dtype=torch.uint8, device=device)
    x[tuple(marks)] = values
    x.roll_(shifts, algorithm=algorithm)
    moved = tuple((m + shift) % size for m, shift, size in zip(marks, shifts, shape, strict=True))
    assert torch.equal(x[moved], values)
    x[moved] = 0
    assert x.max() == 0


@pytest.mark.parametrize("lazy", [torch.conj, lambda z: z.conj().imag], ids=["conj", "neg"])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("roll", [tri.roll_, torch.ops.torch_roll_inplace.roll_])
def test_lazily_conjugated_and_negated_views(lazy, mode, roll):
    with mode():
        base = torch.randn(5, 6, dtype=torch.complex64)
        expected = base.clone()
        lazy(expected).copy_(lazy(base).roll(2, 1))
        view = lazy(base)
        with allocations() as sizes:
            roll(view, [2], [1])
    assert torch.equal(base, expected)
    assert sizes == []


def test_copy_on_write_twin_is_untouched(device):
    x = torch.arange(10, device=device)
    twin = torch._lazy_clone(x)
    assert twin.roll_(1).tolist() == [9, *range(9)]
    assert x.tolist() == list(range(10))


@pytest.mark.parametrize("view", VIEWS)
def test_allocates_no_tensor(view, algorithm):
    x = VIEWS[view](torch.randn(5, 8, 9, 22))
    with allocations() as sizes:
        x.roll_((1, 2), (0, 1), algorithm=algorithm).roll_(5, algorithm=algorithm)
        torch.empty(123, dtype=torch.uint8)  # shows that the probe works
    assert sizes == [123]


@pytest.mark.slow
def test_import_leaves_an_existing_method_and_operator_alone():
    run_python(
        "-c",
        """if True:
        import torch
        torch.Tensor.roll_ = native = lambda *args: "native"
        library = torch.library.Library("aten", "FRAGMENT")
        library.define("roll_(Tensor(a!) self, SymInt[1] shifts, int[1] dims=[]) -> Tensor(a!)")
        library.impl("roll_", lambda x, *args: x.fill_(7), "CPU")
        import torch_roll_inplace as tri
        assert torch.Tensor.roll_ is native
        assert torch.ops.aten.roll_(torch.arange(2), [1]).tolist() == [7, 7]
        assert tri.roll_(torch.arange(3), 1).tolist() == [2, 0, 1]
        """,
    )
