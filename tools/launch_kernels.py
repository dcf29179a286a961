"""Launches each of the 42 CUDA kernel variants for one small roll, and checks the values.

`check_gpu.py` runs this under compute-sanitizer, which is too slow for large inputs. A variant is
a kernel, the number of bytes that a thread moves at once, and for most kernels an index width.
"""

import ctypes
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_roll_inplace import _library, roll_, roll_each_

DTYPES = (torch.uint8, torch.int16, torch.float32, torch.float64, torch.complex128)


def random_tensor(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    return torch.randint(100, shape).to(dtype)


def check_roll(shape: tuple[int, ...], dtype: torch.dtype, shift: int, algorithm: str) -> bool:
    x = random_tensor(shape, dtype)
    return torch.equal(roll_(x.cuda(), shift, 0, algorithm=algorithm).cpu(), x.roll(shift, 0))


def check_roll_each(shape: tuple[int, int], dtype: torch.dtype, dim: int) -> bool:
    x, shifts = random_tensor(shape, dtype), torch.arange(1, shape[1 - dim] + 1)
    lines = [line.roll(int(shift)) for line, shift in zip(x.unbind(1 - dim), shifts, strict=True)]
    return torch.equal(roll_each_(x.cuda(), shifts.cuda(), dim).cpu(), torch.stack(lines, 1 - dim))


def variants() -> Iterator[tuple[str, int, Callable[[], bool]]]:
    """Yield each variant's name, its index width, and a check that launches it."""
    for bits in (32, 64):
        yield "FollowCycles", bits, partial(check_roll, (2, 1 << 16), torch.float32, 1, "auto")
        for dtype in DTYPES:
            yield f"Reverse, {dtype}", bits, partial(check_roll, (1001,), dtype, 37, "reversal")
            yield f"RollColumns, {dtype}", bits, partial(check_roll_each, (31, 67), dtype, 0)
            # No column of this height fits in shared memory.
            yield f"ReverseLines, {dtype}", bits, partial(check_roll_each, (50001, 3), dtype, 0)
    for dtype in DTYPES:
        yield f"RollTiles, {dtype}", 64, partial(check_roll, (1001,), dtype, 37, "auto")
        yield f"RollTiles of lines, {dtype}", 64, partial(check_roll_each, (7, 301), dtype, 1)


def launch(bits: int, check: Callable[[], bool]) -> bool:
    library: Any = _library._cuda
    limit = ctypes.c_int64.in_dll(library, "torch_roll_inplace_max_lanes_for_32_bits")
    usual = limit.value
    limit.value = usual if bits == 32 else 0
    try:
        return check()
    finally:
        limit.value = usual


def main() -> None:
    if not torch.cuda.is_available():
        print("skipped: no GPU, so the CUDA kernels were not run")
        return
    device = torch.device("cuda", torch.cuda.current_device())
    if not _library.has_kernels(device):
        sys.exit(f"our kernels do not run, because {_library.why_no_kernels(device)}")
    wrong = [f"{name}, {bits} bits" for name, bits, check in variants() if not launch(bits, check)]
    if wrong:
        sys.exit(f"wrong results: {'; '.join(wrong)}")


if __name__ == "__main__":
    main()
