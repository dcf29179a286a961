"""Converted Swin models with their published weights, on real photos."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from helpers import need_library as library
from helpers import need_model, need_torchscript, peak_bytes
from torch import nn

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:A converted", "error:some Swin", "ignore:.*[tT]race")
# These are scikit-image's photos, with the ImageNet classes that would be right for each.
PHOTOS = {"chelsea": (281, 282, 285), "coffee": (967, 968), "stereo_motorcycle": (665, 670)}


class Logits(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, x):
        return self.model(x).logits


@pytest.fixture(
    scope="module",
    params=["timm/swin_tiny_patch4_window7_224.ms_in1k", "microsoft/swin-tiny-patch4-window7-224"],
)
def stock(request):
    need_model(name := request.param)
    if name.startswith("timm/"):
        return library("timm").create_model(f"hf_hub:{name}", pretrained=True).eval()
    return Logits(library("transformers").SwinForImageClassification.from_pretrained(name)).eval()


@pytest.fixture(scope="module")
def photos():
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])
    data, images = library("skimage.data"), []
    for name in PHOTOS:
        image = getattr(data, name)()
        image = (
            torch.from_numpy(image[0] if isinstance(image, tuple) else image) / 255 - mean
        ) / std
        images.append(F.interpolate(image.permute(2, 0, 1)[None], 224, mode="area"))
    return torch.cat(images).contiguous()


def traced(model, x):
    need_torchscript("trace", "save", "load")
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(model, x[:2], check_trace=False), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def exported(model, x):
    file = io.BytesIO()
    torch.export.save(torch.export.export(model, (x,)), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


@pytest.mark.parametrize(
    "route", [lambda model, x: model, traced, exported], ids=["eager", "trace", "export"]
)
@torch.no_grad()
def test_predictions(stock, photos, route):
    model = route(swin.convert_(copy.deepcopy(stock), chunk_when_captured=True), photos)
    logits = model(photos)
    torch.testing.assert_close(logits, stock(photos), rtol=1e-4, atol=1e-4)
    for guess, right in zip(logits.argmax(1).tolist(), PHOTOS.values(), strict=True):
        assert guess in right
    assert peak_bytes(lambda: model(photos)) < 0.6 * peak_bytes(lambda: stock(photos))


def test_fine_tuning_gives_the_stock_losses(stock, photos):
    def losses(model):
        torch.manual_seed(0)
        optimizer, results = torch.optim.AdamW(model.train().parameters(), 1e-4), []
        for _ in range(4):
            optimizer.zero_grad()
            loss = F.cross_entropy(model(photos), torch.arange(len(photos)))
            loss.backward()
            optimizer.step()
            results.append(loss.item())
        return results

    expected = losses(copy.deepcopy(stock))
    assert losses(swin.convert_(copy.deepcopy(stock))) == pytest.approx(expected, rel=1e-3)
    assert expected[-1] < expected[0] / 2
