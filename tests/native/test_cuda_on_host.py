"""What can be checked of the CUDA kernels without a GPU. None of this runs on one."""

import json
import re
import shutil

import pytest
import torch
from helpers import ROOT, SANITIZERS, compile_native, need, need_tool, run

from torch_roll_inplace import _library

SOURCES = [ROOT / "tests/native/test_cuda.cpp"]
MIN_CYCLES = 16384

# The benchmark's contiguous cases: name, element width, shape, shifts, and the number of cycles
# in the full-size case for each one here, by which the one-pass threshold is divided.
SCALED_DOWN = [
    ("swin, one image", 4, (1, 56, 56, 96), (0, -3, -3, 0), 1),
    ("swin", 4, (1, 56, 56, 96), (0, -3, -3, 0), 32),
    ("swin late stage", 2, (4, 14, 14, 384), (0, 3, 3, 0), 16),
    ("video swin", 4, (1, 16, 14, 14, 96), (0, -4, -3, -3, 0), 32),
    ("feature maps", 4, (64, 56, 56), (0, 3, 3), 64),
    ("KV cache", 2, (32, 128, 128), (0, -1, 0), 1),
    ("fftshift", 8, (256, 256), (128, 128), 256),
    ("fftshift, odd volume", 4, (7, 255, 255), (3, 127, 127), 1),
    ("video frames", 1, (1, 108, 1920, 3), (0, 101, -57, 0), 16),
    ("grid, gcd 1", 4, (31, 8191), (12, 3001), 1),
    ("flat, small shift", 4, (2**18 + 1,), (1,), 1),
    ("flat, any shift", 4, (2**18 + 1,), (48227,), 1),
    ("short rows", 4, (40000, 5), (0, 2), 100),
]
ONE_PASS = {"swin", "swin late stage", "video swin", "fftshift", "short rows"}


@pytest.fixture(scope="module")
def simulator(tmp_path_factory):
    return compile_native(tmp_path_factory.mktemp("cuda"), SOURCES, "-O1", *SANITIZERS)


def test_random_plans(simulator):
    assert "passed with 30 kernel variants" in run(simulator, "random", 3000).stdout


@pytest.mark.parametrize("case", SCALED_DOWN, ids=lambda case: case[0])
def test_traffic(simulator, case, algorithm):
    """Run with -s to see the figures."""
    name, width, shape, shifts, scale = case
    strides = torch.empty(shape, device="meta").stride()
    dims = [(n, s * width, k % n) for n, s, k in zip(shape, strides, shifts, strict=True)]
    arguments = [algorithm, MIN_CYCLES // scale, width, *(value for dim in dims for value in dim)]
    traffic = json.loads(run(simulator, "traffic", *arguments).stdout)
    print(f"\n{name}, {algorithm}: {traffic}")

    passes = 1 if algorithm == "auto" and name in ONE_PASS else 2
    assert traffic["launches"] == passes
    assert traffic["reads"] == traffic["writes"] <= passes
    if (name, algorithm) == ("short rows", "reversal"):
        # A stage skips the middle of every 5-element row, so 80% is its ceiling.
        assert 0.70 <= traffic["used per warp"] <= 0.80
    elif width >= 4:
        assert traffic["used per warp"] >= 0.80


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [
        ("!in_middle || offset < partner", "!in_middle || offset != partner", "two threads"),
        ("Index step = 1; step < length", "Index step = 2; step < length", "wrong result"),
    ],
    ids=["race", "off by one"],
)
def test_simulation_catches_a_planted_bug(right, wrong, report, tmp_path):
    csrc = shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    kernels = csrc / "cuda/kernels.cuh"
    assert kernels.read_text().count(right) == 1
    kernels.write_text(kernels.read_text().replace(right, wrong))
    result = run(compile_native(tmp_path, SOURCES, csrc=csrc), "random", 3000, check=False)
    assert result.returncode != 0
    assert f"FAILED: {report}" in result.stdout


def test_nvcc_builds_every_architecture_without_spills(tmp_path):
    targets = [f"-gencode=arch=compute_{arch},code=sm_{arch}" for arch in (75, 80, 90, 100)]
    log = run(
        need_tool("nvcc"),
        *("-std=c++17", "-O3", "-shared", "-Xcompiler=-fPIC", "-Xlinker=--no-undefined"),
        *("-Xptxas=-v", "-Werror=all-warnings", "--keep", f"-I{ROOT / 'csrc'}"),
        *(*targets, "-gencode=arch=compute_100,code=compute_100"),
        *(ROOT / "csrc/cuda/roll.cu", *ROOT.glob("csrc/core/*.cpp")),
        cwd=tmp_path,
    ).stdout
    usage = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill", log)
    assert len(usage) == 30 * len(targets)
    assert set(usage) == {("0", "0", "0")}

    ptx = next(tmp_path.glob("*compute_80*.ptx")).read_text()
    kernels = dict(re.findall(r"\.entry (\w+)(.*?)\n}", ptx, re.S))
    # In a mangled name, "5uint4" is a 16-byte lane and the "j" after the lane a 32-bit index.
    narrow = [code for name, code in kernels.items() if re.search(r"(Reverse|Cycles)I\w+jEE", name)]
    wide = [code for name, code in kernels.items() if "5uint4" in name]
    assert (len(narrow), len(wide)) == (10, 6)
    assert not any(re.search(r"\b(div|rem)\.", code) for code in narrow)
    assert all("ld.global.v4" in code and "st.global.v4" in code for code in wide)


@pytest.mark.parametrize("name", ["roll_", "_roll", "_roll_each"])
def test_cuda_key_has_our_kernel(name):
    need(_library.WHY_NO_CUDA is None, f"a CUDA build, but {_library.WHY_NO_CUDA}")
    assert re.search(
        r"^CUDA: registered at", torch._C._dispatch_dump(f"torch_roll_inplace::{name}"), re.M
    )
