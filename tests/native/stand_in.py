"""Builds the stand-in for two H100s, and talks to it from a process that has it preloaded.

Usage: stand_in.py ARGUMENTS, which runs Python with those over it. A program there first calls
`connect()`. Never print a tensor that is on the device, nor let pytest do so: it holds garbage,
whose formatting can take gigabytes.
"""

import ctypes
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
from collections import namedtuple
from pathlib import Path

HERE = Path(__file__).parent
KINDS = ("roll", "copy", "replay")
# `size` is the blocks of a roll, or the bytes of a copy.
Event = namedtuple("Event", "device_of_torch device stream data size kind is_captured")

# Generated code, and torch's launcher for it, look these up by name.
_LOOKED_UP = """cuLaunchKernel cuLaunchKernelEx cuFuncSetAttribute cuFuncSetCacheConfig
cuCtxSetCurrent cuDevicePrimaryCtxRetain cuModuleUnload cuGetErrorString cuCtxGetLimit
cuCtxSetLimit cuTensorMapEncodeTiled cuOccupancyMaxActiveBlocksPerMultiprocessor"""


def _folder_of(package):
    return Path(importlib.util.find_spec(package).origin).parent


def _calls():
    """Return the names of all that torch and Triton may ask of the runtime, driver and cuBLAS."""
    libraries = [_folder_of("torch") / f"lib/lib{n}.so" for n in ("torch_cuda", "c10_cuda")]
    libraries.append(_folder_of("torch") / "lib/libtorch_python.so")
    imports = subprocess.check_output(["nm", "-D", "-u", *libraries], text=True)
    names = re.findall(r" (cuda[A-Z]\w*|cublas\w*|__cuda\w*(?:Kernel|Configuration)\w*)", imports)
    for path in (_folder_of("triton") / "backends/nvidia").glob("driver.*"):
        names += re.findall(r"\b(cu[A-Z]\w*)\(", path.read_text("utf-8"))
    return {*names, *_LOOKED_UP.split()} - {"cudaGetErrorString", "cudaGetErrorName"}


def build(folder, nvcc="nvcc"):
    """Return the environment variables with which a process runs over the stand-in."""
    defaults, library = folder / "defaults.c", folder / "libcuda.so.1"
    defaults.write_text(
        "".join(f"__attribute__((weak)) int {n}() {{ return 0; }}\n" for n in _calls())
    )
    flags = ["-shared", "-cudart=none", "-Xcompiler=-fPIC", f"-Xlinker=-soname={library.name}"]
    subprocess.check_call([nvcc, *flags, HERE / "stand_in_runtime.cpp", defaults, "-o", library])
    (folder / "libcuda.so").symlink_to(library)
    return {
        "LD_PRELOAD": str(library),
        "TRITON_LIBCUDA_PATH": str(folder),
        "TORCHINDUCTOR_COMPILE_THREADS": "1",
        "PYTHONPATH": os.pathsep.join([str(HERE), *sys.path]),
    }


def runtime():
    return ctypes.CDLL(os.environ["LD_PRELOAD"])


def connect():
    """Our library links a CUDA runtime of its own. Have it call the stand-in instead."""
    from torch_roll_inplace import _library

    names = ("set_device", "get_attributes", "launch", "get_device", "error_string")
    table = (ctypes.c_void_p * 5).in_dll(_library._cuda, "torch_roll_inplace_runtime")
    ctypes.c_void_p.in_dll(runtime(), "stand_in_real_error_string").value = table[4]
    table[:] = [ctypes.cast(runtime()[f"stand_in_{n}"], ctypes.c_void_p).value for n in names]


def take_events(*kinds):
    """Return the events of these kinds since the last call, and forget all."""
    take, width = runtime().stand_in_take_events, len(Event._fields)
    numbers = (ctypes.c_int64 * take(None))()
    events = (Event(*numbers[i : i + width]) for i in range(0, take(numbers), width))
    return [e._replace(kind=KINDS[e.kind]) for e in events if KINDS[e.kind] in kinds]


def pass_checks_of_values(monkeypatch):
    """Swin's checks compare values, and the device computes none. Have them find no fault there."""
    import torch

    from torch_roll_inplace.swin._recognize import layers
    from torch_roll_inplace.swin._windows import checks

    is_true, is_close, is_equal = torch.Tensor.__bool__, layers._close, torch.equal
    are_close = checks._is_close
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda t: is_true(t) and not t.is_cuda)
    monkeypatch.setattr(layers, "_close", lambda a, b: is_close(a, b) or a.is_cuda)
    monkeypatch.setattr(checks, "_is_close", lambda a, b: are_close(a, b) or a.is_cuda)
    monkeypatch.setattr(torch, "equal", lambda a, b: is_equal(a, b) or a.is_cuda)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | build(Path(scratch))
        sys.exit(subprocess.call([sys.executable, *sys.argv[1:]], env=environment))
