"""Builds the CPU library and, given a usable toolkit, the CUDA one. See docs/install.md."""

import os
import sys
import sysconfig
from glob import glob
from pathlib import Path
from typing import Any

from setuptools import setup

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT))
from cuda_toolkit import UnusableToolkitError, find_toolkit  # noqa: E402

CUDA_SWITCH = os.environ.get("TORCH_ROLL_INPLACE_CUDA") or "auto"
if CUDA_SWITCH not in ("0", "1", "auto"):
    sys.exit(f"TORCH_ROLL_INPLACE_CUDA must be 0, 1 or auto, not {CUDA_SWITCH!r}")


def give_up_on_cuda(reason: object) -> None:
    if CUDA_SWITCH == "1":
        sys.exit(f"TORCH_ROLL_INPLACE_CUDA=1, but the CUDA kernels cannot be built: {reason}")
    print(f"torch_roll_inplace: building for the CPU only: {reason}", file=sys.stderr)


toolkit = None
if CUDA_SWITCH != "0":
    try:
        toolkit = find_toolkit()
        os.environ["CUDA_HOME"] = str(toolkit.home)
    except UnusableToolkitError as error:
        give_up_on_cuda(error)

# This module reads CUDA_HOME when it is imported.
from torch.utils.cpp_extension import BuildExtension, CppExtension, CUDAExtension  # noqa: E402


def library(kind: Any, name: str, *sources: str, macros: tuple[str, ...] = ()) -> Any:
    shared = ("core/*.cpp", "binding/arguments.cpp", "binding/public_ops.cpp")
    nvcc_flags = ["-O3", "--threads=0", *(toolkit.architecture_flags if toolkit else ())]
    return kind(
        f"torch_roll_inplace.{name}",
        sorted(path for pattern in shared + sources for path in glob(f"csrc/{pattern}")),
        depends=glob("csrc/**/*.*h", recursive=True),
        include_dirs=[str(ROOT / "csrc")],
        define_macros=[("TORCH_TARGET_VERSION", "0x020a000000000000"), *((m, 1) for m in macros)],
        extra_compile_args={"cxx": ["-O2", "-g0", "-fvisibility=hidden"], "nvcc": nvcc_flags},
        py_limited_api=True,
    )


class BuildWithOptionalCuda(BuildExtension):
    def run(self) -> None:
        options = dict(self.__dict__)  # a run changes some, and a failed one leaves them so
        try:
            super().run()
        except Exception as error:
            if len(self.extensions) == 1:
                raise
            give_up_on_cuda(f"the build with CUDA failed: {error}")
            self.__dict__.update(options)
            del self.extensions[1:]
            super().run()
        if len(self.extensions) == 1:
            # An earlier build may have left one beside the CPU library.
            cpu_library = Path(self.get_ext_fullpath(self.extensions[0].name))
            for stale in cpu_library.parent.glob("_C_cuda*.so"):
                stale.unlink()


cpu_binding = ("binding/ops_cpu.cpp", "binding/queries.cpp", "binding/schemas.cpp")
libraries = [library(CppExtension, "_C", "cpu/*.cpp", *cpu_binding)]
if toolkit is not None:
    name = f"_C_cuda{toolkit.major}"
    sources = ("cuda/*.cu", "binding/ops_cuda.cpp")
    libraries += [library(CUDAExtension, name, *sources, macros=("USE_CUDA",))]

# The libraries use no Python API at all, but free-threaded Python refuses the abi3 tag.
is_free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")
setup(
    ext_modules=libraries,
    cmdclass={"build_ext": BuildWithOptionalCuda},
    options={} if is_free_threaded else {"bdist_wheel": {"py_limited_api": "cp310"}},
)
