"""tools/check_gpu.py, as far as it goes without a GPU. See also programs_on_stand_in.py."""

import os
import runpy
import shutil
import sys

import pytest
from helpers import ROOT, need_linux, run_python

pytestmark = pytest.mark.slow


def test_on_a_fresh_copy_with_only_torch_and_pytest(tmp_path):
    need_linux("the benchmarks")
    clone, stubs = tmp_path / "clone", tmp_path / "stubs"
    built = shutil.ignore_patterns(".*", "*.so", "build", "dist", "__pycache__")
    shutil.copytree(ROOT, clone, ignore=built)
    stubs.mkdir()
    for name in ("hypothesis", "timm", "torchvision", "xdist"):
        (stubs / f"{name}.py").write_text("raise ModuleNotFoundError(name=__name__)")
    sanitizer = stubs / "compute-sanitizer"  # one tool fails, and the other only runs the program
    sanitizer.write_text('#!/bin/sh\n[ $2 = memcheck ] && echo bad && exit 3\nshift 8; exec "$@"\n')
    sanitizer.chmod(0o755)
    path = f"{stubs}{os.pathsep}{os.environ['PATH']}"
    env = {"PYTHONPATH": str(stubs), "PATH": path, "CUDA_VISIBLE_DEVICES": ""}
    env["REQUIRE_TEST_TOOLS"] = ""  # as on a user's machine
    result = run_python("tools/check_gpu.py", "--minutes", 30, cwd=clone, env=env, check=False)

    report = (clone / "gpu-report.md").read_text()
    verdicts = [line.rpartition(" (")[0] for line in report.split("## Summary\n\n")[1].splitlines()]
    assert [line for line in verdicts if not line.endswith(": ok")] == [
        "- memcheck: FAILED: exit status 3"
    ], report
    assert (len(verdicts), result.returncode) == (9, 1)
    assert report.startswith("# NO GPU")
    for words in ("bad", "no GPU: the CUDA kernels were not run", "lack hypothesis", "four blocks"):
        assert words in report
    assert report.count("| ---") >= 4


def test_step_that_hangs_or_is_missing(tmp_path):
    tool = runpy.run_path(str(ROOT / "tools/check_gpu.py"))
    hangs = (sys.executable, "-uc", "import time; print('so far'); time.sleep(600)")
    with (tmp_path / "report").open("a") as report:
        assert tool["run"](tool["Step"]("", 1, hangs), 5, report) == "FAILED: out of time"
        assert "skipped" in tool["run"](tool["Step"]("", 1, ("no-such-tool",)), 5, report)
    text = (tmp_path / "report").read_text()
    assert text.startswith("so far\n")
    assert text.endswith("KeyboardInterrupt\n")


def test_pytest_that_runs_out_of_time_keeps_its_tracebacks(tmp_path):
    tool, tests = runpy.run_path(str(ROOT / "tools/check_gpu.py")), tmp_path / "test_two.py"
    tests.write_text("import time\ndef test_a(): 1 / 0\ndef test_b(): time.sleep(600)\n")
    command = (sys.executable, "-m", "pytest", "-p", "no:cacheprovider", str(tests))
    step = tool["Step"]("", 1, command, {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"})
    with (tmp_path / "report").open("a") as report:
        assert tool["run"](step, 10, report) == "FAILED: out of time"
    assert "ZeroDivisionError" in (tmp_path / "report").read_text()
