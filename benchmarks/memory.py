"""How far peak resident memory grows when a 1 GiB tensor is rolled."""

from functools import partial

import harness
import torch
from cases import Case
from harness import Row

from torch_roll_inplace import roll_

CASES = {
    "2-D": Case((16384, 16384), (1237, 3001), (0, 1)),
    "flat": Case((2**28,), (123456789,), ()),
    "flat, transposed": Case((16384, 16384), (123456789,), (), order=(1, 0)),
}


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    selected, rows = harness.start(options, CASES), []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x = case.make()
        row: Row = {"case": name}
        for algorithm in ("auto", "reversal"):
            expected = torch.roll(x, case.shifts, case.dims)
            call = partial(roll_, x, case.shifts, case.dims, algorithm=algorithm)
            row[f"{algorithm} MiB"] = harness.extra_memory(call) / harness.MIB
            harness.require(torch.equal(x, expected), name)
        stock = partial(torch.roll, x, case.shifts, case.dims)
        rows.append(row | {"torch.roll MiB": harness.extra_memory(stock) / harness.MIB})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
