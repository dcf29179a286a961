"""The plan and the CPU kernels, compiled alone."""

import platform
import sys
from pathlib import Path

import torch
from helpers import ROOT, SANITIZERS, compile_native, need, need_library, need_tool, run

SOURCES = [ROOT / "tests/native/test_cpu.cpp", *ROOT.glob("csrc/cpu/*.cpp")]


def test_under_asan_and_ubsan(tmp_path):
    program = compile_native(tmp_path, SOURCES, "-O1", *SANITIZERS)
    assert "passed" in run(program, 1500).stdout
    portable = run(program, 700, env={"ATEN_CPU_CAPABILITY": "default"})
    assert "passed with portable loops" in portable.stdout


def test_with_clang(tmp_path):
    program = compile_native(tmp_path, SOURCES, "-O2", compiler="clang++")
    assert "passed" in run(program, 1500).stdout
    assert run(program, 0).stdout.count("% leave") == 24


def test_under_tsan(tmp_path):
    program = compile_native(tmp_path, SOURCES, "-O1", "-fsanitize=thread")
    assert "passed" in run("setarch", "-R", program, 100).stdout


def test_with_the_intrinsics_that_msvc_gets(tmp_path):
    need(platform.machine() == "x86_64", "x86-64")
    program = compile_native(tmp_path, SOURCES, "-O1", "-mavx2", "-DROLL_INTRINSICS")
    assert (
        "passed with avx2 loops" in run(program, 1000, env={"ATEN_CPU_CAPABILITY": "avx2"}).stdout
    )
    portable = run(program, 700, env={"ATEN_CPU_CAPABILITY": "default"})
    assert "passed with portable loops" in portable.stdout


def test_with_simulated_avx512(tmp_path):
    need(platform.machine() == "x86_64", "x86-64")
    header = ["-include", ROOT / "tests/native/simulated_avx512.h"]
    program = compile_native(tmp_path, SOURCES, "-O1", "-fsanitize=address", *header)
    assert "passed with avx512 loops" in run(program, 400).stdout


def test_on_aarch64(tmp_path):
    compiler, qemu = need_tool("aarch64-linux-gnu-g++"), need_tool("qemu-aarch64")
    program = compile_native(tmp_path, SOURCES, "-O1", "-static", compiler=compiler)
    assert "passed with portable loops" in run(qemu, program, 400).stdout


def test_compiles_for_macos(tmp_path):
    """With the Clang and the libc++ of Zig. Nothing is linked, or run."""
    zig = [sys.executable, "-m", need_library("ziglang").__name__, "c++"]
    flags = ["-target", "aarch64-macos.11.0", "-std=c++17", "-O0", "-Wall", "-Wextra", "-Werror"]
    flags += [f"-I{ROOT / 'csrc'}", "-isystem", Path(torch.__file__).with_name("include")]
    flags += ["-DTORCH_TARGET_VERSION=0x020a000000000000"]
    sources = [path for path in ROOT.glob("csrc/*/*.cpp") if "cuda" not in path.name]
    for number, source in enumerate(sources):
        output = tmp_path / f"{number}.o"
        run(*zig, *flags, "-c", source, "-o", output, env={"ZIG_GLOBAL_CACHE_DIR": str(tmp_path)})
        assert output.read_bytes()[:8] == bytes.fromhex("cffaedfe 0c000001")  # Mach-O for arm64
