"""Measures resident memory, for the demo and the benchmarks. Linux only."""

import contextlib
import ctypes
import re
from collections.abc import Callable
from pathlib import Path

import torch


def status_bytes(field: str) -> int:
    """Return one of the sizes in /proc/self/status, such as VmRSS."""
    (kibibytes,) = re.findall(rf"^{field}:\s*(\d+)", Path("/proc/self/status").read_text(), re.M)
    return int(kibibytes) * 1024


def peak_growth(function: Callable[[], object]) -> int:
    """Call `function` and return how far resident memory rose above its level at the start."""
    with contextlib.suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)  # or freed memory could be reused unnoticed
    Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    before = status_bytes("VmRSS")
    function()
    return max(status_bytes("VmHWM") - before, 0)


def extra_bytes(function: Callable[[], object], device: torch.device | str) -> int:
    """The same on any device."""
    if torch.device(device).type == "cpu":
        return peak_growth(function)
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    function()
    return torch.cuda.max_memory_allocated(device) - before
