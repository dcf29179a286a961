"""The cost of one call on a small tensor, as a ratio to what one would write without roll_."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import numpy as np
import torch
from harness import Call, Row
from torch import Tensor

import torch_roll_inplace as tri

SHAPE = (6, 10)
Roll = Callable[..., Tensor]


def plain(shifts: object, dims: object, shape: tuple[int, ...] = SHAPE) -> tuple[Call, Call]:
    x = torch.randn(shape)
    roll: Roll = torch.roll
    return partial(tri.roll_, x, shifts, dims), partial(roll, x, shifts, dims)  # type: ignore[arg-type]


def recorded(backward: bool, dim: int = 0, shape: tuple[int, ...] = SHAPE) -> tuple[Call, Call]:
    w, grad = torch.randn(shape, requires_grad=True), torch.randn(shape)

    def step(roll: Roll) -> object:
        y = roll(w * 2, 2, dim)
        return torch.autograd.grad(y, w, grad)[0] if backward else y

    return partial(step, tri.roll_), partial(step, torch.roll)


def from_numpy() -> tuple[Call, Call]:
    x = torch.from_numpy(np.zeros(SHAPE, np.float32))
    return partial(tri.roll_, x, 1, 0), partial(torch.roll, x, 1, 0)


def parameter() -> tuple[Call, Call]:
    w = torch.nn.Parameter(torch.randn(SHAPE))
    torch.set_grad_enabled(False)
    return lambda: tri.roll_(w, 1, 0), lambda: w.roll(1, 0)


def inferred() -> tuple[Call, Call]:
    with torch.inference_mode():
        x = torch.randn(SHAPE)
    return lambda: tri.roll_(x, 1, 0), lambda: x.roll(1, 0)


def scripted() -> tuple[Call, Call]:
    unit = torch.jit.CompilationUnit(
        "def ours(x):\n return x.roll_(1, 0)\ndef theirs(x):\n return x.roll(1, 0)\n"
    )
    x = torch.randn(SHAPE)
    return partial(unit.ours, x), partial(unit.theirs, x)


def fftshift() -> tuple[Call, Call]:
    x = torch.randn(SHAPE)
    return partial(tri.fftshift_, x), partial(torch.fft.fftshift, x)


def each() -> tuple[Call, Call]:
    x, shifts = torch.randn(SHAPE), torch.arange(SHAPE[0])

    def gather() -> Tensor:
        return x.gather(1, (torch.arange(SHAPE[1]) - shifts[:, None]) % SHAPE[1])

    return partial(tri.roll_each_, x, shifts, 1), gather


def each_beside_a_loop() -> tuple[Call, Call]:
    w, grad, shifts = torch.randn(8, 8, requires_grad=True), torch.randn(8, 8), torch.arange(8)
    each, loop = tri.roll_each_(w * 2, shifts, 1), w * 2
    for i in range(len(loop)):
        tri.roll_(loop[i], i)

    def backward(y: Tensor) -> Tensor:
        return torch.autograd.grad(y, w, grad, retain_graph=True)[0]

    return partial(backward, each), partial(backward, loop)


def array(shape: tuple[int, ...] = SHAPE, step: int = 1) -> tuple[Call, Call]:
    x = np.random.default_rng(0).random(shape)[::step]
    return partial(tri.roll_, x, 1, 0), partial(np.roll, x, 1, 0)


def masked_row() -> tuple[Call, Call]:
    x = np.ma.masked_less(np.random.default_rng(0).random((100, 100)), 0.1)
    return lambda: tri.roll_(x[5], 1), lambda: np.roll(x[5], 1)


CASES: dict[str, Callable[[], tuple[Call, Call]]] = {
    "plain tensor, dim 0": partial(plain, 1, 0),
    "plain tensor, dim 1": partial(plain, 1, 1),
    "plain tensor, two dims": partial(plain, (1, 2), (0, 1)),
    **{f"{kib} KiB, dim 0": partial(plain, 3, 0, (kib // 7, 56, 32)) for kib in (256, 512, 768)},
    "recorded by autograd": partial(recorded, False),
    "recorded, dim 1": partial(recorded, False, 1),
    "recorded, and its backward": partial(recorded, True),
    "tensor from NumPy": from_numpy,
    "Parameter under no_grad": parameter,
    "buffer in inference mode": inferred,
    **({"scripted": scripted} if hasattr(torch.jit, "CompilationUnit") else {}),
    "fftshift_": fftshift,
    "roll_each_": each,
    "its backward, beside a loop's": each_beside_a_loop,
    "NumPy array": array,
    "NumPy array, 900x1": partial(array, (900, 1)),
    "NumPy array, strided": partial(array, (16, 8), -2),
    "masked array, one row": masked_row,
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(rounds=61)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*torch.jit")
    harness.warm_allocator()
    rows: list[Row] = []
    for name, make in harness.start(options, CASES).items():
        with torch.inference_mode("inference" in name):
            ours, theirs = make()
            expected: Any = theirs()
            actual: Any = ours()
            harness.require(actual.tolist() == expected.tolist(), name)
            times = harness.seconds({"ours": ours, "theirs": theirs}, options.rounds)
        microseconds = {f"{who} us": time * 1e6 for who, time in times.items()}
        rows.append({"call": name, **microseconds, "ratio": times["ours"] / times["theirs"]})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
