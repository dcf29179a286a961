"""Time per byte at two sizes that are both far beyond cache, one ten times the other."""

from functools import partial

import harness
from cases import CASES as ALL_CASES
from harness import Row

from torch_roll_inplace import roll_

CASES = {
    "swin": ALL_CASES["swin"].times_larger(7),
    "KV cache": ALL_CASES["KV cache"].times_larger(8),
    "grid, gcd 1": ALL_CASES["grid, gcd 1"],
    "flat, any shift": ALL_CASES["flat, any shift"],
    "short rows": ALL_CASES["short rows"].times_larger(4),
}


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    selected = harness.start(options, CASES)
    rows: list[Row] = []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        tensors = {"small": case.make(), "large": case.times_larger(10).make()}
        calls = {size: partial(roll_, x, case.shifts, case.dims) for size, x in tensors.items()}
        for size, x in tensors.items():
            expected = x.roll(case.shifts, case.dims)
            harness.require(harness.same_bits(calls[size](), expected), name)
        times = harness.seconds(calls, options.rounds)
        rates = {size: x.nbytes / times[size] / 1e9 for size, x in tensors.items()}
        rows.append(
            {
                "case": name,
                "MiB": tensors["small"].nbytes / harness.MIB,
                "GB/s": rates["small"],
                "GB/s at 10x": rates["large"],
                "time per byte at 10x": rates["small"] / rates["large"],
            }
        )
    harness.report(options, rows)


if __name__ == "__main__":
    main()
