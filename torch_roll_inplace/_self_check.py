"""Checks every kind of kernel on one device against `torch.roll`, with time and memory.

`python -m torch_roll_inplace` runs this on each GPU.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from . import _library, _memory
from ._functions import roll_, roll_each_


@dataclass(frozen=True)
class Case:
    shape: tuple[int, ...]
    dtype: torch.dtype
    shifts: tuple[int, ...]
    dims: tuple[int, ...]
    # This is an algorithm, or "each" for a different shift in each slice of dim 0.
    how: str = "auto"


# Each case is named for the CUDA kernel that it reaches. The dtypes vary how many bytes a thread
# moves at once.
CASES = {
    "cycles": Case((128, 14, 14, 192), torch.int32, (-3, -3), (1, 2)),
    "tiles of slices": Case((1024, 55, 57), torch.int32, (3, 3), (1, 2)),
    "tiles of segments": Case((2**22 + 1,), torch.int64, (-1,), (0,)),
    "tiles of rows": Case((2, 721, 1279, 3), torch.uint8, (101, -57), (1, 2)),
    "tiles of wide rows": Case((1, 57, 55, 96), torch.int32, (-3, -3), (1, 2)),
    "tiles of lines": Case((64, 64, 1001), torch.int16, (37,), (2,), "each"),
    "tiles of columns": Case((64, 301, 257), torch.int32, (11,), (1,), "each"),
    "reversal": Case((255, 255, 63), torch.int32, (127, 127, 31), (0, 1, 2), "reversal"),
    "reversal of bytes": Case((2001, 2003), torch.uint8, (5, 700), (0, 1), "reversal"),
    "reversal of lines": Case((16, 200001), torch.int32, (4321,), (1,), "each"),
}


def check(device: torch.device) -> bool:
    """Print a row for each case, and return whether our kernels ran and were all right."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    print(f"\nChecking {name}. Times are in ms, and extra memory is in MiB.")
    if not _library.has_kernels(device):
        print(f"FAILED: rolls use built-in ops, because {_library.why_no_kernels(device)}")
        return False
    print(f"{'':30}{'roll_':>16}{'torch.roll':>16}")
    verdicts = [_check_case(name, case, device) for name, case in CASES.items()]
    return all(verdicts)


def _check_case(name: str, case: Case, device: torch.device) -> bool:
    x = torch.randint(0, torch.iinfo(case.dtype).max, case.shape, dtype=case.dtype, device=device)
    theirs = partial(torch.roll, x, case.shifts, case.dims)
    if case.how == "each":
        (step,), (dim,) = case.shifts, case.dims
        shifts = step * torch.arange(len(x), device=device).view(-1, *[1] * (x.dim() - 2))
        expected = torch.stack([part.roll(step * i, dim - 1) for i, part in enumerate(x)])
        ours = partial(roll_each_, x, shifts, dim)
    else:
        expected, ours = theirs(), partial(roll_, x, case.shifts, case.dims, algorithm=case.how)
    ours()
    is_right = torch.equal(x, expected)
    costs = "".join(_cost(call, device) for call in (ours, theirs))
    print(f"  {name:<19}{'ok' if is_right else 'MISMATCH':<9}{costs}")
    return is_right


def _cost(call: Callable[[], Tensor], device: torch.device) -> str:
    wait = partial(torch.get_device_module(device).synchronize, device)
    times = []
    for _ in range(3):
        wait()
        begin = time.perf_counter()
        call()
        wait()
        times.append(time.perf_counter() - begin)
    extra = _memory.extra_bytes(call, device)
    return f"{min(times) * 1e3:9.3f}" + (" " * 7 if extra is None else f"{extra / 2**20:7.1f}")
