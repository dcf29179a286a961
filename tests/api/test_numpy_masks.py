"""No array is parted from its mask, whoever else shares the mask."""

import gc

import numpy as np
import pytest
from helpers import need_library, slow

import torch_roll_inplace as tri
from torch_roll_inplace import _library
from torch_roll_inplace._numpy import sharers

ROLLS = {
    "roll_": (lambda a: tri.roll_(a, 1), 1),
    "fftshift_": (tri.fftshift_, 2),
    "ifftshift_": (tri.ifftshift_, -2),
    "roll_each_": (lambda a: tri.roll_each_(a, 3, 0), 3),
}
VALUES, MASK = np.array([10.0, -999, 30, 40, 50]), np.array([0, 1, 0, 0, 0], bool)


@pytest.fixture(params=["numpy", *slow("astropy")])
def masked(request):
    if request.param == "numpy":
        return np.ma.array
    return need_library("astropy.utils.masked").Masked


def assert_holds(array, values):
    np.testing.assert_array_equal(np.ndarray.view(array, np.ndarray), values)
    np.testing.assert_array_equal(array.mask, np.asarray(values) == -999)


@pytest.mark.parametrize("name", ROLLS)
def test_mask_moves_with_the_data(masked, name):
    roll, shift = ROLLS[name]
    array = masked(VALUES.copy(), mask=MASK.copy())
    address = array.mask.ctypes.data
    assert roll(array) is array
    assert_holds(array, np.roll(VALUES, shift))
    assert array.mask.ctypes.data == address


def test_absent_hard_and_structured_masks():
    absent = tri.roll_(np.ma.array(VALUES.copy()), 1)
    assert (absent.mask, absent.tolist()) == (np.ma.nomask, np.roll(VALUES, 1).tolist())
    assert_holds(
        tri.roll_(np.ma.array(VALUES, mask=MASK, hard_mask=True, copy=True), 1), np.roll(VALUES, 1)
    )
    records = np.ma.array([(1, 2.0), (3, 4.0)], mask=[(0, 1), (0, 0)], dtype="i4,f8")
    assert tri.roll_(records, 1).tolist() == [(3, 4.0), (1, None)]


def test_views_share_the_roll(masked):
    array = masked(VALUES.copy(), mask=MASK.copy())
    view = array[1:]
    tri.roll_(view, 1)
    assert_holds(array, [10, 50, -999, 30, 40])
    tri.roll_(array, 1)
    assert_holds(view, [10, 50, -999, 30])


@pytest.mark.parametrize("rolled", [0, 1], ids=["lender", "borrower"])
def test_other_data_with_the_same_mask_keeps_it(masked, rolled):
    lender = masked(VALUES.copy(), mask=MASK.copy())
    pair = [lender, masked(VALUES.copy(), mask=lender.mask)]
    assert np.shares_memory(pair[0].mask, pair[1].mask)
    tri.roll_(pair[rolled], 1)
    assert_holds(pair[rolled], np.roll(VALUES, 1))
    assert_holds(pair[1 - rolled], VALUES)


def test_broadcast_mask(masked):
    array = masked(np.tile(VALUES, (2, 1)), mask=np.broadcast_to(MASK, (2, 5)))
    assert_holds(tri.roll_each_(array, [1, 2], 1), [np.roll(VALUES, 1), np.roll(VALUES, 2)])


def test_refusals_change_nothing(masked):
    array = masked(VALUES.copy(), mask=MASK.copy())
    with pytest.raises(IndexError):
        tri.roll_(array, 1, 1)
    assert_holds(array, VALUES)
    grid = masked(np.tile(VALUES, (2, 1)), mask=np.broadcast_to(MASK, (2, 5)))
    if 0 in grid.mask.strides:  # astropy may have copied it
        with pytest.raises(ValueError, match="mask of its own"):
            tri.roll_(grid[:], 1, 1)
    assert_holds(grid, [VALUES] * 2)


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("given", [lambda land: land[1], lambda land: land[1].view()[::-1][::-1]])
def test_callers_mask_stays_as_it_is(masked, name, given):
    (roll, shift), land = ROLLS[name], np.tile(MASK, (2, 1))
    assert_holds(roll(masked(VALUES.copy(), mask=given(land))), np.roll(VALUES, shift))
    assert_holds(roll(masked(VALUES.copy(), mask=MASK)), np.roll(VALUES, shift))
    assert land.tolist() == [MASK.tolist()] * 2 == [[0, 1, 0, 0, 0]] * 2


@pytest.mark.parametrize("order", "CF")
def test_views_keep_sharing_a_mask_that_was_borrowed(masked, order):
    land = np.tile(MASK, (3, 1)).copy(order)
    grid, stranger = (masked(np.tile(VALUES, (3, 1)), mask=land) for _ in range(2))
    rows, column = list(grid), grid[::-1, 2]
    for shift, row in enumerate(rows):
        tri.roll_(row, shift)
    expected = np.array([np.roll(VALUES, shift) for shift in range(3)])
    assert_holds(grid, expected)
    assert_holds(column, expected[::-1, 2])
    assert_holds(stranger, [VALUES] * 3)
    assert land.tolist() == [MASK.tolist()] * 3


def test_roll_of_a_row_does_not_visit_the_other_rows(masked, monkeypatch):
    grid = masked(np.tile(VALUES, (300, 1)), mask=np.tile(MASK, (300, 1)))
    rows, visits, has_mask = list(grid), [], sharers._has_mask
    tri.roll_(rows[0], 1)
    monkeypatch.setattr(sharers, "_has_mask", lambda a: visits.append(None) or has_mask(a))
    for row in rows[1:]:
        tri.roll_(row, 1)
    assert len(visits) < 2 * len(rows)
    assert_holds(grid, [np.roll(VALUES, 1)] * 300)


@pytest.mark.parametrize("lender", ["row", "column", "grid"])
@pytest.mark.parametrize("take", [lambda a: a._mask, lambda a: a.mask], ids=["itself", "view"])
def test_mask_that_is_borrowed_between_the_rolls_of_rows(masked, lender, take):
    grid = masked(np.tile(VALUES, (3, 1)), mask=np.tile(MASK, (3, 1)))
    views = {"row": grid[1], "column": grid[:, 1], "grid": grid, "first": grid[0], "last": grid[2]}
    tri.roll_(views["first"], 5)
    del views["last"]
    borrowed = take(views[lender])
    before = borrowed.tolist()
    tri.roll_(views["row"], 1)
    assert borrowed.tolist() == before
    assert_holds(grid, [VALUES, np.roll(VALUES, 1), VALUES])


def test_sharers_that_a_frozen_collector_hides(masked):
    lender = masked(VALUES.copy(), mask=MASK.copy())
    borrower = masked(VALUES.copy(), mask=lender.mask)
    alone = masked(VALUES.copy(), mask=MASK.copy())
    gc.freeze()
    try:
        with pytest.raises(ValueError, match=r"gc\.freeze"):
            tri.roll_(lender, 1)
        assert_holds(tri.roll_(alone, 1), np.roll(VALUES, 1))
    finally:
        gc.unfreeze()
    assert_holds(lender, VALUES)
    assert_holds(borrower, VALUES)


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, TimeoutError])
def test_interrupt_once_the_data_has_moved(masked, error, monkeypatch):
    move = _library.roll_array

    def interrupted(part, *arguments):
        move(part, *arguments)
        if part[0] == np.asarray(array.view(np.ndarray)).ctypes.data:
            raise error

    monkeypatch.setattr(_library, "roll_array", interrupted)
    array = masked(VALUES.copy(), mask=MASK.copy())
    with pytest.raises(error):
        tri.roll_(array, 1)
    assert_holds(array, np.roll(VALUES, 1))


@pytest.mark.parametrize("holds_the_mask", [False, True])
def test_arrays_and_their_views_take_no_search_of_the_heap(masked, holds_the_mask, monkeypatch):
    def young_objects(generation=None):
        assert generation == 0
        return objects(generation)

    mask, objects = MASK.copy(), gc.get_objects
    tri.roll_(masked(VALUES.copy(), mask=mask), 5)  # one search finds what is older than this
    monkeypatch.setattr(gc, "get_objects", young_objects)
    monkeypatch.setattr(gc, "get_referrers", None)
    gc.disable()
    try:
        tri.roll_(masked(VALUES.copy(), mask=mask), 5)
        for _ in range(3):
            grid = masked(np.tile(VALUES, (3, 1)), mask=np.tile(MASK, (3, 1)))
            mask = grid.mask if holds_the_mask else None
            rows = [tri.roll_(row, shift) for shift, row in enumerate(grid)]
            tri.roll_(grid, 1, 1)
            assert_holds(grid, [np.roll(VALUES, shift + 1) for shift in range(3)])
            assert_holds(rows[2], np.roll(VALUES, 3))
    finally:
        gc.enable()


def freeze_and_thaw():
    gc.freeze()
    gc.unfreeze()


AGEING = [lambda: None, lambda: gc.collect(0), lambda: gc.collect(1), freeze_and_thaw]


@pytest.mark.parametrize("age", AGEING)
def test_borrower_that_takes_the_place_of_another_reference(masked, age):
    other = MASK.copy()
    lender = masked(VALUES.copy(), mask=other)
    tri.roll_(lender, 5)
    other = masked(VALUES.copy(), mask=other)
    age()
    assert_holds(tri.roll_(lender, 1), np.roll(VALUES, 1))
    assert_holds(other, VALUES)
