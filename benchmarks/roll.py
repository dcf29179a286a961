"""Times both algorithms beside the limit and the out-of-place rolls.

Times are in multiples of the limit, which is the fastest in-place elementwise op on the same view.
"""

import argparse
import random
import statistics
from functools import partial
from pathlib import Path

import cases
import harness
import numpy as np
import torch
from cases import Case
from harness import Call, Row
from torch import Tensor

from torch_roll_inplace import roll_

OURS = ("auto", "reversal")
PEERS = ("torch.roll", "compiled", "numpy.roll")
COLD = "torch.roll, cold"
COLUMNS = ("case", "MiB", "fits cache", "limit ms", *OURS, *PEERS, COLD)


def checked_rolls(x: Tensor, case: Case) -> dict[str, Call]:
    calls: dict[str, Call] = {}
    for algorithm in OURS:
        expected = torch.roll(x, case.shifts, case.dims)
        calls[algorithm] = partial(roll_, x, case.shifts, case.dims, algorithm=algorithm)
        calls[algorithm]()
        harness.require(harness.same_bits(x, expected), f"{algorithm} on {case}")
    return calls


def peer_rolls(x: Tensor, case: Case, compiles: bool) -> dict[str, Call]:
    calls: dict[str, Call] = {"torch.roll": partial(torch.roll, x, case.shifts, case.dims)}
    if compiles:
        torch.compiler.reset()
        compiled = torch.compile(lambda t: torch.roll(t, case.shifts, case.dims), dynamic=False)
        calls["compiled"] = partial(compiled, x)
    if x.is_cpu:
        array = x.view(harness.INTEGERS.get(x.itemsize, x.dtype)).numpy()
        calls["numpy.roll"] = partial(np.roll, array, case.shifts, case.dims or None)
    expected = torch.roll(x, case.shifts, case.dims)
    for name, call in calls.items():
        harness.require(harness.same_bits(torch.as_tensor(call()), expected), f"{name} on {case}")
    return calls


def measure_cold(case: Case, options: argparse.Namespace) -> Row:
    """Extra memory, and torch.roll as most programs see it, with page faults on its output."""
    x = case.make(options.device)
    calls = checked_rolls(x, case) | peer_rolls(x, case, options.compiles)
    memory = {name: harness.extra_memory(call, options.device) for name, call in calls.items()}
    return {
        COLD: harness.relative_times(x, {COLD: calls["torch.roll"]}, options.rounds)[COLD],
        "MiB": x.nbytes / harness.MIB,
        "extra memory": {name: size / x.nbytes for name, size in memory.items()},
    }


def measure_warm(case: Case, options: argparse.Namespace) -> Row:
    x = case.make(options.device)
    calls = checked_rolls(x, case) | (
        peer_rolls(x, case, options.compiles) if options.peers else {}
    )
    if options.peers and x.is_cpu:
        # Aligned blocks fragment the heap, so it keeps growing. Let it do so between the timings.
        calls["grow"] = lambda: [bytearray(x.nbytes + 4096) for _ in range(8)]
        calls["grow"]()
    row = harness.relative_times(x, calls, options.rounds)
    return {name: value for name, value in row.items() if name != "grow"}


def summarise(rows: list[Row]) -> None:
    large = [row for row in rows if row["case"] != cases.TINY]
    print()
    for name in (*OURS, *PEERS, COLD):
        if ratios := sorted(row[name] for row in large if name in row):
            percentile = f", 95th percentile {np.percentile(ratios, 95):.2f}" * (len(ratios) >= 40)
            mean = statistics.geometric_mean(ratios)
            print(f"{name}: geometric mean {mean:.2f}{percentile}, worst {ratios[-1]:.2f}")
    for row in rows:
        for peer in PEERS:
            if peer in row and row[peer] < row["auto"]:
                print(f"{row['case']}: auto takes {row['auto'] / row[peer]:.2f}x {peer}'s time")


def parse_options() -> argparse.Namespace:
    parser = harness.parser(__doc__, devices=True)
    parser.add_argument("--no-compile", dest="compiles", action="store_false", help="of the peers")
    parser.add_argument("--no-peers", dest="peers", action="store_false", help="time only roll_")
    parser.add_argument("--sweep", type=int, metavar="N", help="N random problems, without peers")
    parser.add_argument("--seed", type=int, default=0, help="of the sweep")
    parser.add_argument("--chart", type=Path, help="also draw the results in this image file")
    options = parser.parse_args()
    options.peers = options.peers and not options.sweep
    if options.chart and not (options.peers and options.compiles):
        parser.error("--chart needs the peers")
    return options


def main() -> None:
    options = parse_options()
    rng = random.Random(options.seed)
    sweep = [cases.random_case(rng) for _ in range(options.sweep or 0)]
    selected = harness.start(options, {str(case): case for case in sweep} or cases.CASES)

    rows: list[Row] = [{"case": name} for name in selected]
    if options.peers:
        for i, row in enumerate(rows):
            harness.progress(i, len(rows), f"{row['case']}, cold allocator")
            row |= measure_cold(selected[row["case"]], options)
        harness.warm_allocator(options.device)
    for i, row in enumerate(rows):
        harness.progress(i, len(rows), row["case"])
        row |= measure_warm(selected[row["case"]], options)

    if sweep:
        rows.sort(key=lambda row: row["auto"])
    columns = [name for name in COLUMNS if name in rows[0]]
    harness.report(options, rows, columns)
    summarise(rows)
    if options.chart:
        import chart

        large = [row for row in rows if row["case"] != cases.TINY]
        chart.draw(large, harness.describe_machine(options.device), options.chart)


if __name__ == "__main__":
    main()
