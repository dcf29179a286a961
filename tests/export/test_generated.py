"""A quick sample of random programs on each route. routes.py runs as many as one likes."""

import pytest
from routes import ONNX, judge

SEEDS = {
    **dict.fromkeys(["eager", "script", "trace"], (*range(100), 2332)),
    **dict.fromkeys(["aot_eager", "export", "onnx", "scripted_onnx"], range(15)),
    "decomposed": range(8),
    "inductor": [1, 2, 3, 20, 74, 96, 259, 1341, 1378],  # the last six trip Inductor up
}


@pytest.mark.parametrize("route", SEEDS)
def test_programs(route):
    if route in ONNX:
        pytest.importorskip("onnxruntime")
    verdicts = [judge(seed, route) for seed in SEEDS[route]]
    assert not [report for verdict, report in verdicts if verdict == "fault"]
    assert sum(not report for _, report in verdicts) >= 0.75 * len(verdicts)
