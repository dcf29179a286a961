"""Finds a CUDA toolkit that suits the installed torch. Used by setup.py."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

import torch


class UnusableToolkitError(RuntimeError):
    """Says why the CUDA kernels cannot be built."""


@dataclass(frozen=True)
class Toolkit:
    home: Path
    major: int
    architecture_flags: list[str]  # for nvcc; none if TORCH_CUDA_ARCH_LIST is to decide


def find_toolkit() -> Toolkit:
    torch_cuda_version = torch.version.cuda
    if torch.version.hip is not None:
        raise UnusableToolkitError("this torch is for ROCm, which the kernels do not support")
    if torch_cuda_version is None:
        raise UnusableToolkitError("the torch used for this build has no CUDA support")
    nvcc = _find_nvcc()
    version = _ask(nvcc, r"release (\d+\.\d+)", "--version")[0]
    major = version.split(".")[0]
    if major != torch_cuda_version.split(".")[0]:
        raise UnusableToolkitError(
            f"{nvcc} is CUDA {version}, but the torch used for this build has CUDA "
            f"{torch_cuda_version} (to build against your own torch, pass --no-build-isolation)"
        )
    # nvcc may be a wrapper script, so its own path says nothing about the toolkit's.
    home = _ask(nvcc, r"#\$ TOP=(.+)", "--dryrun", "-x", "cu", "-c", os.devnull)[0]
    flags = []
    if not os.environ.get("TORCH_CUDA_ARCH_LIST"):
        offered = _ask(nvcc, r"compute_(\d+)", "--list-gpu-arch")
        flags = architecture_flags(_wanted_architectures(), set(map(int, offered)))
    return Toolkit(Path(home).resolve(), int(major), flags)


def architecture_flags(wanted: set[int], offered: set[int]) -> list[str]:
    """Ask for machine code for all that nvcc can of `wanted`, and PTX for GPUs that are newer."""
    chosen = sorted(wanted & offered) or [min(offered)]
    is_ahead_of_nvcc = max(wanted, default=0) > max(offered)
    ptx = max(offered) if is_ahead_of_nvcc else chosen[-1]
    flags = [f"-gencode=arch=compute_{number},code=sm_{number}" for number in chosen]
    return [*flags, f"-gencode=arch=compute_{ptx},code=compute_{ptx}"]


def _wanted_architectures() -> set[int]:
    """Return those that this torch has code for, and those of the GPUs that are present."""
    # Without a GPU, the public function returns nothing.
    built = " ".join(torch.cuda.get_arch_list()) or getattr(torch._C, "_cuda_getArchFlags", str)()
    present = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
    return {*map(int, re.findall(r"_(\d+)", built or "")), *(10 * a + b for a, b in present)}


def _find_nvcc() -> str:
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if home:
        nvcc = shutil.which("nvcc", path=Path(home, "bin"))
    else:
        nvcc = shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")
    if nvcc is None:
        raise UnusableToolkitError(f"nvcc was not found {f'in {home}' if home else 'on PATH'}")
    return nvcc


def _ask(nvcc: str, pattern: str, *arguments: str) -> list[str]:
    try:
        output = subprocess.check_output([nvcc, *arguments], stderr=subprocess.STDOUT, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise UnusableToolkitError(f"{nvcc} does not run: {error}") from error
    answers = re.findall(pattern, output)
    if not answers:
        raise UnusableToolkitError(f"`{nvcc} {arguments[0]}` printed {output!r}")
    return answers
