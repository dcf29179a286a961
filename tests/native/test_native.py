"""The plan and the CPU kernels, compiled alone."""

from helpers import ROOT, SANITIZERS, compile_native, need_tool, run

SOURCES = [ROOT / "tests/native/test_cpu.cpp", *ROOT.glob("csrc/cpu/*.cpp")]


def test_under_asan_and_ubsan(tmp_path):
    program = compile_native(tmp_path, SOURCES, "-O1", *SANITIZERS)
    assert "passed" in run(program, 1500).stdout
    portable = run(program, 700, env={"ATEN_CPU_CAPABILITY": "default"})
    assert "passed with portable loops" in portable.stdout


def test_with_clang(tmp_path):
    program = compile_native(tmp_path, SOURCES, "-O2", compiler="clang++")
    assert "passed" in run(program, 1500).stdout


def test_on_aarch64(tmp_path):
    compiler, qemu = need_tool("aarch64-linux-gnu-g++"), need_tool("qemu-aarch64")
    program = compile_native(tmp_path, SOURCES, "-O1", "-static", compiler=compiler)
    assert "passed with portable loops" in run(qemu, program, 400).stdout
