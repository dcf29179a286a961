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
    largest_shift: int | None = None  # of either sign. By default, shifts lie within the dim.

    def make(self) -> tuple[Tensor, Tensor]:
        largest = self.largest_shift
        low, high = (-largest, largest) if largest else (0, self.shape[self.dim])
        shifts = torch.randint(low, high, self.shifts_shape)
        return harness.random_tensor(self.shape, self.dtype), shifts


CASES = {
    "audio, per example": Case((256, 2, 160000), (256, 1), 2),
    "audio, per channel": Case((256, 2, 160000), (256, 2), 2),
    "cache, per example": Case((16, 32, 2048, 128), (16, 1, 1), 2),
    "cache, per head": Case((16, 32, 2048, 128), (16, 32, 1), 2),
    "rows of 20": Case((1200000, 20), (1200000,), 1),
    "rows of 27": Case((1000000, 27), (1000000,), 1),
    "rows of 32": Case((1000000, 32), (1000000,), 1),
    "rows of 20, large shifts": Case((1200000, 20), (1200000,), 1, largest_shift=10**12),
    "rows of 27, large shifts": Case((1000000, 27), (1000000,), 1, largest_shift=1000),
    "seismic columns": Case((4000, 6000), (6000,), 0),
    "tall columns": Case((30011, 801), (801,), 0),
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
    parser = harness.parser(__doc__)
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="do not time gather")
    options = parser.parse_args()
    selected = harness.start(options, CASES)
    rows: list[Row] = []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x, shifts = case.make()
        calls = {f.__name__: partial(f, x, shifts, case.dim) for f in (roll_each_, gather)}
        expected = calls["gather"]()
        harness.require(torch.equal(calls["roll_each_"](), expected), name)
        if not options.peers:
            del calls["gather"]
        memory = {f"{n} MiB": harness.extra_memory(call) / harness.MIB for n, call in calls.items()}
        rows.append({"case": name, **harness.relative_times(x, calls, options.rounds), **memory})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
