"""Prints the memory and time of stock code and of ours, for the examples beside this file."""

import timeit
from collections.abc import Callable

import torch

from torch_roll_inplace import swin


def compare(title: str, stock: Callable[[], object], ours: Callable[[], object]) -> float:
    """Return our peak as a share of the stock one. A peak counts the tensors that a call makes."""
    print(title)
    peaks = []
    for name, call in (("stock", stock), ("in place", ours)):
        seconds = min(timeit.repeat(call, number=1, repeat=3))
        module = torch.nn.Module()
        module.forward = call
        peaks.append(swin.report(module).peak_mib or 0.0)
        print(f"  {name:<9}{peaks[-1]:8.1f} MiB{seconds * 1e3:9.1f} ms")
    return peaks[1] / peaks[0]
