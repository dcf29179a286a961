"""`python -m torch_roll_inplace`: a demonstration, the build's contents, and a check of GPUs."""

import platform
import timeit
from collections.abc import Callable

import torch

from . import __version__, _library, _memory, _self_check, roll_


def show_example() -> None:
    grid = torch.arange(1, 36).view(5, 7)
    print(f"The paper's example:\n{grid}\nafter x.roll_((2, 3)):\n{roll_(grid, (2, 3))}")


def show_cost() -> None:
    x = torch.rand(8192, 8192)
    shifts, dims = (1237, 3001), (0, 1)
    expected = torch.roll(x, shifts, dims)
    if not torch.equal(roll_(x, shifts, dims), expected):
        raise SystemExit("roll_ and torch.roll disagree: this build is broken")
    del expected
    print(f"\nRolling both dims of a {x.nbytes >> 20} MiB tensor:")
    _show_row("x.roll_", lambda: roll_(x, shifts, dims))
    _show_row("torch.roll", lambda: torch.roll(x, shifts, dims))


def _show_row(name: str, roll: Callable[[], object]) -> None:
    seconds = min(timeit.repeat(roll, number=1, repeat=3))
    extra = _memory.extra_bytes(roll, "cpu")
    memory = "" if extra is None else f"  {extra / 2**20:6.1f} MiB of extra memory"
    print(f"  {name:<11}{seconds * 1e3:7.1f} ms{memory}")


def show_build() -> None:
    if _library.WHY_NO_CUDA:
        cuda = f"no, {_library.WHY_NO_CUDA}"
    else:
        cuda = f"loaded, {torch.cuda.device_count()} GPUs found"
    print(
        f"\ntorch_roll_inplace {__version__}, torch {torch.__version__}, "
        f"Python {platform.python_version()}\n"
        f"CPU vector path: {_library.VECTOR_PATH}, {torch.get_num_threads()} threads\n"
        f"CUDA kernels: {cuda}"
    )


def check_gpus() -> None:
    devices = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    failed = [str(device) for device in devices if not _self_check.check(device)]
    if failed:
        raise SystemExit(f"Our kernels do not run, or disagree with torch.roll, on {failed}.")


if __name__ == "__main__":
    show_example()
    show_cost()
    show_build()
    check_gpus()
