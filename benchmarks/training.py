"""Forward and backward of `roll(w * 2)`, with roll_ beside torch.roll and a warm allocator.

`ratio` compares the whole steps, and `added` what each roll adds to a step without one.
"""

import statistics
from collections.abc import Callable
from functools import partial

import harness
import torch
from cases import Case
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_

CASES = {
    "tokens": Case((16, 512, 768), (1,), (1,)),
    "features": Case((16, 512, 768), (5,), (2,)),
    "samples": Case((48, 256, 256), (1,), (0,)),
    "flat": Case((8000000,), (12345,), (0,)),
    "flat, by half": Case((3000001,), (1500000,), (0,)),
    "audio": Case((64, 2, 80000), (-1601,), (2,)),
    "short rows": Case((1000000, 5), (2,), (1,)),
    "KV cache": Case((4, 8, 4096, 128), (-1,), (2,), torch.bfloat16),
    "swin": Case((32, 56, 56, 96), (-3, -3), (1, 2)),
    "swin late stage": Case((96, 14, 14, 384), (3, 3), (1, 2), torch.bfloat16),
    "feature maps": Case((32, 64, 56, 56), (3, 3), (2, 3)),
    "planes of 7x7": Case((64, 2048, 7, 7), (3, 3), (2, 3)),
    "grid": Case((3001, 3001), (1237, 801), (0, 1)),
    "video swin": Case((2, 16, 56, 56, 96), (-4, -3, -3), (1, 2, 3)),
    "volume": Case((161, 161, 161), (80, 80, 80), (0, 1, 2)),
}
ROLLS: dict[str, Callable[..., Tensor]] = {
    "roll_": roll_,
    "torch.roll": torch.roll,
    "no roll": lambda x, *_: x,
}


def step(roll: Callable[..., Tensor], case: Case, weight: Tensor, grad: Tensor) -> Tensor:
    return torch.autograd.grad(roll(weight * 2, case.shifts, case.dims), weight, grad)[0]


def main() -> None:
    options = harness.parser(__doc__, devices=True).parse_args()
    selected = harness.start(options, CASES)
    harness.warm_allocator(options.device)  # which favours torch.roll
    rows: list[Row] = []
    for name, case in selected.items():
        weight, grad = (case.make(options.device) for _ in range(2))
        calls = {n: partial(step, r, case, weight.requires_grad_(), grad) for n, r in ROLLS.items()}
        harness.require(harness.same_bits(calls["roll_"](), calls["torch.roll"]()), name)
        ours, theirs, neither = harness.seconds(calls, options.rounds, options.device).values()
        times = {"roll_ ms": ours * 1e3, "torch.roll ms": theirs * 1e3, "ratio": ours / theirs}
        added = max(ours - neither, 1e-9) / max(theirs - neither, 1e-9)
        rows.append({"case": name, **harness.size_of(grad), **times, "added": added})
    harness.report(options, rows)
    print()
    for column in ("ratio", "added"):
        values = [row[column] for row in rows]
        mean = statistics.geometric_mean(values)
        print(f"{column}: geometric mean {mean:.2f}, worst {max(values):.2f}")


if __name__ == "__main__":
    main()
