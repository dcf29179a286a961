"""A quick sample of random programs on each route. routes.py runs as many as one likes."""

import pytest
from generator import FIRST_RARE_SEED, FIRST_SPLIT_SEED
from helpers import need_torchscript, need_tracing_onnx_exporter
from routes import MOST_EXCUSED, ONNX, judge

RARE = range(FIRST_RARE_SEED, FIRST_RARE_SEED + 30)
SPLIT = range(FIRST_SPLIT_SEED, FIRST_SPLIT_SEED + 4)
SEEDS = {
    **dict.fromkeys(["eager", "script", "trace"], (*range(100), 2332, *RARE, *SPLIT)),
    **dict.fromkeys(["aot_eager", "export", "onnx", "scripted_onnx"], range(15)),
    **dict.fromkeys(["decomposed", "aten"], range(8)),
    "aten_inductor": [100, 101, 108, 117, 20010],
    "inductor": [1, 2, 3, 20, 74, 96, 259, 1341, 1378, 3105, 10009, 10269, *SPLIT],
    "stateful": [9, 48, 56, SPLIT[0]],  # the first three each found a fault
}


@pytest.mark.slow
@pytest.mark.parametrize("route", SEEDS)
def test_programs(route):
    if route in ONNX:
        need_tracing_onnx_exporter()
    if route in ("script", "trace", "scripted_onnx"):
        need_torchscript("trace" if route == "trace" else "script")
    verdicts = [judge(seed, route) for seed in SEEDS[route]]
    assert not [report for verdict, report in verdicts if verdict == "fault"]
    assert sum(not report for _, report in verdicts) >= (1 - MOST_EXCUSED) * len(verdicts)
