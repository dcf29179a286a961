"""Finds a CUDA toolkit that suits the installed torch. Used by setup.py."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

DEFAULT_ARCHITECTURES = ("7.5", "8.0", "9.0", "10.0")


class UnusableToolkitError(RuntimeError):
    """Says why the CUDA kernels cannot be built."""


@dataclass(frozen=True)
class Toolkit:
    home: Path
    major: int
    architectures: str  # in the format of TORCH_CUDA_ARCH_LIST


def find_toolkit(torch_cuda_version: str | None) -> Toolkit:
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
    supported = _ask(nvcc, r"compute_(\d+)", "--list-gpu-arch")
    defaults = [arch for arch in DEFAULT_ARCHITECTURES if arch.replace(".", "") in supported]
    architectures = os.environ.get("TORCH_CUDA_ARCH_LIST") or ";".join(defaults) + "+PTX"
    return Toolkit(Path(home).resolve(), int(major), architectures)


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
