"""Tensors that fit in cache: all threads beside one thread, and roll_ beside torch.roll."""

import itertools
from functools import partial

import harness
import torch
from harness import Call, Row

from torch_roll_inplace import roll_

KIB = (256, 384, 512, 768, 1024, 1536, 2048, 4096)
INNER = (56, 32)  # 7 KiB of float32
DIMS = {"dim 0": (0,), "dim 1": (1,), "dim 2": (2,), "dims 0, 1": (0, 1), "flat": ()}


def on_one_thread(call: Call, repeats: int) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    repeated(call, repeats)
    torch.set_num_threads(threads)


def repeated(call: Call, repeats: int) -> None:
    for _ in range(repeats):
        call()


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    cases = {f"{kib} KiB, {name}": (kib, DIMS[name]) for kib, name in itertools.product(KIB, DIMS)}
    harness.warm_allocator()
    rows: list[Row] = []
    for name, (kib, dims) in harness.start(options, cases).items():
        x, shifts = torch.randn(-(-kib // 7), *INNER), (3,) * max(len(dims), 1)
        ours, theirs = partial(roll_, x, shifts, dims), partial(torch.roll, x, shifts, dims)
        expected = theirs()
        harness.require(torch.equal(ours(), expected), name)
        repeats = 20000 // kib  # so that changing the number of threads does not count
        calls: dict[str, Call] = {
            "roll_": partial(repeated, ours, repeats),
            "one thread": partial(on_one_thread, ours, repeats),
            "torch.roll": partial(repeated, theirs, repeats),
        }
        times = harness.seconds(calls, options.rounds)
        ratios = {f"over {peer}": times["roll_"] / times[peer] for peer in list(calls)[1:]}
        rows.append({"case": name, "roll_ us": times["roll_"] / repeats * 1e6, **ratios})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
