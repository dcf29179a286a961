"""The Swin backbones of mmdet, mmsegmentation and mmpretrain, beside the stock ones."""

import copy
import importlib.util
import sys
import types
from pathlib import Path

import pytest
import torch
from helpers import need, need_library

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings(
    "error:A converted", "error:some Swin", "ignore:.*use_reentrant"
)

# The module with the backbone, and those from which it takes its layers. Importing all of a
# library's `models` would need the compiled mmcv.
LIBRARIES = {
    "mmdet": ("backbones.swin", {"layers": ["transformer.utils"]}),
    "mmseg": ("backbones.swin", {"utils": []}),
    "mmpretrain": ("backbones.swin_transformer", {"utils": ["attention", "embed", "helpers"]}),
}


def backbone_module(library, name=None):
    need(importlib.util.find_spec(library), library)
    root = Path(need_library(library).__file__).parent / "models"
    for folder in (root, *(path for path in root.rglob("*") if path.is_dir())):
        package = ".".join([library, *folder.relative_to(root.parent).parts])
        sys.modules.setdefault(package, types.ModuleType(package)).__path__ = [str(folder)]
    backbone, exports = LIBRARIES[library]
    for package, modules in exports.items():
        for module in modules:
            names = vars(need_library(f"{library}.models.{package}.{module}"))
            public = {key: value for key, value in names.items() if not key.startswith("_")}
            vars(sys.modules[f"{library}.models.{package}"]).update(public)
    return need_library(f"{library}.models.{name or backbone}")


def dense(library, **options):
    sizes = {"embed_dims": 8, "depths": (2, 2), "num_heads": (2, 2), "strides": (2, 2)}
    make = backbone_module(library).SwinTransformer
    return make(patch_size=2, window_size=4, out_indices=(0, 1), **sizes, **options)


def classifier(version, **options):
    module = backbone_module("mmpretrain", f"backbones.swin_transformer{version.lower() and '_v2'}")
    arch = {"embed_dims": 8, "depths": [2, 2], "num_heads": [2, 2]}
    arch |= {"extra_norm_every_n_blocks": 0} if version else {}
    options |= {"pretrained_window_sizes": [0, 0]} if version else {}
    make = getattr(module, f"SwinTransformer{version}")
    return make(arch, 32, 2, window_size=4, out_indices=(0, 1), **options)


MODELS = {
    "mmdet": lambda **options: dense("mmdet", **options),
    "mmseg": lambda **options: dense("mmseg", **options),
    "mmpretrain": lambda **options: classifier("", **options),
    "mmpretrain, padding": lambda **options: classifier("", pad_small_map=True, **options),
    "mmpretrain V2": lambda **options: classifier("V2", **options),
}


def step(model, x):
    x = x.clone().requires_grad_()
    torch.manual_seed(1)
    model.zero_grad()
    outputs = model(x)
    sum(y.sin().sum() for y in outputs).backward()
    return outputs, x.grad, [parameter.grad for parameter in model.parameters()]


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("with_cp", [False, True])
def test_training_and_inference(name, with_cp):
    stock = MODELS[name](drop_path_rate=0.5, with_cp=with_cp).double()
    for parameter in stock.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    model = swin.convert_(copy.deepcopy(stock), chunk_size=60)
    assert sum(hasattr(module, "_stock_class") for module in model.modules()) == 4
    takes_small_maps = name not in ("mmpretrain", "mmpretrain V2")
    for size in [(22, 38), (32, 32), (16, 40), *[(10, 26), (4, 20)] * takes_small_maps]:
        x = torch.randn(3, 3, *size, dtype=torch.float64)
        for module in (model, stock):
            module.train()
        torch.testing.assert_close(step(model, x), step(stock, x))
        for module in (model, stock):
            module.eval()
        with torch.no_grad():
            torch.testing.assert_close(model(x), stock(x))
