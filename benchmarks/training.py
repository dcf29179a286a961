"""Forward and backward of a roll on the Swin cases, with roll_ beside torch.roll."""

from collections.abc import Callable
from functools import partial

import cases
import harness
import torch
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_


def step(roll: Callable[..., Tensor], case: cases.Case, weight: Tensor, grad: Tensor) -> Tensor:
    return torch.autograd.grad(roll(weight * 2, case.shifts, case.dims), weight, grad)[0]


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    selected = harness.start(options, {n: c for n, c in cases.CASES.items() if "swin" in n})
    harness.warm_allocator()  # which favours torch.roll
    rows: list[Row] = []
    for name, case in selected.items():
        weight, grad = (torch.randn(case.shape, dtype=case.dtype) for _ in range(2))
        rolls: dict[str, Callable[..., Tensor]] = {"roll_": roll_, "torch.roll": torch.roll}
        calls = {n: partial(step, r, case, weight.requires_grad_(), grad) for n, r in rolls.items()}
        harness.require(torch.equal(calls["roll_"](), calls["torch.roll"]()), name)
        times = harness.seconds(calls, options.rounds)
        milliseconds = {f"{who} ms": time * 1e3 for who, time in times.items()}
        rows.append({"case": name, **milliseconds, "ratio": times["roll_"] / times["torch.roll"]})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
