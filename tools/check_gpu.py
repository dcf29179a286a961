"""Builds the package in this clone, checks and times it on the GPU, and writes one report.

It needs torch, NumPy, nvcc, ninja and pytest, and no network. A step that fails or runs out of
time is noted, and the next one starts. Without a GPU, it runs a small part of each step on the CPU.
"""

import argparse
import contextlib
import os
import platform
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import torch

ROOT = Path(__file__).resolve().parents[1]
PYTHON = (sys.executable, "-u")
# A step that is out of time is interrupted, and has this long to print what it has found.
GRACE_SECONDS = 10


@dataclass(frozen=True)
class Step:
    name: str
    share: int  # of the time. What a step does not use goes to those after it.
    command: tuple[str, ...]
    variables: Mapping[str, str] = field(default_factory=dict)


def steps(has_gpu: bool) -> list[Step]:
    def benchmark(script: str, share: int, on_cpu: str, *options: str) -> Step:
        where = ("--device", "cuda") if has_gpu else ("--filter", on_cpu, "--rounds", "1")
        return Step(script, share, (*PYTHON, f"benchmarks/{script}", *where, *options))

    def sanitizer(tool: str) -> Step:
        options = ["--tool", tool, "--kernel-name", "kns=torch_roll_inplace"]
        # torch makes CUDA calls that it expects to fail, and those are no fault of ours.
        options += ["--error-exitcode", "1", "--report-api-errors", "no"]
        command = ("compute-sanitizer", *options, *PYTHON, "tools/launch_kernels.py")
        # Or an access beyond a tensor could land in the allocator's spare memory.
        return Step(tool, 30, command, {"PYTORCH_NO_CUDA_MEMORY_CACHING": "1"})

    kernels = {"TORCH_ROLL_INPLACE_CUDA": str(int(has_gpu)), "TORCH_CUDA_ARCH_LIST": "native"}
    folders = (f"tests/{name}" for name in ("api", "operators", "export", "swin"))
    # One CUDA error fails every test after it, so a few failures say all that there is to know.
    brief = ("-q", "--tb=short", "--show-capture=no", "--maxfail=5")
    tests = ("-m", "pytest", "-m", "gpu", *brief, *folders)
    return [
        Step("build", 150, (*PYTHON, "setup.py", "-q", "build_ext", "--inplace"), kernels),
        Step("self-check", 30, (*PYTHON, "-m", "torch_roll_inplace")),
        Step("gpu tests", 150, (*PYTHON, *tests), {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}),
        sanitizer("memcheck"),
        sanitizer("racecheck"),
        benchmark("roll.py", 40, "one image", "--no-compile"),
        benchmark("roll_each.py", 30, "rows of 32"),
        benchmark("training.py", 20, "late stage"),
        benchmark("swin_chunks.py", 90, "inference, batch 4"),
    ]


def run(step: Step, seconds: float, report: TextIO) -> str:
    """Return the verdict. The output goes straight to the file, and so survives any crash."""
    if shutil.which(step.command[0]) is None:
        return f"skipped, for want of {step.command[0]}"
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    process = subprocess.Popen(
        step.command,
        cwd=ROOT,
        env={**os.environ, "PYTHONPATH": paths, **step.variables},
        stdin=subprocess.DEVNULL,
        stdout=report,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        preexec_fn=_allow_interrupts if os.name == "posix" else None,
    )
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        interrupt(process)
        return "FAILED: out of time"
    finally:
        if hasattr(os, "killpg"):  # with its compilers and workers
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
    return f"FAILED: exit status {status}" if status else "ok"


def _allow_interrupts() -> None:
    """A shell has its background jobs ignore SIGINT, and a step would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def interrupt(process: subprocess.Popen[bytes]) -> None:
    """Let pytest print its tracebacks, which it keeps until it ends."""
    if hasattr(os, "killpg"):
        os.killpg(process.pid, signal.SIGINT)
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_SECONDS)


def heading(gpu: str | None) -> str:
    if gpu in (None, "stand-in"):
        title = "NO GPU: nothing in this report ran on one"
    else:
        title = f"{gpu}, capability {'.'.join(map(str, torch.cuda.get_device_capability()))}"
    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    lines = [f"# {title}", "", f"{time.strftime('%Y-%m-%d')}, {platform.platform()}, {versions}"]
    for command in (
        "git describe --always --dirty",
        "nvcc --version",
        "nvidia-smi --query-gpu=name,driver_version,memory.used,power.limit --format=csv,noheader",
    ):
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            options = {"cwd": ROOT, "timeout": 5, "stderr": subprocess.DEVNULL}
            output = subprocess.check_output(command.split(), text=True, **options)  # type: ignore[call-overload]
            lines.append(f"- {command.split()[0]}: {output.strip().splitlines()[-1]}")
    return "\n".join(lines)


def main() -> None:
    start = time.monotonic()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--report", type=Path, default="gpu-report.md", help="(%(default)s)")
    parser.add_argument("--minutes", type=float, default=9.5, help="for all steps (%(default)s)")
    options = parser.parse_args()
    if shutil.which("ninja") is None:
        sys.exit("The build needs ninja. Install it with `pip install ninja`.")
    gpu = torch.cuda.get_device_name() if torch.cuda.is_available() else None
    left, verdicts = steps(gpu is not None), []
    options.report.write_text(heading(gpu) + "\n", "utf-8")
    with options.report.open("a", 1, "utf-8") as report:
        while left:
            step, began = left[0], time.monotonic()
            share = step.share / sum(later.share for later in left)
            print(f"\n## {step.name}\n\n```", file=report)
            verdict = run(left.pop(0), (start + 60 * options.minutes - began) * share, report)
            verdicts.append(f"- {step.name}: {verdict} ({time.monotonic() - began:.0f} s)")
            print(f"\n```\n\n{verdicts[-1]}", file=report)
            print(verdicts[-1], flush=True)
        print("\n## Summary\n", *verdicts, sep="\n", file=report)
    print(f"The report is in {options.report}.")
    sys.exit(any("FAILED" in verdict for verdict in verdicts))


if __name__ == "__main__":
    main()
