import numpy as np
import pytest
import torch
from helpers import need_fork, need_library, num_threads, run_python
from hypothesis import example, given, settings
from hypothesis import strategies as st

import torch_roll_inplace as tri

DTYPES = [
    *("?", "u1", "<f4", ">f8", ">i2", "c16", "longdouble", "M8[ns]", "m8[s]", "S5", "U3", "V7"),
    np.dtype([("id", "u1"), ("position", "f4", (3,))]),
    np.dtype([("id", "u1"), ("flags", "u1", (7,)), ("value", "f8")], align=True),
]
RECORD = np.dtype([("flag", "u1"), ("label", "u1"), ("value", "i4")], align=True)
OVER_AN_INT = np.dtype(("i4", {"names": ["low"], "formats": ["u1"], "itemsize": 4}))
# Each with the bytes that hold its value.
WITH_GAPS = {
    "padding": (RECORD, [0, 1, 4, 5, 6, 7]),
    "some fields": (RECORD[["flag", "value"]], [0, 4, 5, 6, 7]),
    "some packed fields": (np.dtype("i2,i2,i2")[["f2", "f0"]], [0, 1, 4, 5]),
    "nested": (np.dtype([("pair", RECORD[["label"]], (2,)), ("last", "u1")]), [1, 9, 16]),
    "union": (np.dtype({"names": ["a", "b"], "formats": ["i2", "u1"], "offsets": [1, 2]}), [1, 2]),
    "fields over a number": (OVER_AN_INT, [0, 1, 2, 3]),
    "that, nested": (np.dtype([("n", OVER_AN_INT), ("gap", "u1")])[["n"]], [0, 1, 2, 3]),
}


def random_array(shape, dtype):
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    return np.frombuffer(bytearray(np.random.default_rng(0).bytes(size)), dtype).reshape(shape)


def raw(array):
    return array.view(f"V{array.itemsize}")


@settings(max_examples=400)
@given(data=st.data())
def test_equals_numpy_roll(algorithm, data):
    shape = data.draw(st.lists(st.integers(1, 24), min_size=1, max_size=3))
    base = random_array(shape, data.draw(st.sampled_from(DTYPES)))
    slices = tuple(slice(None, None, data.draw(st.sampled_from([1, -1, 2, -3]))) for _ in shape)
    order = data.draw(st.permutations(range(len(shape))))
    dims = data.draw(st.lists(st.integers(-len(shape), len(shape) - 1), max_size=3)) or None
    shifts = [data.draw(st.integers(-9999, 9999)) for _ in dims or [None]]

    expected = raw(base).copy()
    view = expected[slices].transpose(order)
    view[...] = np.roll(view, shifts, dims)
    array = base[slices].transpose(order)
    assert tri.roll_(array, shifts, dims, algorithm=algorithm) is array
    assert base.tobytes() == expected.tobytes()


@pytest.mark.parametrize("name", ["fftshift", "ifftshift"])
@pytest.mark.parametrize("shape", [(4, 6), (5, 7), (0, 3)])
@pytest.mark.parametrize("dim", [None, -1, (0, 1)])
def test_equals_numpy_fftshift(name, shape, dim):
    array = np.asfortranarray(random_array(shape, "i4"))[::-1]
    expected = getattr(np.fft, name)(array, dim)
    assert getattr(tri, f"{name}_")(array, dim) is array
    np.testing.assert_array_equal(array, expected)


def test_0d_and_one_field_of_a_record():
    assert tri.roll_(np.array(5), 1) == 5
    records = np.array([(1, 1.5), (2, 2.5), (3, 3.5)], dtype="u1,f8")
    tri.roll_(records["f1"], 1)
    assert records.tolist() == [(1, 3.5), (2, 1.5), (3, 2.5)]


def test_memmap_changes_the_file(tmp_path):
    original = np.arange(600 * 700, dtype="f4").reshape(600, 700)
    np.save(tmp_path / "grid.npy", original)
    grid = np.load(tmp_path / "grid.npy", mmap_mode="r+")
    assert tri.roll_(grid, (5, 350), (0, 1)) is grid
    grid.flush()
    expected = np.roll(original, (5, 350), (0, 1))
    np.testing.assert_array_equal(np.load(tmp_path / "grid.npy"), expected)


def read_only():
    array = np.arange(4)
    array.flags.writeable = False
    return array


def with_a_mask_of_its_own_kind():
    array = np.arange(4).view(type("Flagged", (np.ndarray,), {}))
    array.mask = array > 2
    return array


def windows():
    return np.lib.stride_tricks.sliding_window_view(np.arange(6), 3, writeable=True)


def overlapping_bytes():
    return np.lib.stride_tricks.as_strided(np.arange(4), (4,), (4,))


@pytest.mark.parametrize(
    ("make", "error", "match"),
    [
        (read_only, ValueError, "read-only"),
        (lambda: np.array([1, "a"], dtype=object), TypeError, "references"),
        (lambda: np.array([(1, "a"), (2, "b")], dtype="i4,O"), TypeError, "references"),
        (with_a_mask_of_its_own_kind, TypeError, "mask of an unknown kind"),
        (windows, RuntimeError, "single memory location"),
        (overlapping_bytes, RuntimeError, "single memory location"),
    ],
)
@pytest.mark.parametrize("roll", [tri.roll_, tri.roll_each_])
def test_refusals(make, error, match, roll):
    array = make()
    with pytest.raises(error, match=match):
        roll(array, 1, 0)
    assert array.tolist() == make().tolist()


def test_bad_dim():
    array = np.arange(3)
    with pytest.raises(IndexError, match="out of range"):
        tri.roll_(array, 1, 1)
    assert array.tolist() == [0, 1, 2]


def spellings(ints):
    scalars = [int, np.int8, np.int64, np.array, bool]
    sequences = [tuple, list, lambda values: np.array(values, int), lambda v: range(len(v))]
    spell = lambda kinds, values: st.builds(lambda f, v: f(v), st.sampled_from(kinds), values)  # noqa: E731
    return spell(scalars, ints) | spell(sequences, st.lists(ints, max_size=3))


ARRAYS = st.lists(st.integers(0, 5), max_size=3).map(lambda shape: random_array(shape, "i4"))
AXES = st.none() | spellings(st.integers(-3, 3))


def assert_as_numpy(ours, theirs, array, *arguments):
    """Where NumPy refuses, we may do more. A refusal of ours changes nothing."""
    before = array.copy()
    try:
        expected = theirs(before, *arguments)
    except (IndexError, TypeError, ValueError):
        try:
            ours(array, *arguments)
        except (IndexError, RuntimeError, TypeError):
            np.testing.assert_array_equal(array, before)
    else:
        np.testing.assert_array_equal(ours(array, *arguments), expected)


@settings(max_examples=1500)
@given(array=ARRAYS, shift=spellings(st.integers(-9, 9)), axis=AXES)
@example(array=np.arange(6).reshape(2, 3), shift=1, axis=())
def test_arguments_that_numpy_roll_takes(array, shift, axis):
    def theirs(array, shift, axis):
        is_one_for_each = axis is None and np.ndim(shift) == 1 and len(shift) == array.ndim > 0
        return np.roll(array, shift, range(array.ndim) if is_one_for_each else axis)

    assert_as_numpy(tri.roll_, theirs, array, shift, axis)


@pytest.mark.parametrize("name", ["fftshift", "ifftshift"])
@settings(max_examples=300)
@given(array=ARRAYS, axes=AXES)
def test_arguments_that_numpy_fftshift_takes(name, array, axes):
    assert_as_numpy(getattr(tri, f"{name}_"), getattr(np.fft, name), array, axes)


@settings(max_examples=200)
@given(data=st.data())
def test_roll_each_equals_a_loop(data):
    shape = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
    base = random_array(shape, data.draw(st.sampled_from(DTYPES)))
    slices = tuple(slice(None, None, data.draw(st.sampled_from([1, -1, 2, -3]))) for _ in shape)
    dim = data.draw(st.integers(-len(shape), len(shape) - 1))
    expected = raw(base).copy()
    lines = np.moveaxis(expected[slices], dim, -1)
    sizes = [data.draw(st.sampled_from([1, n])) for n in lines.shape[:-1]]
    shifts = np.random.default_rng(1).integers(-20, 20, data.draw(st.sampled_from([sizes, []])))
    for index in np.ndindex(lines.shape[:-1]):
        lines[index] = np.roll(lines[index], np.broadcast_to(shifts, lines.shape[:-1])[index])
    spell = data.draw(st.sampled_from([np.asarray, np.ndarray.tolist, lambda s: s.astype(">i2")]))
    array = base[slices]
    assert tri.roll_each_(array, spell(np.asarray(shifts)), dim) is array
    assert base.tobytes() == expected.tobytes()


@pytest.mark.parametrize(
    ("shifts", "error", "match"),
    [
        ([1.0, 2.0], TypeError, "made of ints"),
        ([1, 2, 3], RuntimeError, "must broadcast"),
        (np.ma.array([1, 2], mask=[0, 1]), ValueError, "masked"),
    ],
)
def test_bad_shifts_for_each_row(shifts, error, match):
    array = np.arange(6).reshape(2, 3)
    with pytest.raises(error, match=match):
        tri.roll_each_(array, shifts, 1)
    assert array.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.slow
def test_subclasses_without_a_mask():
    units = need_library("astropy.units")
    records = np.rec.array([(1, True), (2, False)], dtype=[("id", "i4"), ("mask", "?")])
    for array in (np.arange(2.0) * units.m, records):
        expected = np.roll(array, 1)
        assert (tri.roll_(array, 1) == expected).all()


@pytest.mark.parametrize("name", WITH_GAPS)
@pytest.mark.parametrize("roll", [tri.roll_, tri.roll_each_])
@pytest.mark.parametrize("step", [1, -2])
def test_no_byte_outside_the_fields_changes(name, roll, step):
    dtype, covered = WITH_GAPS[name]
    memory = random_array((6, 700, dtype.itemsize), "u1")
    expected = memory.copy()
    expected[::step, :, covered] = np.roll(memory[::step, :, covered], 3, 1)
    roll(np.ndarray((6, 700), dtype, memory)[::step], 3, 1)
    np.testing.assert_array_equal(memory, expected)


def test_numpys_names_for_dims():
    array = np.arange(20).reshape(4, 5)
    for actual, expected in [
        (tri.roll_(array.copy(), 1, axis=1), np.roll(array, 1, axis=1)),
        (tri.roll_(array.copy(), shift=2, axis=1), np.roll(array, shift=2, axis=1)),
        (torch.tensor(array).roll_(shift=3), np.roll(array, shift=3)),
        (tri.fftshift_(array.copy(), axes=(1,)), np.fft.fftshift(array, axes=(1,))),
        (tri.ifftshift_(array.copy(), axis=1), np.fft.ifftshift(array, axes=1)),
        (tri.roll_each_(array.copy(), [2], axis=0), np.roll(array, 2, axis=0)),
        (torch.tensor(array).roll_(1, axis=0), np.roll(array, 1, axis=0)),
    ]:
        np.testing.assert_array_equal(actual, expected)
    with pytest.raises(TypeError, match="exactly one of dims and axis"):
        tri.roll_(array, 1, 0, axis=1)
    with pytest.raises(TypeError, match="exactly one of shifts and shift"):
        tri.roll_(array, 1, shift=1)
    with pytest.raises(TypeError, match="exactly one of dim and axis"):
        tri.roll_each_(array, [1])


@pytest.mark.parametrize("threads", [2, 3])
def test_array_that_is_large_enough_for_threads(threads):
    array = np.arange(3001 * 2300, dtype="f8").reshape(3001, 2300)
    expected = np.roll(array, (7, 1000 + 5), (0, 1))
    with num_threads(threads):
        tri.roll_each_(tri.roll_(array, (7, 1000), (0, 1)), np.full(3001, 5), 1)
    np.testing.assert_array_equal(array, expected)


@pytest.mark.slow
def test_forked_child_of_a_parent_that_has_used_threads():
    need_fork()
    script = """if True:
        import multiprocessing, numpy as np, torch

        def work(size):
            import torch_roll_inplace as tri
            array = np.arange(size * size, dtype="f8").reshape(size, size)
            tri.ifftshift_(tri.fftshift_(tri.roll_each_(tri.roll_(array, 1, 0), [1], 1)))
            return array[1, 1]

        torch.set_num_threads(2)
        torch.ones(1 << 22).mul_(2)
        for imported_first in (False, True):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                assert pool.map_async(work, [512, 2500]).get(60) == [0, 0]
            work(512), work(2500)
        """
    run_python("-c", script, env={"OMP_NUM_THREADS": "2"})


@pytest.mark.parametrize(
    "shift", [np.uint64(2**63 + 2), 2**100 + 1, -(2**70), [2**64, -3]], ids=str
)
@pytest.mark.parametrize("axis", [None, 1])
def test_shift_of_any_size(shift, axis):
    array = np.arange(30).reshape(2, 5, 3)
    total = sum(shift) if isinstance(shift, list) else int(shift)
    expected = np.roll(array, total % 30, axis)
    assert np.array_equal(tri.roll_(array, shift, axis), expected)


@pytest.mark.parametrize("shifts", [[2**100, 1], [2**63 + 1, -1]], ids=str)
def test_each_shift_of_any_size(shifts):
    array = np.arange(14).reshape(2, 7)
    expected = [np.roll(row, shift % 7) for row, shift in zip(array, shifts, strict=True)]
    assert np.array_equal(tri.roll_each_(array, shifts, 1), expected)


@pytest.mark.parametrize("dtype", [bool, float, "m8[ns]", "M8[ns]"])
def test_shifts_that_only_look_like_ints(dtype):
    array = np.arange(6).reshape(2, 3)
    with pytest.raises(TypeError, match="made of ints"):
        tri.roll_each_(array, np.ones(2, int).astype(dtype), 1)
    assert array.tolist() == [[0, 1, 2], [3, 4, 5]]


@pytest.mark.parametrize("error", [ValueError, RuntimeError])
def test_shifts_and_axes_that_do_not_pair_up(error):
    array = np.arange(8).reshape(2, 2, 2)
    with pytest.raises(error, match="must align"):
        tri.roll_(array, (1, 1, 1), (0, 1))
    assert array.ravel().tolist() == list(range(8))
