"""Timing, memory and reporting shared by the benchmarks."""

import argparse
import ctypes
import itertools
import json
import math
import platform
import re
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_roll_inplace import _library, _memory

Call = Callable[[], object]
Row = dict[str, Any]

MIB = 1 << 20
INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def parser(description: str | None, devices: bool = False) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--filter", default="", help="only cases whose name matches this regex")
    result.add_argument("--json", type=Path, help="also write the results here")
    result.add_argument("--rounds", type=int, default=9, help="timings per contender (%(default)s)")
    result.add_argument("--threads", type=int, help="default: torch's")
    if devices:
        result.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    return result


def start(options: argparse.Namespace, cases: Mapping[str, Any]) -> dict[str, Any]:
    """Apply the common options, and return the cases that they select."""
    if getattr(options, "device", "cpu") == "cuda":
        _require_cuda_kernels()
    if options.threads:
        torch.set_num_threads(options.threads)
    torch.manual_seed(0)
    selected = {name: case for name, case in cases.items() if re.search(options.filter, name)}
    if not selected:
        sys.exit(f"no case matches {options.filter!r}. The cases are: {'; '.join(cases)}")
    return selected


def _require_cuda_kernels() -> None:
    if not torch.cuda.is_available():
        print("skipped: no GPU, so the CUDA kernels were not run", file=sys.stderr)
        sys.exit()
    device = torch.device("cuda", torch.cuda.current_device())
    if not _library.has_kernels(device):
        sys.exit(f"our kernels do not run, because {_library.why_no_kernels(device)}")


def progress(done: int, total: int, name: str) -> None:
    print(f"[{done + 1}/{total}] {name}", file=sys.stderr, flush=True)


def require(condition: bool, name: str) -> None:
    if not condition:
        sys.exit(f"wrong result: {name}")


def seconds(
    calls: Mapping[str, Call], rounds: int, device: str = "cpu", repeat_short_calls: bool = True
) -> dict[str, float]:
    """Return the median time of each call. They take turns, so that drift hits all alike."""
    if device == "cuda":
        return _seconds_on_gpu(calls, rounds)

    def timed(call: Call, repeats: int) -> float:
        begin = time.perf_counter()
        for _ in range(repeats):
            call()
        return (time.perf_counter() - begin) / repeats

    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            elapsed = timed(call, 1)
            if repeat_short_calls and elapsed < 0.2:
                # Time a short call again, now that the cache holds what that call leaves in it.
                elapsed = timed(call, math.ceil(0.005 / min([elapsed, *times[name]])))
            times[name].append(elapsed)
    return {name: statistics.median(values) for name, values in times.items()}


def _seconds_on_gpu(calls: Mapping[str, Call], rounds: int) -> dict[str, float]:
    """Time between two events, from a cold L2.

    Reading a larger buffer empties L2 and leaves nothing to write back. It also keeps the GPU busy
    while Python queues the call, so that a short call's time is its kernels'.
    """
    filler = torch.zeros(max(4 * _cache_bytes("cuda"), 256 * MIB) // 4, device="cuda")

    def timed(call: Call) -> float:
        begin, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        for _ in range(8):
            filler.sum()
        begin.record()
        call()
        end.record()
        end.synchronize()
        return float(begin.elapsed_time(end)) / 1e3

    turns = [[timed(call) for call in calls.values()] for _ in range(rounds + 1)]
    return dict(zip(calls, map(statistics.median, zip(*turns[1:], strict=True)), strict=True))


def relative_times(x: Tensor, calls: Mapping[str, Call], rounds: int) -> Row:
    """Return the limit on `x`, and the time of each call as a multiple of it."""
    times = seconds({"limit": _limit(x), **calls}, rounds, x.device.type)
    limit = times.pop("limit")
    ratios = {name: time / limit for name, time in times.items()}
    return {**size_of(x), "limit ms": limit * 1e3, **ratios}


def size_of(x: Tensor) -> Row:
    fits = x.nbytes <= _cache_bytes(x.device.type)
    return {"MiB": x.nbytes / MIB, "fits cache": "yes" if fits else ""}


def _cache_bytes(device: str = "cpu") -> int:
    """Return the size of the last-level cache, or 0 if the system does not say."""
    if device == "cuda":
        return int(torch.cuda.get_device_properties().L2_cache_size)
    sizes = Path("/sys/devices/system/cpu/cpu0/cache").glob("index*/size")
    return max((int(path.read_text().strip().removesuffix("K")) << 10 for path in sizes), default=0)


def _limit(x: Tensor) -> Call:
    """Return the fastest in-place elementwise op on `x`: one read and one write of each byte."""
    candidates: dict[str, Call] = {"neg": x.neg_}
    if x.itemsize in INTEGERS:
        integers = x.view(INTEGERS[x.itemsize])
        candidates |= {"integer neg": integers.neg_, "not": integers.bitwise_not_}
    times = seconds(candidates, 3, x.device.type)
    return candidates[min(times, key=times.__getitem__)]


def random_tensor(shape: Sequence[int], dtype: torch.dtype, device: str = "cpu") -> Tensor:
    x = torch.empty(tuple(shape), dtype=dtype, device=device)
    x.view(torch.uint8).random_(0, 120)  # no NaN in any dtype
    return x


def same_bits(a: Tensor, b: Tensor) -> bool:
    return torch.equal(*(t.contiguous().view(torch.uint8) for t in (a, b)))


def extra_memory(call: Call, device: str = "cpu") -> int:
    extra = _memory.extra_bytes(call, device)
    if extra is None:
        sys.exit("this benchmark needs Linux, to measure memory")
    return extra


def tensor_peak(call: Call, device: str = "cpu") -> int:
    """Return the most bytes of new tensors that exist at once, whatever the allocator keeps."""
    if device == "cuda":
        return extra_memory(call, device)
    cpu = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=cpu, profile_memory=True) as profile:
        call()
    assert profile.profiler is not None
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return int(max(itertools.accumulate(event.nbytes() for event in events), default=0))


def warm_allocator(device: str = "cpu") -> None:
    """Make glibc keep freed memory from now on, so that new tensors take no page faults."""
    if device == "cuda":  # The caching allocator does that already.
        return
    m_trim_threshold, m_mmap_max = -1, -4
    mallopt = ctypes.CDLL(None).mallopt if platform.libc_ver()[0] == "glibc" else None
    if not (mallopt and mallopt(m_mmap_max, 0) and mallopt(m_trim_threshold, -1)):
        sys.exit("cannot warm the allocator: this benchmark needs glibc")


def report(options: argparse.Namespace, rows: Sequence[Row], columns: Sequence[str] = ()) -> None:
    """Print `rows` as a Markdown table, and write the JSON file if one was asked for."""
    machine = describe_machine(getattr(options, "device", "cpu"))
    print(f"\n{machine}\n")
    columns = columns or list(rows[0])
    lines = [list(columns), *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")
    if options.json:
        options.json.write_text(json.dumps({"machine": machine, "rows": rows}, indent=1) + "\n")


def describe_machine(device: str) -> str:
    if device == "cuda":
        cache = f"{_cache_bytes(device) >> 20} MiB of L2, emptied before each timing"
        return f"{torch.cuda.get_device_name()}, {cache}, torch {torch.__version__}"
    about = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", about.read_text() if about.exists() else "")
    return (
        f"{models[0] if models else platform.machine()}, {_library.VECTOR_PATH}, "
        f"{_cache_bytes() >> 20} MiB of cache, "
        f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"
    return "" if value is None else str(value)
