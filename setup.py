"""Builds the CPU library and, given a usable toolkit, the CUDA one. See docs/install.md."""

import contextlib
import os
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
from glob import glob
from pathlib import Path
from typing import Any

import torch
from setuptools import setup
from torch.utils.cpp_extension import BuildExtension, CppExtension

ROOT = Path(__file__).resolve().parent
sys.path.insert(0, str(ROOT / "tools"))
from cuda_toolkit import IS_WINDOWS, Toolkit, find_toolkits  # noqa: E402

CUDA_SWITCH = os.environ.get("TORCH_ROLL_INPLACE_CUDA") or "auto"
if CUDA_SWITCH not in ("0", "1", "auto"):
    sys.exit(f"TORCH_ROLL_INPLACE_CUDA must be 0, 1 or auto, not {CUDA_SWITCH!r}")

MACROS = {
    "TORCH_TARGET_VERSION": "0x020a000000000000",
    "ROLL_SOURCE_DIGEST": runpy.run_path(str(ROOT / "torch_roll_inplace/_sources.py"))["digest"](
        ROOT
    ),
}
# MSVC would warn of each narrowing, and of standard functions such as getenv.
MSVC_FLAGS = ["/O2", "/wd4244", "/wd4267", "/wd4996"]
GNU_FLAGS = ["-O2", "-g0", "-fvisibility=hidden"]
# Python may have been built for a macOS whose C++ library predates C++17.
APPLE_FLAGS = [*GNU_FLAGS, "-mmacosx-version-min=11.0"]
FLAGS = {"win32": MSVC_FLAGS, "darwin": APPLE_FLAGS}.get(sys.platform, GNU_FLAGS)
HOW_TO_GET_A_COMPILER = {
    "win32": 'Install "Build Tools for Visual Studio", 2022 or newer, with its workload "Desktop '
    'development with C++": https://visualstudio.microsoft.com/visual-cpp-build-tools/',
    "darwin": "Install Apple's with `xcode-select --install`.",
}.get(sys.platform, "Install GCC or Clang, for example with `apt install g++`.")

# torch refuses a developer prompt unless this is set. One for another target is of no use.
if os.environ.pop("VSCMD_ARG_TGT_ARCH", None) == "x64":
    os.environ["DISTUTILS_USE_SDK"] = "1"
    os.environ["VSCMD_ARG_TGT_ARCH"] = "x64"

why_no_cuda: list[str] = []  # pip hides what is printed, so the package keeps this


def report(message: str, is_fatal_if_required: bool) -> None:
    if CUDA_SWITCH == "1" and is_fatal_if_required:
        sys.exit(f"TORCH_ROLL_INPLACE_CUDA=1, but the CUDA kernels cannot be built: {message}")
    print(f"torch_roll_inplace: {message}", file=sys.stderr)


def give_up_on_cuda(reason: str) -> None:
    why_no_cuda.insert(0, reason)
    report(reason if CUDA_SWITCH == "1" else f"building for the CPU only: {reason}", True)


def pass_over(reason: object, is_named: bool) -> None:
    lines = str(reason).strip().rpartition("` failed: ")[2].splitlines() or ["it says nothing"]
    why_no_cuda.append(next((line for line in lines if re.search("error|fatal", line)), lines[0]))
    report(f"a CUDA toolkit is unusable: {reason}", is_named)


def usable_toolkits() -> list[Toolkit]:
    toolkits: list[Toolkit] = []
    if CUDA_SWITCH == "0":
        why_no_cuda.append("TORCH_ROLL_INPLACE_CUDA was 0")
    elif torch.version.hip is not None:
        give_up_on_cuda("this torch is for ROCm, which the kernels do not support")
    elif torch.version.cuda is None and not IS_WINDOWS:  # see `declare_torch_cuda`
        give_up_on_cuda("the torch used for this build has no CUDA support")
    elif not (toolkits := list(find_toolkits(pass_over))):
        give_up_on_cuda("no usable nvcc was found")
    return toolkits


def library(name: str, *sources: str, macros: tuple[str, ...] = (), **options: Any) -> Any:
    shared = ("core/*.cpp", "binding/arguments.cpp", "binding/public_ops.cpp", "binding/shared.cpp")
    return CppExtension(
        f"torch_roll_inplace.{name}",
        sorted(path for pattern in shared + sources for path in glob(f"csrc/{pattern}")),
        depends=glob("csrc/**/*.*h", recursive=True),
        include_dirs=[str(ROOT / "csrc")],
        define_macros=[*MACROS.items(), *((macro, "1") for macro in macros)],
        extra_compile_args={"cxx": FLAGS},
        py_limited_api=True,
        **options,
    )


class BuildWithOptionalCuda(BuildExtension):
    def run(self) -> None:
        self.force = True  # the toolkit or the architectures may differ from the last build's
        super().run()
        # An earlier build may have left a CUDA library beside the CPU one.
        built = [Path(self.get_ext_fullpath(extension.name)) for extension in self.extensions]
        for stale in set(built[0].parent.glob(f"_C_cuda*{built[0].suffix}")) - set(built):
            stale.unlink()
        record = built[0].with_name("why_no_cuda.txt")
        record.unlink(missing_ok=True)
        if len(built) == 1:
            record.write_text("; ".join(dict.fromkeys(why_no_cuda)), "utf-8")

    def build_extensions(self) -> None:
        self.find_compiler()
        super().build_extensions()

    def find_compiler(self) -> None:
        if IS_WINDOWS:
            with contextlib.suppress(Exception):  # whose class changes in setuptools 84
                self.compiler.initialize()
            command = getattr(self.compiler, "cc", None)
        else:
            command = self.compiler.compiler_cxx[0]
        if not (command and shutil.which(command)):
            sys.exit(f"torch_roll_inplace needs a C++ compiler. {HOW_TO_GET_A_COMPILER}")
        if IS_WINDOWS:
            # torch calls `cl` by name, which a plain prompt does not have on its path.
            os.environ["PATH"] = os.pathsep.join([str(Path(command).parent), os.environ["PATH"]])

    def declare_torch_cuda(self) -> list[str]:
        """On Windows, the torch that pip builds with has no CUDA, whatever the user's has."""
        exports, library = (Path(self.build_temp, f"torch_cuda.{kind}") for kind in ("def", "lib"))
        exports.write_text("LIBRARY torch_cuda.dll\nEXPORTS\naoti_torch_get_current_cuda_stream\n")
        subprocess.check_call(
            [self.compiler.lib, f"/def:{exports}", f"/out:{library}", "/machine:x64"]
        )
        return [str(library), "/NODEFAULTLIB:LIBCMT"]  # which CUDA's runtime asks for

    def get_export_symbols(self, extension: Any) -> list[str]:
        return []  # these are libraries, not Python modules

    def build_extension(self, extension: Any) -> None:
        if extension is self.extensions[0]:
            super().build_extension(extension)
            return
        kernels = Path(self.build_temp, f"roll.cu{self.compiler.obj_extension}")
        torch_dirs = extension.library_dirs
        for toolkit in toolkits:
            try:
                toolkit.compile(
                    ROOT / "csrc/cuda/roll.cu", kernels, ROOT / "csrc", CUDA_SWITCH == "1"
                )
                extension.extra_objects = [str(kernels)]
                if IS_WINDOWS:
                    extension.extra_link_args = self.declare_torch_cuda()
                extension.library_dirs = [*torch_dirs, *toolkit.library_dirs()]
                super().build_extension(extension)
            except Exception as error:
                pass_over(error, toolkit.is_named)
            else:
                report(f"built the CUDA kernels with {toolkit.nvcc}", False)
                return
        give_up_on_cuda("the build with CUDA failed")
        self.extensions.remove(extension)


cpu_binding = [
    f"binding/{name}.cpp" for name in ("ops_cpu", "plain_memory", "schemas", "trim_heap")
]
libraries = [library("_C", "cpu/*.cpp", *cpu_binding, libraries=[] if IS_WINDOWS else ["pthread"])]
if toolkits := usable_toolkits():
    # With a runtime of its own, the library does not care which CUDA torch was built for.
    on_linux = ["torch_cuda", "cudart_static", "dl", "pthread", "rt"]
    links = ["cudart_static"] if IS_WINDOWS else on_linux
    libraries += [library("_C_cuda", "binding/ops_cuda.cpp", macros=("USE_CUDA",), libraries=links)]

# The libraries link no Python at all, but free-threaded Python refuses the abi3 tag.
is_free_threaded = sysconfig.get_config_var("Py_GIL_DISABLED")
setup(
    ext_modules=libraries,
    cmdclass={"build_ext": BuildWithOptionalCuda},
    options={} if is_free_threaded else {"bdist_wheel": {"py_limited_api": "cp310"}},
)
