"""Measures the memory that a call takes, for `__main__.py` and the benchmarks."""

from collections.abc import Callable

import torch

from . import _system


def extra_bytes(function: Callable[[], object], device: torch.device | str) -> int | None:
    """Call `function` and return how far memory rose, or None if this system does not say."""
    if torch.device(device).type == "cpu":
        return _system.peak_growth(function)
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    function()
    return torch.cuda.max_memory_allocated(device) - before
