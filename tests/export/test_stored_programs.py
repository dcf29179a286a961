"""Files saved with any release must keep working. tests/fixtures/make.py wrote these."""

import pickle

import pytest
import torch
from helpers import ROOT, need_torchscript

import torch_roll_inplace  # noqa: F401

FIXTURES = ROOT / "tests/fixtures"


def assert_runs(module):
    x, shifts = torch.randn(7, 5), torch.arange(7) - 2
    y = torch.fft.ifftshift(torch.fft.fftshift(x.roll((3, -1), (0, 1)).roll(5)), 0)
    expected = torch.stack([row.roll(int(shift)) for row, shift in zip(y, shifts, strict=True)])
    assert torch.equal(module(x, shifts), expected)


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("name", ["scripted.pt", "traced.pt", "exported.pt2", "decomposed.pt2"])
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_fixture_loads_and_runs(release, name):
    path = FIXTURES / release / name
    if path.suffix == ".pt":
        need_torchscript("load")  # test_libtorch.py opens these in C++
    assert_runs(torch.jit.load(path) if path.suffix == ".pt" else torch.export.load(path).module())


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_decomposed_fixture_compiles(release):
    assert_runs(torch.compile(torch.export.load(FIXTURES / release / "decomposed.pt2").module()))


@pytest.mark.parametrize(
    ("library", "module", "name"),
    [
        ("torch", "_api", "roll_"),
        ("torch", "_api", "fftshift_"),
        ("torch", "_api", "ifftshift_"),
        ("torch", "_api", "roll_each_"),
        ("torchvision", "swin._torchvision", "ChunkedSwinBlock"),
        ("torchvision", "swin._torchvision", "ChunkedSwinBlockV2"),
        ("timm", "swin._timm", "ChunkedSwinBlock"),
    ],
)
def test_names_that_pickles_refer_to(library, module, name):
    pytest.importorskip(library)
    assert pickle.loads(f"ctorch_roll_inplace.{module}\n{name}\n.".encode()).__name__ == name
