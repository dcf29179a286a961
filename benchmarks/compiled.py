"""Steps that roll their state: eager, compiled, and compiled with `torch.roll` in place of ours."""

from collections.abc import Callable
from functools import partial

import harness
import torch
from harness import Row
from torch import Tensor

from torch_roll_inplace import roll_

Roll = Callable[[Tensor, int, int], Tensor]


def by_torch_roll(x: Tensor, shift: int, dim: int) -> Tensor:
    return x.copy_(x.roll(shift, dim))


def stream(roll: Roll, f: Tensor) -> Tensor:
    for i in range(len(f)):
        roll(f[i], i + 1, 0)
    return f


def lattice_in_place(roll: Roll, f: Tensor) -> Tensor:
    return stream(roll, f.mul_(0.9))


def lattice_anew(roll: Roll, f: Tensor) -> Tensor:
    return stream(roll, f * 0.9)


def kv_step(roll: Roll, cache: Tensor) -> Tensor:
    newest = cache[:, :, -1] * 0.9
    roll(cache, -1, 2)[:, :, -1] = newest
    return cache


CASES = {
    "lattice, f.mul_(0.9)": (lattice_in_place, (9, 768, 768)),
    "lattice, f = f * 0.9": (lattice_anew, (9, 768, 768)),
    "KV cache": (kv_step, (4, 8, 2048, 128)),
}


@torch.no_grad()
def main() -> None:
    options = harness.parser(__doc__).parse_args()
    torch.set_flush_denormal(True)  # the state decays for as long as it is timed
    rows: list[Row] = []
    for name, (step, shape) in harness.start(options, CASES).items():
        state = torch.randn(shape) * 1e30
        steps: dict[str, Callable[[Tensor], Tensor]] = {
            "eager": partial(step, roll_),
            "compiled": torch.compile(partial(step, roll_), fullgraph=True),
            "compiled torch.roll": torch.compile(partial(step, by_torch_roll), fullgraph=True),
        }
        expected = step(by_torch_roll, state.clone())
        is_right = {who: torch.equal(f(state.clone()), expected) for who, f in steps.items()}
        harness.require(is_right["eager"] and is_right["compiled"], name)
        calls = {who: partial(function, state) for who, function in steps.items()}
        times = harness.seconds(calls, options.rounds)
        rows += [
            {
                "step": name,
                "variant": who,
                "right": "yes" if is_right[who] else "NO",
                "state MiB": state.nbytes / harness.MIB,
                "extra MiB": harness.tensor_peak(call) / harness.MIB,
                "ms": times[who] * 1e3,
                "time / eager": times[who] / times["eager"],
            }
            for who, call in calls.items()
        ]
    harness.report(options, rows)


if __name__ == "__main__":
    main()
