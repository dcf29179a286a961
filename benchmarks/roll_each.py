"""roll_each_ beside `gather`, whose time includes making its index, in multiples of the limit."""

from dataclasses import dataclass
from functools import partial

import harness
import torch
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_each_


@dataclass(frozen=True)
class Case:
    shape: tuple[int, ...]
    shifts_shape: tuple[int, ...]
    dim: int
    dtype: torch.dtype = torch.float32
    between: tuple[int, int] | None = None  # the shifts. By default, they lie within the dim.
    moving: float = 1.0  # the share of the shifts that are not set to 0

    def make(self, device: str) -> tuple[Tensor, Tensor]:
        shifts = torch.randint(*self.between or (0, self.shape[self.dim]), self.shifts_shape)
        shifts *= torch.rand(self.shifts_shape) < self.moving
        return harness.random_tensor(self.shape, self.dtype, device), shifts.to(device)


CASES = {
    "audio, per example": Case((256, 2, 160000), (256, 1), 2),
    "audio, per channel": Case((256, 2, 160000), (256, 2), 2),
    "cache, per example": Case((16, 32, 2048, 128), (16, 1, 1), 2),
    "cache, per head": Case((16, 32, 2048, 128), (16, 32, 1), 2),
    "rows of 20": Case((1200000, 20), (1200000,), 1),
    "rows of 27": Case((1000000, 27), (1000000,), 1),
    "rows of 32": Case((1000000, 32), (1000000,), 1),
    "rows of 20, large shifts": Case((1200000, 20), (1200000,), 1, between=(-(10**12), 10**12)),
    "rows of 27, large shifts": Case((1000000, 27), (1000000,), 1, between=(-1000, 1000)),
    "seismic columns": Case((4000, 6000), (6000,), 0),
    "tall columns": Case((30011, 801), (801,), 0),
    "dedispersion": Case((65536, 1024), (1024,), 0, torch.uint8, (-20000, 0)),
    "long traces": Case((100000, 256), (256,), 0),
    "long int16 traces": Case((200000, 150), (150,), 0, torch.int16),
    "long and narrow": Case((3, 150001, 24), (3, 24), 1),
    "few streams move": Case((4096, 32, 16), (4096, 1), 2, moving=0.01),
    "few rows move": Case((100000, 100), (100000,), 1, moving=0.01),
    "few caches move": Case((256, 8, 64, 64), (256, 1, 1), 2, moving=0.02),
    "complex columns": Case((32, 400, 400), (32, 400), 1, torch.complex128),
    "image columns": Case((64, 500, 500), (64, 500), 1),
    "int16 image columns": Case((128, 480, 640), (128, 640), 1, torch.int16),
    "uint8 image columns": Case((48, 1080, 1917), (48, 1917), 1, torch.uint8),
    "float64 image columns": Case((128, 333, 301), (128, 301), 1, torch.float64),
}


def gather(x: Tensor, shifts: Tensor, dim: int) -> Tensor:
    """The index is broadcast wherever the shifts are, which is gather's best case."""
    positions = torch.arange(x.shape[dim], device=x.device).view(-1, *[1] * (x.dim() - 1 - dim))
    return x.gather(dim, ((positions - shifts.unsqueeze(dim)) % x.shape[dim]).expand_as(x))


def main() -> None:
    parser = harness.parser(__doc__, devices=True)
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="do not time gather")
    options = parser.parse_args()
    selected = harness.start(options, CASES)
    rows: list[Row] = []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x, shifts = case.make(options.device)
        calls = {f.__name__: partial(f, x, shifts, case.dim) for f in (roll_each_, gather)}
        expected = calls["gather"]()
        harness.require(torch.equal(calls["roll_each_"](), expected), name)
        if not options.peers:
            del calls["gather"]
        extra = {n: harness.extra_memory(call, options.device) for n, call in calls.items()}
        memory = {f"{n} MiB": size / harness.MIB for n, size in extra.items()}
        rows.append({"case": name, **harness.relative_times(x, calls, options.rounds), **memory})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
