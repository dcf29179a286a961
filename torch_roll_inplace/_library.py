"""Loads the native libraries and wraps their few plain C functions."""

import ctypes
from collections.abc import Iterable
from pathlib import Path

import torch

_PACKAGE = Path(__file__).resolve().parent
_CPU_LIBRARY = _PACKAGE / "_C.abi3.so"
_HOW_TO_BUILD = (
    "Build it with `pip install .` in the source tree, or `pip install -e .` to import it "
    "from there."
)


def library_path() -> str:
    """Return the path of the CPU shared library, for libtorch programs to load."""
    return str(_CPU_LIBRARY)


def _load_cpu() -> ctypes.CDLL:
    if not _CPU_LIBRARY.exists():
        raise ImportError(f"The native library {_CPU_LIBRARY} is missing. {_HOW_TO_BUILD}")
    try:
        torch.ops.load_library(library_path())
    except OSError as error:
        raise ImportError(
            f"{_CPU_LIBRARY} does not load under torch {torch.__version__} (it needs 2.10 or "
            f"newer): {error.__cause__ or error}. {_HOW_TO_BUILD}"
        ) from error
    return ctypes.CDLL(library_path())


def _load_cuda() -> str | None:
    """Load the CUDA library that matches torch, or return the reason why not."""
    built = {
        path.name.removeprefix("_C_cuda").split(".")[0]: path
        for path in _PACKAGE.glob("_C_cuda*.so")
    }
    if not built:
        return "the package was built without CUDA"
    running = (torch.version.cuda or "").split(".")[0]
    if running not in built:
        has = f"CUDA {torch.version.cuda}" if running else "no CUDA"
        return f"the package was built for CUDA {', '.join(built)}, but this torch has {has}"
    try:
        torch.ops.load_library(str(built[running]))
    except OSError as error:
        return f"its CUDA library does not load: {error.__cause__ or error}"
    return None


_native = _load_cpu()
_native.torch_roll_inplace_vector_path.restype = ctypes.c_char_p
_native.torch_roll_inplace_owns_tensor_method.restype = ctypes.c_bool
_native.torch_roll_inplace_may_overlap_itself.restype = ctypes.c_bool
_native.torch_roll_inplace_may_overlap.restype = ctypes.c_bool

WHY_NO_CUDA = _load_cuda()
VECTOR_PATH: str = _native.torch_roll_inplace_vector_path().decode()
OWNS_ATEN_ROLL: bool = _native.torch_roll_inplace_owns_tensor_method()


def has_kernels(device: torch.device) -> bool:
    return device.type == "cpu" or (device.type == "cuda" and WHY_NO_CUDA is None)


def may_overlap_itself(width: int, sizes: Iterable[int], byte_strides: Iterable[int]) -> bool:
    return bool(_native.torch_roll_inplace_may_overlap_itself(_layout(width, sizes, byte_strides)))


def may_overlap(a: torch.Tensor, b: torch.Tensor) -> bool:
    """Whether two views of one storage share a byte."""
    layouts = [_layout(t.itemsize, t.shape, byte_strides(t)) for t in (a, b)]
    distance = int(b.storage_offset()) * b.itemsize - int(a.storage_offset()) * a.itemsize
    return bool(_native.torch_roll_inplace_may_overlap(*layouts, ctypes.c_int64(distance)))


def byte_strides(tensor: torch.Tensor) -> list[int]:
    return [stride * tensor.itemsize for stride in tensor.stride()]


def _layout(width: int, sizes: Iterable[int], strides: Iterable[int]) -> object:
    dims = [value for dim in zip(sizes, strides, strict=True) for value in dim]
    return (ctypes.c_int64 * (2 + len(dims)))(width, len(dims) // 2, *dims)
