"""Peak memory and time of converted Swin blocks and models, beside the stock ones.

Peaks count every tensor allocated during the call, gradients too, but not the input or the
parameters. The cases named "resident" give the growth of the whole process instead.
"""

import copy
import importlib
import io
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import harness
import swin_resident
import torch
from harness import Row
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint
from torchvision.models.swin_transformer import SwinTransformerBlock
from torchvision.models.video import swin3d_t

from torch_roll_inplace import swin
from torch_roll_inplace.swin._run import buffer
from torch_roll_inplace.swin._run.geometry import Tiling


@dataclass(frozen=True)
class Case:
    make_model: Callable[[], nn.Module]
    shape: tuple[int, ...]
    steps: tuple[str, ...] = ("infer", "train")


def block(height: int, width: int, channels: int) -> Case:
    make = partial(SwinTransformerBlock, channels, channels // 32, [7, 7], [3, 3])
    return Case(make, (1, height, width, channels))


def timm_swin_t(**options: Any) -> Any:
    return importlib.import_module("timm").create_model("swin_tiny_patch4_window7_224", **options)


def swin_ir(**options: Any) -> Any:
    library = importlib.import_module("spandrel.architectures.SwinIR")
    sizes = {"embed_dim": 180, "depths": [2], "num_heads": [6], "window_size": 8, "mlp_ratio": 2}
    return library.SwinIR(img_size=128, **sizes, **options)


def hugging_face(name: str, **options: Any) -> Any:
    library = importlib.import_module("transformers")
    return getattr(library, f"{name}Model")(getattr(library, f"{name}Config")(**options))


def upernet() -> Any:
    library = importlib.import_module("transformers")
    backbone = library.SwinConfig(out_indices=[1, 2, 3, 4])
    config = library.UperNetConfig(backbone_config=backbone, use_auxiliary_head=False)
    return library.UperNetForSemanticSegmentation(config)


def dpt() -> Any:
    library = importlib.import_module("transformers")
    backbone = library.Swinv2Config(image_size=448, out_indices=[1, 2, 3, 4])
    config = library.DPTConfig(backbone_config=backbone, neck_hidden_sizes=[96, 192, 384, 768])
    return library.DPTForDepthEstimation(config)


def swin_unetr() -> Any:
    return importlib.import_module("monai.networks.nets").SwinUNETR(1, 14, feature_size=24)


# Inference peaks do not depend on depth, so Donut and SwinIR have two blocks in a stage.
DONUT = {
    "image_size": [1280, 960],
    "embed_dim": 128,
    "depths": [2, 2, 2, 2],
    "num_heads": [4, 8, 16, 32],
    "window_size": 10,
}
INFER, TRAIN = ("infer",), ("train",)
CASES = {
    "block 1x336x336x96": block(336, 336, 96),
    "timm Swin-T 12x224x224": Case(timm_swin_t, (12, 3, 224, 224)),
    "timm Swin-T 1x896x896": Case(partial(timm_swin_t, img_size=896), (1, 3, 896, 896)),
    "timm Swin-T 2x224x224": Case(timm_swin_t, (2, 3, 224, 224), TRAIN),
    "timm Swin-T 4x224x224, exported": Case(timm_swin_t, (4, 3, 224, 224), ("export",)),
    "transformers Swin-T 1x800x800": Case(partial(hugging_face, "Swin"), (1, 3, 800, 800)),
    "transformers Swinv2-T 8x256x256": Case(
        partial(hugging_face, "Swinv2", image_size=256, window_size=8), (8, 3, 256, 256), TRAIN
    ),
    "video Swin-T 1x16x224x224": Case(swin3d_t, (1, 3, 16, 224, 224)),
    "SwinIR denoising 256x256": Case(swin_ir, (1, 3, 256, 256), INFER),
    "SwinIR x4 128x128": Case(
        partial(swin_ir, upscale=4, upsampler="pixelshuffle"), (1, 3, 128, 128), INFER
    ),
    "Donut 1280x960": Case(partial(hugging_face, "DonutSwin", **DONUT), (1, 3, 1280, 960), INFER),
    "UperNet 2x512x512": Case(upernet, (2, 3, 512, 512)),
    "DPT 2x448x448": Case(dpt, (2, 3, 448, 448)),
    "SwinUNETR 64x64x64": Case(swin_unetr, (1, 1, 64, 64, 64)),
}


def output_of(model: nn.Module, x: Tensor) -> Tensor:
    y = model(x)
    return y if isinstance(y, Tensor) else y[0]


@torch.no_grad()
def infer(model: nn.Module, x: Tensor) -> Tensor:
    return output_of(model, x)


def train(model: nn.Module, x: Tensor) -> Tensor:
    """The loss is a sum, since one that holds tensors of its own would set a block's peak."""
    torch.manual_seed(0)  # stochastic depth then makes the same draws in every variant
    x = x.detach().requires_grad_()
    output_of(model, x)[..., 0].sum().backward()
    model.zero_grad()
    assert x.grad is not None
    return x.grad


def with_torch_roll(call: Callable[[], Tensor]) -> Callable[[], Tensor]:
    def shift(tensor: Tensor, tiling: Tiling, direction: int = -1) -> Tensor:
        shifts = [direction * shift for shift in tiling.shifts]
        return torch.roll(tensor, shifts, list(range(1, tensor.dim() - 1)))

    return mock.patch.multiple(buffer, shift_=shift, shifted_copy=shift)(call)


def with_own_checkpointing(original: nn.Module) -> nn.Module:
    model: Any = copy.deepcopy(original)
    if hasattr(model, "set_grad_checkpointing"):
        model.set_grad_checkpointing(True)
    elif hasattr(model, "gradient_checkpointing_enable"):
        getattr(model, "backbone", model).gradient_checkpointing_enable({"use_reentrant": False})
    for module in model.modules():
        if hasattr(module, "use_checkpoint"):
            module.use_checkpoint = True
        elif type(module).__name__ == "SwinTransformerBlock" and hasattr(
            module, "stochastic_depth"
        ):
            # torchvision has no switch, so this is what its users write.
            module.forward = partial(checkpoint, module.forward, use_reentrant=False)
    return model  # type: ignore[no-any-return]


def saved_and_loaded(model: nn.Module, x: Tensor) -> nn.Module:
    file = io.BytesIO()
    torch.export.save(torch.export.export(model, (x,)), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def variants(name: str, step_name: str) -> dict[str, Callable[[], Tensor]]:
    x, step = torch.randn(CASES[name].shape), train if step_name == "train" else infer
    stock = CASES[name].make_model().train(step is train)
    converted = swin.convert_(copy.deepcopy(stock), chunk_when_captured=step_name == "export")
    models = {"stock": stock, "converted": converted}
    if step_name == "export":
        models["converted"] = saved_and_loaded(converted, x)
    if step is train:
        models["own checkpointing"] = with_own_checkpointing(stock)
    if step is train and name.startswith("timm"):
        models["converted, and its own"] = with_own_checkpointing(converted)
    calls: dict[str, Callable[[], Tensor]] = {v: partial(step, m, x) for v, m in models.items()}
    if name.startswith("block"):
        calls["in bands, with torch.roll"] = with_torch_roll(calls["converted"])
    return calls


def measure(name: str, step_name: str, rounds: int) -> list[Row]:
    calls, results, peaks = variants(name, step_name), list[Tensor](), {}
    for variant, call in calls.items():
        peaks[variant] = harness.tensor_peak(lambda: results.append(call()))  # noqa: B023
        error = (results[-1] - results[0]).norm() / results[0].norm()
        harness.require(bool(error < 1e-3), f"{variant} on {name}")
    times = harness.seconds(calls, rounds)
    return [
        {
            "case": name,
            "step": step_name,
            "variant": variant,
            "peak MiB": peak / harness.MIB,
            "peak / stock": peak / peaks["stock"],
            "seconds": times[variant],
            "time / stock": times[variant] / times["stock"],
        }
        for variant, peak in peaks.items()
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--warm", action="store_true", help="keep freed memory in the allocator")
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    selected = harness.start(options, {**CASES, **swin_resident.CASES})
    runs = [(name, step) for name in selected if name in CASES for step in CASES[name].steps]
    if options.warm:
        harness.warm_allocator()
    rows = []
    for i, (name, step) in enumerate(runs):
        harness.progress(i, len(runs), f"{name}, {step}")
        rows += measure(name, step, options.rounds)
    for name in (name for name in selected if name not in CASES):
        print(name, file=sys.stderr, flush=True)
        rows.append(swin_resident.measure(name))
    harness.report(options, rows, list({column: None for row in rows for column in row}))


if __name__ == "__main__":
    main()
