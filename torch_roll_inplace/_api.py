"""The names by which pickles of versions up to 0.5, such as those of fx graphs, find the rolls.

Only `pickle` imports this module. The public functions are in `_functions.py`.
"""

from typing import Any

import torch

from ._functions import fftshift_, ifftshift_, roll_

__all__ = ["fftshift_", "ifftshift_", "roll_", "roll_each_"]


def roll_each_(input: Any, shifts: Any, dim: int | None = None, *, axis: int | None = None) -> Any:
    """Call the operator that still broadcasts shifts of a lower rank, as those versions did."""
    return torch.ops.torch_roll_inplace.roll_each_(input, shifts, axis if dim is None else dim)
