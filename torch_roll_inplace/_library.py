"""Loads the native libraries at import, and wraps their few plain C functions.

Tensors reach the kernels through the dispatcher. The functions here serve NumPy arrays, the checks
for overlap, and the question whether a GPU has our kernels.
"""

import builtins
import ctypes
import functools
import struct
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch

from . import _sources, _system

_PACKAGE = Path(__file__).resolve().parent
_SOURCE_DIGEST = _sources.digest(_PACKAGE.parent)
_HOW_TO_BUILD = (
    "Build it with `pip install .` in the source tree, or `pip install -e .` to import it "
    "from there."
)
# Without these flags, pip and uv would keep the build that they have, or take it from their cache.
_HOW_TO_REBUILD = (
    "rebuild from SOURCE, the checkout or git URL, with TORCH_ROLL_INPLACE_CUDA=1 set: "
    "`pip install --force-reinstall --no-deps --no-cache-dir SOURCE` or "
    "`uv pip install --reinstall --no-deps --no-cache SOURCE`."
)


def _find(name: str) -> list[Path]:
    """Return libraries, oldest first. Their suffix depends on the Python that built them."""
    return sorted(
        _PACKAGE.glob(f"{name}.*{_system.LIBRARY_SUFFIX}"), key=lambda path: path.stat().st_mtime
    )


@functools.cache
def library_path() -> str:
    """Return the path of the CPU shared library, for libtorch programs to load.

    Example:
        >>> torch.ops.load_library(library_path())  # as `dlopen` does in C++
    """
    found = _find("_C")
    if not found:
        raise ImportError(f"The native library is missing from {_PACKAGE}. {_HOW_TO_BUILD}")
    return str(found[-1])


def _checked(library: ctypes.CDLL, path: object) -> ctypes.CDLL:
    """Return `library`, unless it was built from other C++ sources than those of this checkout."""
    library.torch_roll_inplace_source_digest.restype = ctypes.c_char_p
    if _SOURCE_DIGEST not in (None, library.torch_roll_inplace_source_digest().decode()):
        raise ImportError(
            f"{path} was built from other sources than those of {_PACKAGE}. Rebuild it, by running "
            "`pip install -e .` or `pip install .` again in the source tree."
        )
    library.torch_roll_inplace_moves_of_thread.restype = ctypes.POINTER(ctypes.c_int64)
    return library


def _load_cpu() -> ctypes.CDLL:
    path = library_path()
    if hasattr(torch.ops.torch_roll_inplace, "roll_"):
        if library := _system.already_loaded(path):
            return _checked(library, path)
        raise ImportError(
            f"Another copy of torch_roll_inplace is already loaded, so the one in {_PACKAGE} "
            "cannot be: a process can define its operators only once. Import just one copy."
        )
    try:
        torch.ops.load_library(path)
    except OSError as error:
        raise ImportError(
            f"{path} does not load under torch {torch.__version__} (it needs 2.10 or "
            f"newer): {error.__cause__ or error}. {_HOW_TO_BUILD}"
        ) from error
    return _checked(ctypes.CDLL(path), path)


def _load_cuda() -> ctypes.CDLL | str:
    """Load the CUDA library, or return the reason why not."""
    found = _find("_C_cuda")
    if torch.version.hip is not None:
        return "this torch is for ROCm, and the package has no kernels for AMD GPUs"
    if not found:
        record = _PACKAGE / "why_no_cuda.txt"  # setup.py writes this file.
        cause = f" ({record.read_text('utf-8')})" if record.exists() else ""
        return f"the package was built without CUDA{cause}"
    if torch.version.cuda is None:
        return "this torch has no CUDA"
    try:
        torch.ops.load_library(str(found[-1]))
    except OSError as error:
        return f"its CUDA library does not load: {error.__cause__ or error}"
    library = _checked(ctypes.CDLL(str(found[-1])), found[-1])
    library.torch_roll_inplace_why_no_code.restype = ctypes.c_char_p
    return library


def _function(name: str, result: type) -> Any:
    function = getattr(_native, f"torch_roll_inplace_{name}")
    function.restype = result
    return function


_native = _load_cpu()
_may_overlap_itself = _function("may_overlap_itself", ctypes.c_bool)
_may_overlap = _function("may_overlap", ctypes.c_bool)
_roll_array = _function("roll_array", ctypes.c_char_p)
_roll_array_lines = _function("roll_array_lines", ctypes.c_char_p)

_cuda = _load_cuda()
WHY_NO_CUDA = _cuda if isinstance(_cuda, str) else None
_reasons: dict[torch.device, str | None] = {}
VECTOR_PATH: str = _function("vector_path", ctypes.c_char_p)().decode()
OWNS_ATEN_ROLL: bool = _function("owns_tensor_method", ctypes.c_bool)()


class _Moves(threading.local):
    """This thread's counts of moves (csrc/binding/moves.h), as a list that `is_cuda` indexes.

    Code that rolls with built-in ops adds to them too.
    """

    def __init__(self) -> None:
        libraries = (_native, _native if isinstance(_cuda, str) else _cuda)
        self.counters = [lib.torch_roll_inplace_moves_of_thread().contents for lib in libraries]


moves = _Moves()


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu" or (device.type == "cuda" and _why_no_code(device) is None)


def why_no_kernels(device: torch.device) -> str:
    """Return the cause and the remedy, for a device that `has_kernels` denies."""
    if device.type != "cuda":
        return "it has kernels for CPU and CUDA only. Use torch.roll to avoid this warning."
    if torch.version.hip is not None:
        return f"{WHY_NO_CUDA}. No reinstall changes that. Use torch.roll to avoid this warning."
    if WHY_NO_CUDA:
        return f"{WHY_NO_CUDA}. To get the kernels, {_HOW_TO_REBUILD}"
    capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
    return (
        f"{_why_no_code(device)}. To get the kernels, put {capability} in TORCH_CUDA_ARCH_LIST. "
        "For a driver before the 580 series, or a GPU before capability 7.5, also set CUDA_HOME "
        f"to a CUDA 12 toolkit. Then {_HOW_TO_REBUILD}"
    )


def _why_no_code(device: torch.device) -> str | None:
    if isinstance(_cuda, str):
        return _cuda
    # Without a GPU, a CUDA tensor must be a fake one.
    if device not in _reasons and torch.cuda.is_available():
        with torch.cuda.device(device):
            reason = _cuda.torch_roll_inplace_why_no_code(torch.cuda.current_device())
        if reason != b"":  # An empty string means a temporary CUDA error, so do not cache it.
            _reasons[device] = reason and reason.decode()
    return _reasons.get(device)


def report_error_to_kernel(error: BaseException) -> None:
    """Tell the native kernel that has called Python why that call is about to fail."""
    if not isinstance(_cuda, str):
        interrupt = isinstance(error, KeyboardInterrupt) and ctypes.pythonapi.PyErr_SetInterrupt
        message = "\n".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", ())])
        _cuda.torch_roll_inplace_report_error(message.encode(), interrupt or None)


def may_overlap_itself(width: int, sizes: Sequence[int], byte_strides: Sequence[int]) -> bool:
    return bool(_may_overlap_itself(_pack(width, len(sizes), *sizes, *byte_strides)))


def may_overlap(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Whether two views of one storage share a byte."""
    views = [n for t in (a, b) for n in (t.itemsize, t.dim(), *t.shape, *byte_strides(t))]
    distance = int(b.storage_offset()) * b.itemsize - int(a.storage_offset()) * a.itemsize
    return bool(_may_overlap(_pack(*views, distance)))


def byte_strides(tensor: torch.Tensor) -> list[int]:
    return [stride * tensor.itemsize for stride in tensor.stride()]


def roll_array(
    array: Sequence[int], shifts: Sequence[int], dims: Sequence[int], reversal: bool
) -> None:
    if error := _roll_array(_pack(*array, len(shifts), *shifts, len(dims), *dims, reversal)):
        _raise(error)


def roll_array_lines(array: Sequence[int], shifts: np.ndarray, dim: int, negate: bool) -> None:
    stored = (shifts.ctypes.data, shifts.ndim, *shifts.strides, shifts.dtype.kind == "i")
    if error := _roll_array_lines(_pack(*array, *stored, dim, negate)):
        _raise(error)


def _pack(*numbers: int) -> bytes:
    return struct.pack(f"{len(numbers)}q", *numbers)


def _raise(error: bytes) -> NoReturn:
    kind, _, message = error.decode().partition(":")
    raise getattr(builtins, kind)(message)
