"""The problems that the roll benchmarks run."""

import math
import random
from dataclasses import dataclass, replace

import harness
import torch
from torch import Tensor

ALL = slice(None)


@dataclass(frozen=True)
class Case:
    shape: tuple[int, ...]
    shifts: tuple[int, ...]
    dims: tuple[int, ...]
    dtype: torch.dtype = torch.float32
    index: tuple[slice, ...] = ()
    order: tuple[int, ...] = ()

    def make(self, device: str = "cpu") -> Tensor:
        x = harness.random_tensor(self.shape, self.dtype, device)[self.index]
        return x.permute(self.order) if self.order else x

    def times_larger(self, factor: int) -> "Case":
        return replace(self, shape=(self.shape[0] * factor, *self.shape[1:]))

    def __str__(self) -> str:
        text = f"{str(self.dtype).removeprefix('torch.')} {'x'.join(map(str, self.shape))}"
        if self.index:
            parts = (f"{s.start or ''}:{s.stop or ''}:{s.step or ''}" for s in self.index)
            text += f"[{', '.join(parts)}]"
        if self.order:
            text += f".permute{self.order}"
        return f"{text} by {self.shifts} along {self.dims or 'no dims'}"


TINY = "tiny"
CASES = {
    "swin, one image": Case((1, 56, 56, 96), (-3, -3), (1, 2)),
    "swin": Case((32, 56, 56, 96), (-3, -3), (1, 2)),
    "swin late stage": Case((64, 14, 14, 384), (3, 3), (1, 2), torch.bfloat16),
    "video swin": Case((4, 16, 56, 56, 96), (-4, -3, -3), (1, 2, 3)),
    "feature maps": Case((64, 64, 56, 56), (3, 3), (2, 3)),
    "feature maps, channels-last": Case((32, 56, 56, 96), (-3, -3), (2, 3), order=(0, 3, 1, 2)),
    "planes of 7x7": Case((128, 2048, 7, 7), (3, 3), (2, 3)),
    "planes of 14x14": Case((64, 1024, 14, 14), (3, 3), (2, 3)),
    "planes of 28x28": Case((32, 512, 28, 28), (3, 3), (2, 3)),
    "KV cache": Case((4, 8, 4096, 128), (-1,), (2,), torch.float16),
    "fftshift": Case((4096, 4096), (2048, 2048), (0, 1), torch.complex64),
    "fftshift, odd volume": Case((255, 255, 255), (127, 127, 127), (0, 1, 2)),
    "longitudes": Case((24, 721, 1440), (720,), (2,)),
    "pixel channels": Case((8, 1080, 1920, 3), (1,), (3,), torch.uint8),
    "video frames": Case((16, 1080, 1920, 3), (101, -57), (1, 2), torch.uint8),
    "grid, gcd 1": Case((8191, 8191), (1237, 3001), (0, 1)),
    "flat, small shift": Case((2**26 + 1,), (1,), ()),
    "flat, any shift": Case((2**26 + 1,), (12345679,), ()),
    "short rows": Case((4000000, 5), (2,), (1,)),
    "cropped view": Case((32, 512, 512), (5, 7), (1, 2), index=(ALL, slice(8, -8), slice(8, -8))),
    "stepped view": Case((4096, 8192), (9, 11), (0, 1), index=(ALL, slice(None, None, 2))),
    TINY: Case((8, 8), (1,), (0,)),
}
BETWEEN_OPS = {
    str(case): case
    for case in (
        Case((500000,), (12345,), (0,)),
        Case((2000000,), (12345,), (0,)),
        Case((12, 240, 240), (-1,), (0,)),
        Case((20, 200, 200), (1,), (0,)),
        Case((24000, 48), (900,), (0,)),
        Case((9001, 96), (-600,), (0,)),
        Case((200, 256), (-1,), (0,)),
        Case((1, 28, 28, 96), (-3, -3), (1, 2)),
        Case((1000, 1000), (37, 11), (0, 1)),
        Case((1, 128, 128, 96), (-4, -4), (1, 2)),
        Case((1, 56, 56, 96), (-3, -3), (1, 2)),
        Case((32, 512, 7, 7), (3, 3), (2, 3)),
        Case((16, 256, 14, 14), (3, 3), (2, 3)),
        Case((128, 256, 14, 14), (3, 3), (2, 3)),
        Case((8, 128, 28, 28), (3, 3), (2, 3)),
    )
}


def case_in_a_model(rng: random.Random, number: int) -> tuple[str, Case]:
    """Return a named problem of 0.5 to 16 MiB. Kinds take turns, and every third shift is large."""
    dtype = rng.choice([torch.float32, torch.float32, torch.float16])
    room = int(2 ** rng.uniform(19, 24)) // dtype.itemsize
    batch, side, width = rng.randint(1, 4), rng.randint(7, 32), rng.choice([64, 96, 128, 192])
    heads, image = rng.choice([3, 8, 12, 32]), math.isqrt(room // batch // width)
    rows, edge = round(math.sqrt(room) * rng.uniform(0.5, 2)), round(room ** (1 / 3))
    kinds = {
        "flat": ((room,), (0,)),
        "history": ((room // (4 * width), 4 * width), (0,)),
        "frames": ((2 + 2 * batch, *[math.isqrt(room // (2 + 2 * batch))] * 2), (0,)),
        "KV, one head": ((1, 1, room // width, width), (2,)),
        "KV": ((1, heads, room // heads // width, width), (2,)),
        "Swin": ((batch, image, image, width), (1, 2)),
        "grid": ((rows, room // rows), (0, 1)),
        "volume": ((edge, edge, edge), (0, 1, 2)),
        "planes": ((room // side**2, side, side), (1, 2)),
    }
    kind = list(kinds)[number % len(kinds)]
    (shape, dims), is_large = kinds[kind], number // len(kinds) % 3 == 2
    most = {"flat": 20000, "frames": 1}.get(kind, 6)
    shifts = tuple(
        rng.choice([shape[d] // 2, rng.randrange(1, shape[d])])
        if is_large
        else rng.choice([-1, 1]) * rng.randint(1, most)
        for d in dims
    )
    case = Case(shape, shifts, dims, dtype)
    return f"{kind}, {'large' if is_large else 'small'}: {case}", case


def random_case(rng: random.Random) -> Case:
    """Return a problem of 32 to 192 MiB with a random shape, width, layout and shifts."""
    dtype = rng.choice([torch.uint8, torch.float16, torch.float32, torch.float64, torch.complex128])
    room = rng.randint(32 << 20, 192 << 20) // dtype.itemsize
    shape = []
    for _ in range(rng.randint(0, 4)):
        size = round(2 ** rng.uniform(1, max(1, min(14, math.log2(room) - 2))))
        size = 1 << (size.bit_length() - 1) if rng.random() < 0.3 else size
        shape.append(size)
        room //= size
    shape.insert(rng.randint(0, len(shape)), max(room, 2))

    layout = rng.choice(["contiguous", "contiguous", "permuted", "cropped", "stepped"])
    index = [ALL] * len(shape)
    long_dims = [d for d, size in enumerate(shape) if size >= 5]
    if layout in ("cropped", "stepped"):
        for d in rng.sample(long_dims, rng.randint(1, min(2, len(long_dims)))):
            index[d] = slice(1, -1) if layout == "cropped" else slice(None, None, 2)
    order = rng.sample(range(len(shape)), len(shape)) if layout == "permuted" else []
    sizes = [len(range(shape[d])[index[d]]) for d in order or range(len(shape))]

    flat = rng.random() < 0.1
    dims = [] if flat else sorted(rng.sample(range(len(shape)), rng.randint(1, min(3, len(shape)))))
    shifts = [_random_shift(rng, size) for size in [sizes[d] for d in dims] or [math.prod(sizes)]]
    sliced = tuple(index) if layout in ("cropped", "stepped") else ()
    return Case(tuple(shape), tuple(shifts), tuple(dims), dtype, sliced, tuple(order))


def _random_shift(rng: random.Random, size: int) -> int:
    small = rng.randint(1, 8)
    shift = rng.choice(
        [small, -small, size // 2, size // 2 + small, *rng.choices(range(size), k=2)]
    )
    return shift if shift % size else 1
