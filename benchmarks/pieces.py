"""The way for devices with no kernel, beside one full copy. Both run on the CPU here."""

from functools import partial

import cases
import harness
import roll_each
import torch
from harness import Row
from torch import Tensor

from torch_roll_inplace._operators.rolls import LineRoll, Roll, UniformRoll

CASES: dict[str, cases.Case | roll_each.Case] = {
    **{name: case for name, case in cases.CASES.items() if name != cases.TINY},
    "flat, transposed": cases.Case((6000, 7000), (12345679,), (), order=(1, 0)),
    **{f"each: {name}": case for name, case in roll_each.CASES.items()},
}


def problem(case: cases.Case | roll_each.Case) -> tuple[Tensor, Roll]:
    if isinstance(case, cases.Case):
        return case.make(), UniformRoll(case.shifts, case.dims, False)
    x, shifts = case.make("cpu")
    return x, LineRoll(shifts, case.dim, False)


def through_a_copy(x: Tensor, roll: Roll) -> None:
    x.copy_(roll.rolled_by_builtins(x))


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    selected = harness.start(options, CASES)
    rows: list[Row] = []
    for i, (name, case) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x, roll = problem(case)
        roll = roll.fitted_to(x)
        calls = {
            "pieces": partial(roll.move_in_pieces, x),
            "copy": partial(through_a_copy, x, roll),
        }
        expected = roll.rolled(x)
        peaks = {
            f"{who} MiB": harness.tensor_peak(call) / harness.MIB for who, call in calls.items()
        }
        harness.require(torch.equal(x, roll.rolled(expected)), name)
        times = harness.seconds(calls, options.rounds, repeat_short_calls=False)
        rows.append({"case": name, **peaks, "time / copy's": times["pieces"] / times["copy"]})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
