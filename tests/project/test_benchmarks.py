"""The main benchmark runs and reports. Nothing here asserts a time."""

import json

import pytest
from helpers import ROOT, need_library, need_linux, need_torchscript, run_python

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _linux():
    need_linux("glibc's allocator")


def test_filter_json_and_chart(tmp_path):
    need_library("matplotlib")
    results, chart = tmp_path / "results.json", tmp_path / "chart.svg"
    options = ["--filter", "one image", "--rounds", 1, "--threads", 1]
    output = run_python(ROOT / "benchmarks/roll.py", *options, "--json", results, "--chart", chart)
    assert "[1/1] swin, one image" in output.stdout
    (row,) = json.loads(results.read_text())["rows"]
    assert {"auto", "reversal", "torch.roll", "compiled", "numpy.roll"} <= set(row)
    assert "swin, one image" in chart.read_text()


def test_sweep():
    options = ["--sweep", 3, "--rounds", 1, "--threads", 1]
    assert run_python(ROOT / "benchmarks/roll.py", *options).stdout.count(" along ") == 2 * 3


@pytest.mark.parametrize(
    ("script", "case"),
    [
        ("between", "500000"),
        ("calls", "."),
        ("training", "late stage"),
        ("swin_host", "32x32"),
    ],
)
def test_other_scripts(script, case):
    options = ["--filter", case, "--rounds", 1, "--threads", 1]
    assert "| ---" in run_python(ROOT / f"benchmarks/{script}.py", *options).stdout


def test_converted_trace_takes_less_real_memory_than_the_stock_one(tmp_path):
    need_library("timm")
    need_torchscript("trace", "load")
    options = ["--filter", "resident, trace, 12x", "--json", tmp_path / "results.json"]
    run_python(ROOT / "benchmarks/swin.py", *options)
    (row,) = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert row["converted / stock"] < 0.6
