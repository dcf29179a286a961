"""Finds CUDA toolkits, and compiles the kernels with one. Used by setup.py."""

import importlib.metadata
import itertools
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

OLDEST_RELEASE = (11, 7)  # for __grid_constant__
IS_WINDOWS = sys.platform == "win32"

# TORCH_CUDA_ARCH_LIST takes these names as well as numbers. We do not use torch's parser, which
# is private, raises for a GPU that is newer than that torch, and does not know what nvcc offers.
_GENERATIONS = {
    "Kepler+Tesla": "3.7",
    "Kepler": "3.5+PTX",
    "Maxwell+Tegra": "5.3",
    "Maxwell": "5.0 5.2+PTX",
    "Pascal": "6.0 6.1+PTX",
    "Volta+Tegra": "7.2",
    "Volta": "7.0+PTX",
    "Turing": "7.5+PTX",
    "Ampere+Tegra": "8.7",
    "Ampere": "8.0 8.6+PTX",
    "Ada": "8.9+PTX",
    "Hopper": "9.0+PTX",
    "Blackwell+Tegra": "11.0",
    "Blackwell": "10.0 10.3 12.0 12.1+PTX",
    "Rubin": "10.7+PTX",
}


class UnusableToolkitError(RuntimeError):
    """Says why the CUDA kernels cannot be built."""


@dataclass(frozen=True)
class Toolkit:
    # As it was found: it may be a wrapper, or work only beside its profile.
    nvcc: str
    is_named: bool

    def compile(self, source: Path, output: Path, include: Path, is_strict: bool = False) -> None:
        offered = list(map(int, re.findall(r"compute_(\d+)", self._run("--list-gpu-arch"))))
        architectures = chosen_architectures(offered, is_strict)
        flags = ["-std=c++17", "-O3", "--threads=0"]
        output.parent.mkdir(parents=True, exist_ok=True)
        self._run(
            *_host_options(), *flags, *architectures, f"-I{include}", "-c", source, "-o", output
        )

    def library_dirs(self) -> list[str]:
        """Return where the static runtime may be, if the linker does not find it anyway."""
        profile = self._run("--dryrun", "-x", "cu", "-c", os.devnull)
        named = [path for path in re.findall(r'-L"?([^"\s]+)', profile) if "stubs" not in path]
        # The profile of PyPI's nvcc names a lib64 that it does not have.
        return [*named, str(Path(self.nvcc).parent.parent / ("lib/x64" if IS_WINDOWS else "lib"))]

    def check_release(self) -> None:
        release = re.search(r"release (\d+)\.(\d+)", self._run("--version"))
        if release is None or (int(release[1]), int(release[2])) < OLDEST_RELEASE:
            found = f"CUDA {release[1]}.{release[2]}" if release else "of an unknown release"
            oldest = ".".join(map(str, OLDEST_RELEASE))
            raise UnusableToolkitError(f"{self.nvcc} is {found}, and the kernels need {oldest}")

    def _run(self, *arguments: object) -> str:
        command = [self.nvcc, *map(str, arguments)]
        try:
            return subprocess.check_output(
                command, stdin=subprocess.DEVNULL, stderr=subprocess.STDOUT, errors="replace"
            )
        except (OSError, subprocess.CalledProcessError) as error:
            output = getattr(error, "output", error)
            raise UnusableToolkitError(f"`{' '.join(command)}` failed: {output}") from error


def find_toolkits(pass_over: Callable[[object, bool], None]) -> Iterator[Toolkit]:
    """Yield the one that is named, the machine's own, and then that from PyPI.

    `pass_over` hears why one cannot be used, and whether it is the named one.
    """
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    named = shutil.which("nvcc", path=Path(home, "bin")) if home else None
    if home and not named:
        pass_over(f"nvcc was not found in {home}", True)
    others = map(shutil.which, ("nvcc", "/usr/local/cuda/bin/nvcc", *_nvcc_from_pypi()))
    for nvcc in dict.fromkeys(filter(None, (named, *others))):
        toolkit = Toolkit(nvcc, nvcc == named)
        try:
            toolkit.check_release()
        except UnusableToolkitError as error:
            pass_over(error, toolkit.is_named)
        else:
            yield toolkit


def default_architectures(offered: Iterable[int]) -> list[str]:
    """Code for the oldest GPU of a generation runs on all of it, and PTX on whatever is left."""
    numbers = sorted(number for number in offered if number >= 50)
    oldest = sorted({number // 10: number for number in reversed(numbers)}.values())
    ptx = next((number for number in oldest if number >= 70), None)
    if platform.machine() == "aarch64" and 87 in numbers:  # Jetson Orin does not run sm_80's code
        oldest = sorted({*oldest, 87})
    if ptx is None:
        raise UnusableToolkitError("nvcc lists no architecture that the kernels support")
    return [*(_flag(number, "sm") for number in oldest), _flag(ptx, "compute")]


def chosen_architectures(offered: list[int], is_strict: bool) -> list[str]:
    """Return as much of TORCH_CUDA_ARCH_LIST as this nvcc can build, or else the defaults."""
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    flags, left_out = [], []
    for entry in _entries(_visible_gpus() if listed == "native" else listed):
        match = re.fullmatch(r"(\d+)\.(\d)([af]?)(\+PTX)*", entry)
        if match and int(match[1] + match[2]) in offered:
            kinds = ("sm", "compute") if match[4] else ("sm",)
            flags += [_flag("".join(match.groups()[:3]), kind) for kind in kinds]
        else:
            left_out.append(entry)
    if left_out:
        problem = f"this nvcc cannot build {' '.join(left_out)} of TORCH_CUDA_ARCH_LIST"
        if is_strict:
            raise UnusableToolkitError(problem)
        print(f"torch_roll_inplace: {problem}", file=sys.stderr)
        flags += default_architectures(offered)[-1:] if flags else []  # PTX, for newer GPUs
    return list(dict.fromkeys(flags)) or default_architectures(offered)


def _entries(listed: str) -> list[str]:
    for name, numbers in _GENERATIONS.items():
        listed = listed.replace(name, numbers)
    return re.findall(r"[^\s;,]+", listed)


def _visible_gpus() -> str:
    capabilities = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
    return " ".join(f"{major}.{minor}+PTX" for major, minor in sorted(set(capabilities)))


def _host_options() -> list[str]:
    if IS_WINDOWS:
        return ["-Xcompiler=/MD"]  # the C++ runtime that torch has
    # CC may have a wrapper such as ccache before the compiler, and flags after it.
    words = shlex.split(os.environ.get("CC", ""))
    commands = list(itertools.takewhile(lambda word: not word.startswith("-"), words))
    return [*(["-ccbin", commands[-1]] if commands else []), "-Xcompiler=-fPIC,-fvisibility=hidden"]


def _flag(number: int | str, kind: str) -> str:
    return f"-gencode=arch=compute_{number},code={kind}_{number}"


def _nvcc_from_pypi() -> list[str]:
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc") or []
    except importlib.metadata.PackageNotFoundError:
        return []
    return [str(file.locate()) for file in files if file.name in ("nvcc", "nvcc.exe")]
