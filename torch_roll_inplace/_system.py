"""Holds all that differs between Linux, macOS and Windows, for `_library.py` and `_memory.py`."""

import contextlib
import ctypes
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

LIBRARY_SUFFIX = "pyd" if sys.platform == "win32" else "so"


def already_loaded(path: str) -> ctypes.CDLL | None:
    """Return a library if it is in this process, without loading it."""
    if sys.platform == "win32":
        find = ctypes.WinDLL("kernel32").GetModuleHandleW
        find.restype = ctypes.c_void_p
        handle = find(path)
        return ctypes.CDLL(path, handle=handle) if handle else None
    try:
        return ctypes.CDLL(path, os.RTLD_NOLOAD)
    except OSError:
        return None


def status_bytes(field: str) -> int | None:
    """Return one of the sizes in Linux's /proc/self/status."""
    with contextlib.suppress(OSError, ValueError):
        (size,) = re.findall(rf"^{field}:\s*(\d+)", Path("/proc/self/status").read_text(), re.M)
        return int(size) * 1024
    return None


def peak_growth(function: Callable[[], object]) -> int | None:
    """Call `function` and return how far resident memory rose. Only Linux can reset its peak."""
    reset = Path("/proc/self/clear_refs")
    if sys.platform != "linux" or not os.access(reset, os.W_OK):
        return None
    with contextlib.suppress(AttributeError):  # Only glibc has `malloc_trim`.
        ctypes.CDLL(None).malloc_trim(0)  # Otherwise the call could reuse freed memory unnoticed.
    reset.write_text("5")
    before = status_bytes("VmRSS")
    function()
    peak = status_bytes("VmHWM")
    return None if before is None or peak is None else max(peak - before, 0)
