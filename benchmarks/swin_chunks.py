"""Peak memory and time of timm's Swin-T on 224x224 images, at several values of `chunk_size`.

On the CPU, "a GPU's default" has the chunks that a GPU would get. Without timm, the model is four
blocks of the size of Swin-T's first stage.
"""

import contextlib
import copy
import importlib
import runpy
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import torch
from harness import Call, Row
from torch import Tensor, nn

from torch_roll_inplace import swin
from torch_roll_inplace.swin._decide import plan
from torch_roll_inplace.swin._run.geometry import smallest_chunk, tile

CASES = {
    "inference, batch 4": (False, 4),
    "inference, batch 12": (False, 12),
    "inference, batch 64": (False, 64),
    "training, batch 12": (True, 12),
    "training, batch 64": (True, 64),
}
CHUNK_SIZES = (4096, 16384, 65536)


def chunks_of_a_gpu() -> Any:
    gpu = torch.device("cuda")
    return mock.patch.multiple(
        plan,
        tile=lambda shape, _, *rest: tile(shape, gpu, *rest),
        smallest_chunk=lambda _: smallest_chunk(gpu),
    )


def stock_model() -> tuple[str, nn.Module, tuple[int, ...]]:
    """Return a name, the model and the shape of a sample."""
    with contextlib.suppress(ImportError):
        model = importlib.import_module("timm").create_model("swin_tiny_patch4_window7_224")
        return "timm's Swin-T", model, (3, 224, 224)
    block = runpy.run_path(str(Path(__file__).parents[1] / "tests/own_blocks.py"))["FixedBlock"]
    return "four blocks", nn.Sequential(*(block(96, (56, 56), 7, 3) for _ in range(4))), (3136, 96)


def step(model: nn.Module, x: Tensor) -> Tensor:
    torch.manual_seed(0)  # of stochastic depth
    with torch.set_grad_enabled(model.training):
        y: Tensor = model(x)
    if model.training:
        y[..., 0].sum().backward()
        model.zero_grad()
    return y.detach()


def measure(name: str, stock: nn.Module, x: Tensor, rounds: int) -> list[Row]:
    def converted(chunk_size: int | None = None) -> Call:
        return partial(step, swin.convert_(copy.deepcopy(stock), chunk_size=chunk_size), x)

    calls: dict[str, Any] = {"stock": partial(step, stock, x), "default": converted()}
    if x.is_cpu:
        calls["a GPU's default"] = chunks_of_a_gpu()(converted())
    calls |= {str(size): converted(size) for size in CHUNK_SIZES}
    expected = calls["stock"]()
    for chunks, call in calls.items():
        error = (call() - expected).norm() / expected.norm()
        harness.require(bool(error < 1e-2), f"{chunks} on {name}")
    peaks = {chunks: harness.tensor_peak(call, x.device.type) for chunks, call in calls.items()}
    times = harness.seconds(calls, rounds, x.device.type)
    return [
        {
            "case": name,
            "chunk_size": chunks,
            "peak MiB": peak / harness.MIB,
            "peak / stock": peak / peaks["stock"],
            "ms": times[chunks] * 1e3,
            "time / stock": times[chunks] / times["stock"],
        }
        for chunks, peak in peaks.items()
    ]


def main() -> None:
    parser = harness.parser(__doc__, devices=True)
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    selected = harness.start(options, CASES)
    title, stock, shape = stock_model()
    print(title)
    rows: list[Row] = []
    for i, (name, (trains, batch)) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        x = torch.randn(batch, *shape, device=options.device)
        rows += measure(name, stock.to(options.device).train(trains), x, options.rounds)
    harness.report(options, rows)


if __name__ == "__main__":
    main()
