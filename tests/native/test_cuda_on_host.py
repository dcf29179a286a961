"""What can be checked of the CUDA kernels without a GPU. None of this runs on one."""

import json
import re
import shutil

import pytest
import torch
from helpers import ROOT, SANITIZERS, compile_native, need, need_tool, run

from torch_roll_inplace import _library

SOURCES = [ROOT / "tests/native/test_cuda.cpp"]
MIN_CYCLES = 65536
ARCHITECTURES = (75, 80, 90, 120)

# Element width, shape, shifts, and the number of cycles in the full-size case for each one here,
# by which the threshold for following cycles is divided. No other threshold is scaled. The first
# case of each kind is the benchmark's, and the rest are its awkward neighbours.
ONE_PASS = {
    "swin, one image": (4, (1, 56, 56, 96), (0, -3, -3, 0), 1),
    "swin, one odd image": (4, (1, 57, 55, 96), (0, -3, -3, 0), 1),
    "swin": (4, (1, 56, 56, 96), (0, -3, -3, 0), 32),
    "swin late stage": (2, (4, 14, 14, 384), (0, 3, 3, 0), 16),
    "video swin": (4, (1, 16, 14, 14, 96), (0, -4, -3, -3, 0), 32),
    "feature maps": (4, (64, 56, 56), (0, 3, 3), 64),
    "feature maps, tiny": (2, (3000, 7, 7), (0, 3, 3), 64),
    "feature maps, just too large": (4, (8, 113, 111), (0, 3, -3), 64),
    "feature maps, large": (4, (2, 301, 299), (0, -3, 3), 64),
    "feature maps, large, by half": (4, (4, 224, 224), (0, 112, 111), 64),
    "KV cache": (2, (2, 4096, 128), (0, -1, 0), 16),
    "KV cache, prime length": (2, (2, 4099, 128), (0, -1, 0), 16),
    "KV cache, narrow heads": (2, (8, 1021, 40), (0, -1, 0), 16),
    "KV cache, short": (2, (16, 193, 128), (0, -1, 0), 2),
    "KV cache, by 100": (2, (2, 2003, 128), (0, -100, 0), 16),
    "fftshift": (8, (256, 256), (128, 128), 256),
    "flat, small shift": (4, (2**18 + 1,), (1,), 1),
    "flat, bytes": (1, (1000003,), (-7,), 1),
    "flat, by 1001": (4, (2**18 + 1,), (1001,), 1),
    "short rows": (4, (40000, 5), (0, 2), 100),
    "short rows, bytes": (1, (100001, 3), (0, 1), 100),
    "video frames": (1, (1, 216, 1920, 3), (0, 101, -57, 0), 16),
}
# Rows that start anywhere have two edges each, which go lane by lane.
ODD_ROWS = {
    "video frames, odd": (1, (1, 215, 1279, 3), (0, 101, -57, 0), 16),
    "fftshift, odd volume": (4, (7, 255, 255), (3, 127, 127), 1),
}
EACH = {
    "short lines": (4, (20000, 5), (0, 2), 1),
    "lines": (2, (4, 50, 1001), (0, 0, 333), 1),
    "lines that just fit": (4, (8, 12265), (0, 5000), 1),
}
TWO_PASSES = {
    "grid, gcd 1": (4, (31, 8191), (12, 3001), 1),
    "flat, any shift": (4, (2**18 + 1,), (48227,), 1),
}
CASES = ONE_PASS | ODD_ROWS | EACH | TWO_PASSES

# At full size: the problem, the first launch's kernel and fewest blocks, and the most launches.
FULL_SIZE = {
    "1 GiB KV cache": ((2, (32, 32, 4096, 128), (0, 0, -1, 0)), "tiles", 256, 2),
    "ring buffer": ((4, (1024, 65536), (-1, 0)), "tiles", 256, 3),
    "12 Swin images": ((4, (12, 56, 56, 96), (0, -3, -3, 0)), "tiles", 256, 1),
    "13 Swin images": ((4, (13, 56, 56, 96), (0, -3, -3, 0)), "cycles", 256, 1),
    "64 Swin images": ((4, (64, 56, 56, 96), (0, -3, -3, 0)), "cycles", 256, 1),
    "one Swin image": ((4, (1, 56, 56, 96), (0, -3, -3, 0)), "tiles", 160, 1),
    "KV cache": ((2, (4, 8, 4096, 128), (0, 0, -1, 0)), "tiles", 256, 2),
    "flat, any shift": ((4, (2**26 + 1,), (12345679,)), "reversal", 256, 2),
    "grid, gcd 1": ((4, (8191, 8191), (1237, 3001)), "tiles", 256, 5),
}
# Element width, rows and columns, of about three times the simulated L2, and the most passes. No
# width is a multiple of a strip's. The taller columns do not fit in shared memory.
COLUMNS = {(4, 1000, 4999): 1.1, (8, 4000, 601): 2.1}


@pytest.fixture(scope="module")
def simulator(tmp_path_factory):
    return compile_native(tmp_path_factory.mktemp("cuda"), SOURCES, "-O1", *SANITIZERS)


def described(width, shape, shifts):
    strides = torch.empty(shape, device="meta").stride()
    dims = [(n, s * width, k % n) for n, s, k in zip(shape, strides, shifts, strict=True)]
    return [width, *(value for dim in dims for value in dim)]


def measure(simulator, how, width, shape, shifts, scale):
    arguments = [how, MIN_CYCLES // scale, *described(width, shape, shifts)]
    return json.loads(run(simulator, "traffic", *arguments).stdout.splitlines()[-1])


def check_full_sizes(simulator):
    for name, (problem, kernel, fewest_blocks, most_launches) in FULL_SIZE.items():
        launches = run(simulator, "launches", *described(*problem)).stdout.splitlines()
        print(f"{name}: {launches}")
        first, blocks = launches[0].split()
        assert (first, int(blocks) >= fewest_blocks) == (kernel, True), name
        assert len(launches) <= most_launches, name
    (large,) = re.findall(r"passed with (\d+) large", run(simulator, "sweep", 20000).stdout)
    assert int(large) > 10000
    for problem, most in COLUMNS.items():
        passes = float(run(simulator, "columns", *problem).stdout.splitlines()[-1])
        print(f"columns of {problem}: {passes} passes through L2")
        assert passes <= most


def test_simulation(simulator):
    """One test, so that one worker builds the simulator. Run with -s to see the figures."""
    assert "passed with 42 kernel variants" in run(simulator, "random", 3000).stdout
    # The 64-bit kernels, and those for tiles, whose offsets always have 64 bits.
    assert "passed with 26 kernel variants" in run(simulator, "far", 1500).stdout

    check_full_sizes(simulator)

    missed = []
    for name, case in CASES.items():
        traffic = measure(simulator, "each" if name in EACH else "auto", *case)
        print(f"{name}: {traffic}")
        is_good = traffic["reads"] == traffic["writes"] <= (2.1 if name in TWO_PASSES else 1.15)
        if name not in TWO_PASSES:
            is_good &= traffic["wide"] >= 0.98 and traffic["blocks"] >= 5
            is_good &= traffic["used"] >= (0.80 if name in ODD_ROWS else 0.90)
        missed += [] if is_good else [name]
    assert missed == []

    for name in ("swin", "feature maps", "KV cache", "flat, small shift"):
        traffic = measure(simulator, "reversal", *CASES[name])
        assert traffic["launches"] == 2
        assert traffic["reads"] == traffic["writes"] <= 2
        assert traffic["used"] >= 0.80


BARRIER = "(shared memory|two threads)"
OVERRUN = "shared memory is accessed out"
# The file, a right piece of it, that piece with a fault wherever BUG is true, and the report.
PLANTED = {
    "race": (
        "kernels.cuh",
        "|| offset < partner",
        "|| (BUG && offset > partner) {}",
        "two threads",
    ),
    "off by one": ("kernels.cuh", "Index step = 1", "{} + BUG", "wrong"),
    "first barrier": ("tiles.cuh", "__syncthreads(); // the offsets", "if (!BUG) {}", BARRIER),
    "second barrier": ("tiles.cuh", "__syncthreads(); // the tile", "if (!BUG) {}", BARRIER),
    "strip's barrier": ("columns.cuh", "__syncthreads(); // the strip", "if (!BUG) {}", BARRIER),
    "stretch runs on": (
        *("tiles.cuh", "if (stretch.length >= kLanes) {"),
        *("if (stretch.length + BUG >= kLanes) {{", "(wrong|shared)"),
    ),
    "ragged ends": ("tiles.cuh", "ends = is_ragged", "{} && !BUG", "(wrong|shared)"),
    "stretch ends late": ("tiles.cuh", "end += stretch.length", "{} + BUG", "(wrong|shared)"),
    "last strip": (
        "kernels.cuh",
        "number >= lines.count",
        "{} + BUG",
        "(two threads|a byte)",
    ),
    "equal segments": ("tiling.h", "odd == length", "{} || (BUG && odd > length)", "wrong"),
    "sweep: few cycles": ("launcher.cuh", "is_short ? 4", "BUG ? 16 : {}", "too few blocks"),
    "no room for the table": ("tiling.h", " + table_bytes;", " + table_bytes * !BUG;", OVERRUN),
    "far: span without strides": (
        *("launcher.cuh", "span += (dim.size - 1) * dim.stride;"),
        *("if (BUG) span *= dim.size; else {}", ""),
    ),
    "far: Reverse": ("kernels.cuh", "partner += j * axis.stride;", "{} CUT(offset);", ""),
    "far: FollowCycles": ("kernels.cuh", "indices[r] = next;", "{} CUT(offset);", ""),
    "far: Lines": (
        *("kernels.cuh", "line += i * axes[a].stride;"),
        *("Index step = i * axes[a].stride; CUT(step); line += step;", ""),
    ),
    "far: RollColumns": (
        *("columns.cuh", "line.start[Index{row} * lines.stride] ="),
        *("Index to = row * lines.stride; CUT(to); line.start[to] =", ""),
    ),
    "far: RollTiles": ("tiles.cuh", "return offset;", "CUT(offset); {}", ""),
    "far: Divider": ("divider.cuh", "return value / divisor;", "CUT(value); {}", "wrong quot"),
}


def test_simulation_catches_planted_bugs(tmp_path):
    """Building is slow, so one program holds every fault, and a variable turns one on."""
    csrc = shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    for number, (file, right, wrong, _) in enumerate(PLANTED.values(), 1):
        source = csrc / "cuda" / file
        assert source.read_text().count(right) == 1
        wrong = re.sub(r"CUT\((\w+)\)", r"\1 = BUG ? uint32_t(\1) : \1", wrong.format(right))
        wrong = wrong.replace("BUG", f"(planted == {number})")
        source.write_text(source.read_text().replace(right, wrong))
    switch = tmp_path / "switch.h"
    switch.write_text('#include <cstdlib>\nconst int planted = std::atoi(std::getenv("BUG"));\n')
    program = compile_native(tmp_path, SOURCES, "-include", switch, csrc=csrc)

    for problems in ("random", "far"):
        assert "passed" in run(program, problems, 100, env={"BUG": "0"}).stdout
    for number, (name, (*_, report)) in enumerate(PLANTED.items(), 1):
        problems = name.partition(":")[0] if ":" in name else "random"
        result = run(program, problems, 3000, env={"BUG": str(number)}, check=False)
        assert result.returncode != 0, name
        assert re.search(f"FAILED: {report}", result.stdout), name


def test_nvcc_builds_without_spills(tmp_path):
    targets = [f"-gencode=arch=compute_{arch},code=sm_{arch}" for arch in ARCHITECTURES]
    log = run(
        need_tool("nvcc"),
        *("-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC", "-Xlinker=--no-undefined"),
        *("-Xptxas=-v", "-Werror=all-warnings", "--keep", f"-I{ROOT / 'csrc'}"),
        *targets,
        *(ROOT / "csrc/cuda/roll.cu", *ROOT.glob("csrc/core/*.cpp")),
        cwd=tmp_path,
    ).stdout
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    assert len(usage) == 42 * len(targets)
    assert set(usage) == {("0", "0", "0")}

    for arch in ARCHITECTURES:
        ptx = next(tmp_path.glob(f"*compute_{arch}*.ptx")).read_text()
        kernels = re.findall(r"\.entry (\w+)(.*?)\n}", ptx, re.S)
        # In a mangled name, "5uint4" is a 16-byte lane and the "j" after the lane a 32-bit index.
        narrow = [code for name, code in kernels if re.search(r"(Reverse|Cycles)I\w+jEE", name)]
        wide = [code for name, code in kernels if "5uint4" in name or "RollTiles" in name]
        assert (len(narrow), len(wide)) == (6, 18)
        assert not any(re.search(r"\b(div|rem)\.", code) for code in narrow)
        assert all("ld.global.v4.u32" in code for code in wide)
        assert all(re.search(r"st\.global(\.wb)?\.v4\.u32", code) for code in wide)


@pytest.mark.parametrize("name", ["roll_", "_roll", "_roll_each", "_rolled", "_roll_eagerly"])
def test_cuda_key_has_our_kernel(name):
    need(_library.WHY_NO_CUDA is None, f"a CUDA build, but {_library.WHY_NO_CUDA}")
    assert re.search(
        r"^CUDA: registered at", torch._C._dispatch_dump(f"torch_roll_inplace::{name}"), re.M
    )
