"""Peak memory and time of converted Swin blocks and models, beside the stock ones.

Peaks count every tensor allocated during the call, but not the input or the parameters.
"""

import copy
import importlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import harness
import torch
from harness import Row
from torch import Tensor, nn
from torchvision.models import swin_t
from torchvision.models.swin_transformer import SwinTransformerBlock
from torchvision.models.video import swin3d_t

from torch_roll_inplace import swin
from torch_roll_inplace.swin import _buffer
from torch_roll_inplace.swin._geometry import Tiling


@dataclass(frozen=True)
class Case:
    make_model: Callable[[], nn.Module]
    shape: tuple[int, ...]
    steps: tuple[str, ...] = ("infer", "train")


def block(height: int, width: int, channels: int) -> Case:
    make = partial(SwinTransformerBlock, channels, channels // 32, [7, 7], [3, 3])
    return Case(make, (1, height, width, channels))


# Inference peaks do not depend on depth, so these have two blocks in a stage.
def swin_ir(**options: Any) -> Any:
    library = importlib.import_module("spandrel.architectures.SwinIR")
    sizes = {"embed_dim": 180, "depths": [2], "num_heads": [6], "window_size": 8, "mlp_ratio": 2}
    return library.SwinIR(img_size=128, **sizes, **options)


def hugging_face(name: str, **options: Any) -> Any:
    library = importlib.import_module("transformers")
    config = getattr(library, f"{name}Config")(depths=[2, 2, 2, 2], **options)
    return getattr(library, f"{name}Model")(config)


def swin_unetr() -> Any:
    return importlib.import_module("monai.networks.nets").SwinUNETR(1, 14, feature_size=24)


DONUT = {
    "image_size": [1280, 960],
    "embed_dim": 128,
    "num_heads": [4, 8, 16, 32],
    "window_size": 10,
}
INFER = ("infer",)
CASES = {
    "block 1x336x336x96": block(336, 336, 96),
    "block 1x250x500x96": block(250, 500, 96),
    "Swin-T 32x224x224": Case(swin_t, (32, 3, 224, 224)),
    "video Swin-T 1x32x224x224": Case(swin3d_t, (1, 3, 32, 224, 224)),
    "SwinIR denoising 256x256": Case(swin_ir, (1, 3, 256, 256), INFER),
    "SwinIR x4 128x128": Case(
        partial(swin_ir, upscale=4, upsampler="pixelshuffle"), (1, 3, 128, 128), INFER
    ),
    "Donut 1280x960": Case(partial(hugging_face, "DonutSwin", **DONUT), (1, 3, 1280, 960), INFER),
    "transformers Swin 800x800": Case(partial(hugging_face, "Swin"), (1, 3, 800, 800), INFER),
    "SwinUNETR 96x96x96": Case(swin_unetr, (1, 1, 96, 96, 96), INFER),
    "SwinUNETR 64x64x64": Case(swin_unetr, (1, 1, 64, 64, 64), ("train",)),
}


def result_and_peak(call: Callable[[], Tensor]) -> tuple[Tensor, int]:
    cpu = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=cpu, profile_memory=True) as profile:
        result = call()
    assert profile.profiler is not None
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return result, int(max(itertools.accumulate(event.nbytes() for event in events)))


@torch.no_grad()
def infer(model: nn.Module, x: Tensor) -> Tensor:
    y = model.eval()(x)
    return y if isinstance(y, Tensor) else y.last_hidden_state


def train(model: nn.Module, x: Tensor) -> Tensor:
    """The loss is a sum, since one that holds tensors of its own would set a block's peak."""
    torch.manual_seed(0)  # stochastic depth then makes the same draws in every variant
    loss = model.train()(x.requires_grad_()).sum()
    return torch.autograd.grad(loss, (x, *model.parameters()))[0]


def with_torch_roll(call: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def shift(tensor: Tensor, tiling: Tiling, direction: int = -1) -> Tensor:
        shifts = [direction * shift for shift in tiling.shifts]
        return torch.roll(tensor, shifts, list(range(1, tensor.dim() - 1)))

    return mock.patch.multiple(_buffer, shift_=shift, shifted_copy=shift)(call)


def with_own_checkpointing(model: nn.Module) -> nn.Module:
    model = copy.deepcopy(model)
    for module in model.modules():
        if hasattr(module, "use_checkpoint"):
            vars(module)["use_checkpoint"] = True
    return model


def measure(name: str, step_name: str, rounds: int) -> list[Row]:
    stock, x = CASES[name].make_model(), torch.randn(CASES[name].shape)
    step = {"infer": infer, "train": train}[step_name]
    calls: dict[str, Callable[[], Tensor]] = {
        "stock": partial(step, stock, x),
        "converted": partial(step, swin.convert_(copy.deepcopy(stock)), x),
    }
    if name.startswith("block"):
        calls["in bands, with torch.roll"] = with_torch_roll(calls["converted"])
    if name.startswith("SwinUNETR") and step is train:
        calls["use_checkpoint=True"] = partial(step, with_own_checkpointing(stock), x)
    measured = {variant: result_and_peak(call) for variant, call in calls.items()}
    expected, stock_peak = measured["stock"]
    for variant, (result, _) in measured.items():
        error = (result - expected).norm() / expected.norm()
        harness.require(bool(error < 1e-3), f"{variant} on {name}")
    times = harness.seconds(calls, rounds)
    return [
        {
            "case": name,
            "step": step_name,
            "variant": variant,
            "peak MiB": peak / harness.MIB,
            "peak / input": peak / x.nbytes,
            "peak / stock": peak / stock_peak,
            "seconds": times[variant],
            "time / stock": times[variant] / times["stock"],
        }
        for variant, (_, peak) in measured.items()
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--warm", action="store_true", help="keep freed memory in the allocator")
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    runs = [(name, s) for name, case in harness.start(options, CASES).items() for s in case.steps]
    if options.warm:
        harness.warm_allocator()
    rows = []
    for i, (name, step) in enumerate(runs):
        harness.progress(i, len(runs), f"{name}, {step}")
        rows += measure(name, step, options.rounds)
    harness.report(options, rows)


if __name__ == "__main__":
    main()
