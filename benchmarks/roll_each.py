"""roll_each_ beside `gather`, whose time includes making its index, in multiples of the limit."""

from functools import partial

import harness
import torch
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_each_

# shape, the shape of the shifts, dim
CASES = {
    "audio, per example": ((256, 2, 160000), (256, 1), 2),
    "audio, per channel": ((256, 2, 160000), (256, 2), 2),
    "cache, per example": ((16, 32, 2048, 128), (16, 1, 1), 2),
    "cache, per head": ((16, 32, 2048, 128), (16, 32, 1), 2),
    "rows of 20": ((1200000, 20), (1200000,), 1),
    "rows of 27": ((1000000, 27), (1000000,), 1),
    "rows of 32": ((1000000, 32), (1000000,), 1),
    "seismic columns": ((4000, 6000), (6000,), 0),
    "tall columns": ((30011, 801), (801,), 0),
    "image columns": ((64, 500, 500), (64, 500), 1),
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
    for i, (name, (shape, shifts_shape, dim)) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x = harness.random_tensor(shape, torch.float32)
        shifts = torch.randint(shape[dim], shifts_shape)
        calls = {f.__name__: partial(f, x, shifts, dim) for f in (roll_each_, gather)}
        expected = calls["gather"]()
        harness.require(torch.equal(calls["roll_each_"](), expected), name)
        if not options.peers:
            del calls["gather"]
        memory = {f"{n} MiB": harness.extra_memory(call) / harness.MIB for n, call in calls.items()}
        rows.append({"case": name, **harness.relative_times(x, calls, options.rounds), **memory})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
