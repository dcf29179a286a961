"""Finds CUDA toolkits, and compiles the kernels with one. Used by setup.py."""

import importlib.metadata
import os
import re
import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

OLDEST_RELEASE = (11, 7)  # for __grid_constant__

# The names that TORCH_CUDA_ARCH_LIST takes beside numbers.
_GENERATIONS = {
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
}


class UnusableToolkitError(RuntimeError):
    """Says why the CUDA kernels cannot be built."""


@dataclass(frozen=True)
class Toolkit:
    # As it was found: it may be a wrapper, or work only beside its profile.
    nvcc: str
    is_named: bool

    def compile(self, source: Path, output: Path, include: Path) -> None:
        listed = os.environ.get("TORCH_CUDA_ARCH_LIST")
        if listed:
            architectures = listed_architectures(listed)
        else:
            offered = re.findall(r"compute_(\d+)", self._run("--list-gpu-arch"))
            architectures = default_architectures(map(int, offered))
        host = ["-ccbin", os.environ["CC"].split()[-1]] if os.environ.get("CC") else []
        flags = ["-std=c++17", "-O3", "--threads=0", "-Xcompiler=-fPIC,-fvisibility=hidden"]
        output.parent.mkdir(parents=True, exist_ok=True)
        self._run(*host, *flags, *architectures, f"-I{include}", "-c", source, "-o", output)

    def library_dirs(self) -> list[str]:
        """Return where the static runtime may be, if the linker does not find it anyway."""
        profile = self._run("--dryrun", "-x", "cu", "-c", os.devnull)
        named = [path for path in re.findall(r'-L"?([^"\s]+)', profile) if "stubs" not in path]
        # The profile of PyPI's nvcc names a lib64 that it does not have.
        return [*named, str(Path(self.nvcc).parent.parent / "lib")]

    def check_release(self) -> None:
        release = re.search(r"release (\d+)\.(\d+)", self._run("--version"))
        if release is None or (int(release[1]), int(release[2])) < OLDEST_RELEASE:
            found = f"CUDA {release[1]}.{release[2]}" if release else "of an unknown release"
            oldest = ".".join(map(str, OLDEST_RELEASE))
            raise UnusableToolkitError(f"{self.nvcc} is {found}, and the kernels need {oldest}")

    def _run(self, *arguments: object) -> str:
        command = [self.nvcc, *map(str, arguments)]
        try:
            return subprocess.check_output(command, stderr=subprocess.STDOUT, text=True)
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
    if ptx is None:
        raise UnusableToolkitError("nvcc lists no architecture that the kernels support")
    return [*(_flag(number, "sm") for number in oldest), _flag(ptx, "compute")]


def listed_architectures(listed: str) -> list[str]:
    for name, numbers in _GENERATIONS.items():
        listed = listed.replace(name, numbers)
    flags = []
    for entry in listed.replace(";", " ").split():
        match = re.fullmatch(r"(\d+)\.(\d[af]?)(\+PTX)*", entry)
        if match is None:
            raise UnusableToolkitError(f"TORCH_CUDA_ARCH_LIST has an unknown entry, {entry!r}")
        kinds = ("sm", "compute") if match[3] else ("sm",)
        flags += [_flag(match[1] + match[2], kind) for kind in kinds]
    return list(dict.fromkeys(flags))


def _flag(number: int | str, kind: str) -> str:
    return f"-gencode=arch=compute_{number},code={kind}_{number}"


def _nvcc_from_pypi() -> list[str]:
    try:
        files = importlib.metadata.files("nvidia-cuda-nvcc") or []
    except importlib.metadata.PackageNotFoundError:
        return []
    return [str(file.locate()) for file in files if file.name == "nvcc"]
