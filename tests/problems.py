"""Seeded random problems, sized to fall on both sides of every threshold in csrc/cpu."""

import math

import torch
from helpers import DTYPES, as_bytes, num_threads, random_bits
from hypothesis import strategies as st

import torch_roll_inplace as tri

# Bytes: vectors, masks, the reversal cut-off, items, strips, lines, halos and worker grains.
THRESHOLDS = [2, 16, 32, 64, 128, 256, 512, 1024, 4096, 8192, 16384, 32768, 131072, 360448]
MAX_BYTES = 3 << 20


@st.composite
def layouts(draw):
    """A dtype, the shape of a base tensor, and a function that takes a view of it."""
    dtype = draw(st.sampled_from(DTYPES))
    shape = []
    for _ in range(draw(st.integers(1, 5))):
        inner_bytes = math.prod(shape) * dtype.itemsize
        near_threshold = draw(st.sampled_from(THRESHOLDS)) // inner_bytes + draw(st.integers(-1, 1))
        size = draw(st.sampled_from([near_threshold, 3 * near_threshold]) | st.integers(1, 70))
        shape.insert(0, max(1, min(size, MAX_BYTES // inner_bytes)))
    slices = [slice(None)] * len(shape)
    if draw(st.booleans()):
        slices = [
            slice(draw(st.integers(0, min(2, size - 1))), None, draw(st.sampled_from([1, 1, 2, 3])))
            for size in shape
        ]
    order = draw(st.permutations(range(len(shape))))
    return dtype, shape, lambda x: x[tuple(slices)].permute(order)


def shifts_for(size):
    near = st.tuples(st.sampled_from([0, size // 2, size // 3]), st.integers(-3, 3)).map(sum)
    return near | st.integers(0, size) | st.integers(-(2**62), 2**62)


def numbered(shape, device):
    return torch.arange(math.prod(shape), dtype=torch.int32, device=device).view(shape)


def check(layout, threads, device, in_place, reference):
    """`reference` moves element numbers, which spares it from supporting every dtype."""
    dtype, shape, view = layout
    base = random_bits(shape, dtype, device)
    sources = numbered(shape, device)
    view(sources).copy_(reference(view(sources)))
    expected = as_bytes(base.flatten()).index_select(0, sources.flatten())
    with num_threads(threads):
        in_place(view(base))
    assert torch.equal(as_bytes(base.flatten()), expected)


def check_roll(layout, threads, device, data, algorithm="auto"):
    shape = layout[2](torch.empty(layout[1], device="meta")).shape
    dims = data.draw(st.lists(st.integers(-len(shape), len(shape) - 1), max_size=6))
    shifts = [data.draw(shifts_for(size)) for size in [shape[d] for d in dims] or [shape.numel()]]
    check(
        layout,
        threads,
        device,
        lambda x: x.roll_(shifts, dims, algorithm=algorithm),
        lambda x: x.roll(shifts, dims),
    )


def check_roll_each(layout, threads, device, data):
    shape = list(layout[2](torch.empty(layout[1], device="meta")).shape)
    dim = data.draw(st.integers(0, len(shape) - 1))
    size = shape.pop(dim)
    lines = [data.draw(st.sampled_from([1, n])) for n in shape]
    lines = data.draw(st.sampled_from([lines, lines, lines, []]))
    shifts = torch.randint(-2 * size, 2 * size, lines, device=device)

    def gathered(x):
        x = x.movedim(dim, -1)
        index = (torch.arange(size, device=device) - shifts[..., None]) % size
        return x.gather(-1, index.expand_as(x)).movedim(-1, dim)

    check(layout, threads, device, lambda x: tri.roll_each_(x, shifts, dim), gathered)
