"""Rolls as a model makes them: on a few MiB, after one parallel op and before another.

A figure is (time of `x.neg_().roll_(...)` - time of `x.neg_()`) / time of `x.neg_()`, so it has
what the roll costs the next op too. The allocator is warm.
"""

import random
import statistics
from collections.abc import Callable
from functools import partial

import cases
import harness
import torch
from cases import Case
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_

CONTENDERS = ("auto", "one thread", "reversal", "torch.roll")


def repeated(step: Callable[[], object], repeats: int, threads: int) -> None:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    for _ in range(repeats):
        step()
    torch.set_num_threads(before)


def measure(case: Case, rounds: int) -> Row:
    x = case.make()
    harness.require(harness.same_bits(x.roll(case.shifts, case.dims), rolled(x, case)), str(case))
    latest = [x.clone()]

    def out_of_place() -> None:  # the next op gets its output
        latest[0] = latest[0].neg_().roll(case.shifts, case.dims)

    threads, repeats = torch.get_num_threads(), max(64 * harness.MIB // x.nbytes, 4)
    steps: dict[str, tuple[Callable[[], object], int]] = {
        "op": (x.neg_, threads),
        "auto": (lambda: rolled(x.neg_(), case), threads),
        "reversal": (lambda: rolled(x.neg_(), case, "reversal"), threads),
        "torch.roll": (out_of_place, threads),
        "op, one thread": (x.neg_, 1),
        "one thread": (lambda: rolled(x.neg_(), case), 1),
    }
    calls = {name: partial(repeated, step, repeats, n) for name, (step, n) in steps.items()}
    times = harness.seconds(calls, rounds, repeat_short_calls=False)
    before = dict.fromkeys(CONTENDERS, times["op"]) | {"one thread": times["op, one thread"]}
    row = {name: (times[name] - before[name]) / times["op"] for name in CONTENDERS}
    return {"MiB": x.nbytes / harness.MIB, "op us": times["op"] / repeats * 1e6, **row}


def rolled(x: Tensor, case: Case, algorithm: str = "auto") -> Tensor:
    return roll_(x, case.shifts, case.dims, algorithm=algorithm)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--sweep", type=int, metavar="N", help="N random problems instead")
    parser.add_argument("--seed", type=int, default=0, help="of the sweep")
    options = parser.parse_args()
    rng = random.Random(options.seed)
    sweep = dict(cases.case_in_a_model(rng, number) for number in range(options.sweep or 0))
    selected = harness.start(options, sweep or cases.BETWEEN_OPS)
    harness.warm_allocator()
    rows = []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        rows.append({"case": name, **measure(case, options.rounds)})
    harness.report(options, rows)
    print()
    for name in CONTENDERS:
        mean = statistics.geometric_mean(max(row[name], 0.1) for row in rows)
        print(f"{name}: geometric mean {mean:.2f}")
    small = [row for row in rows if "large" not in row["case"]]
    for peer, among in (("torch.roll", rows), ("one thread", small)):
        ratios = [row["auto"] / row[peer] for row in among] or [0.0]
        over = sum(ratio > 1.1 for ratio in ratios)
        print(f"auto over {peer}: worst {max(ratios):.2f}, {over} of {len(among)} above 1.1")


if __name__ == "__main__":
    main()
