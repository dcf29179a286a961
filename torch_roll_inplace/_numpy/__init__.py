"""Rolls NumPy arrays and their masks with the CPU kernels, for the public functions."""

from .arrays import roll_, roll_by_half_, roll_each_

__all__ = ["roll_", "roll_by_half_", "roll_each_"]
