"""Shifted-window attention inside one buffer, a bounded chunk of windows at a time."""

from . import _old_pickles
from ._convert import convert_
from ._report import Report, report
from ._windows.mapping import map_windows_

__all__ = ["Report", "convert_", "map_windows_", "report"]

_old_pickles.register()
