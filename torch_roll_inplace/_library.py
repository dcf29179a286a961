"""Loads the native libraries and wraps their few plain C functions."""

import ctypes
import functools
import os
from collections.abc import Iterable
from pathlib import Path

import torch

_PACKAGE = Path(__file__).resolve().parent
_HOW_TO_BUILD = (
    "Build it with `pip install .` in the source tree, or `pip install -e .` to import it "
    "from there."
)


def _find(pattern: str) -> list[Path]:
    """Return libraries, oldest first. Their suffix depends on the Python that built them."""
    return sorted(_PACKAGE.glob(pattern), key=lambda path: path.stat().st_mtime)


@functools.cache
def library_path() -> str:
    """Return the path of the CPU shared library, for libtorch programs to load."""
    found = _find("_C.*so")
    if not found:
        raise ImportError(f"The native library is missing from {_PACKAGE}. {_HOW_TO_BUILD}")
    return str(found[-1])


def _load_cpu() -> ctypes.CDLL:
    path = library_path()
    if hasattr(torch.ops.torch_roll_inplace, "roll_"):
        try:
            return ctypes.CDLL(path, os.RTLD_NOLOAD)
        except OSError:
            raise ImportError(
                f"Another copy of torch_roll_inplace is already loaded, so the one in {_PACKAGE} "
                "cannot be: a process can define its operators only once. Import just one copy."
            ) from None
    try:
        torch.ops.load_library(path)
    except OSError as error:
        raise ImportError(
            f"{path} does not load under torch {torch.__version__} (it needs 2.10 or "
            f"newer): {error.__cause__ or error}. {_HOW_TO_BUILD}"
        ) from error
    return ctypes.CDLL(path)


def _load_cuda() -> ctypes.CDLL | str:
    """Load the CUDA library that matches torch, or return the reason why not."""
    if torch.version.hip is not None:
        return "this torch is for ROCm, and the package has no kernels for AMD GPUs"
    built = {path.name.removeprefix("_C_cuda").split(".")[0]: path for path in _find("_C_cuda*.so")}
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
    return ctypes.CDLL(str(built[running]))


_native = _load_cpu()
_native.torch_roll_inplace_vector_path.restype = ctypes.c_char_p
_native.torch_roll_inplace_owns_tensor_method.restype = ctypes.c_bool
_native.torch_roll_inplace_may_overlap_itself.restype = ctypes.c_bool
_native.torch_roll_inplace_may_overlap.restype = ctypes.c_bool

_cuda = _load_cuda()
WHY_NO_CUDA = _cuda if isinstance(_cuda, str) else None
VECTOR_PATH: str = _native.torch_roll_inplace_vector_path().decode()
OWNS_ATEN_ROLL: bool = _native.torch_roll_inplace_owns_tensor_method()


@functools.cache
def has_kernels(device: torch.device) -> bool:
    if device.type != "cuda" or isinstance(_cuda, str):
        return device.type == "cpu"
    if not torch.cuda.is_available():  # the tensor is fake
        return True
    _cuda.torch_roll_inplace_has_code.restype = ctypes.c_bool
    with torch.cuda.device(device):
        return bool(_cuda.torch_roll_inplace_has_code())


def why_no_kernels(device: torch.device) -> str:
    """Return the cause and the remedy, for a device that `has_kernels` denies."""
    if device.type != "cuda":
        return (
            "it has kernels for CPU and CUDA only. "
            "Use one of those devices to save memory, or torch.roll to avoid this warning."
        )
    if torch.version.hip is not None:
        return f"{WHY_NO_CUDA}. No reinstall changes that. Use torch.roll to avoid this warning."
    if WHY_NO_CUDA:
        return (
            f"{WHY_NO_CUDA}. To roll in place, reinstall with TORCH_ROLL_INPLACE_CUDA=1 and "
            "--no-build-isolation, using an nvcc that matches torch.version.cuda."
        )
    capability = ".".join(map(str, torch.cuda.get_device_capability(device)))
    return (
        f"it was built without code for {device}. To roll in place, reinstall it on this machine, "
        f"or with {capability} in TORCH_CUDA_ARCH_LIST."
    )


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
