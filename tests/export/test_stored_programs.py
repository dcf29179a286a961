"""Files saved with any release must keep working. The scripts in tests/fixtures wrote these."""

import pickle

import pytest
import torch
from helpers import ROOT, need_library, need_torchscript, slow

import torch_roll_inplace

FIXTURES = ROOT / "tests/fixtures"
RELEASES = ["0.1", "0.2", "0.3", "97f3a92", "f7e7e1e", "40a31f5"]
every_release = pytest.mark.parametrize("release", RELEASES)
since_0_3 = pytest.mark.parametrize("release", RELEASES[2:])
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated", "error:A converted")


def load(path):
    if path.suffix == ".pt2":
        return torch.export.load(path).module()
    if path.suffix == ".pickle":
        return torch.load(path, weights_only=False)
    need_torchscript("load")  # test_libtorch.py opens archives in C++
    return torch.jit.load(path)


def assert_runs(module):
    x, shifts = torch.randn(7, 5), torch.arange(7) - 2
    y = torch.fft.ifftshift(torch.fft.fftshift(x.roll((3, -1), (0, 1)).roll(5)), 0)
    expected = torch.stack([row.roll(int(shift)) for row, shift in zip(y, shifts, strict=True)])
    assert torch.equal(module(x, shifts), expected)


@pytest.mark.parametrize("name", ["scripted.pt", "traced.pt", "exported.pt2", "decomposed.pt2"])
@every_release
def test_fixture_loads_and_runs(release, name):
    assert_runs(load(FIXTURES / release / name))


@pytest.mark.slow
@every_release
def test_decomposed_fixture_compiles(release):
    assert_runs(torch.compile(load(FIXTURES / release / "decomposed.pt2")))


@pytest.mark.parametrize(
    "name", ["scripted.pt", "traced.pt", "exported.pt2", "decomposed.pt2", "fx.pickle"]
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_stored_shifts_of_a_lower_rank_still_broadcast_from_the_right(name, mode):
    x, shifts = torch.randn(4, 9, 4), torch.tensor([0, 1, -2, 12])
    expected = torch.stack([x[..., i].roll(int(shift), 1) for i, shift in enumerate(shifts)], 2)
    program = load(FIXTURES / f"40a31f5/lower_rank_{name}")
    with mode():
        assert torch.equal(program(x, shifts), expected)


def test_program_that_names_the_roll_of_bytes():
    program = load(FIXTURES / "0.2/array.pt2")
    assert "_roll_bytes" in program.code
    table = program.lifted_tensor_0.view(torch.float32)  # which it rolls backward, at each call
    expected = table.flip(0).roll(2).flip(0)
    assert torch.equal(program(torch.zeros(6)), torch.ones(6))
    assert torch.equal(table, expected)


@pytest.mark.parametrize("name", ["own_swin.pt", pytest.param("swin.pt", marks=pytest.mark.slow)])
@since_0_3
def test_swin_models_keep_their_options(release, name):
    if name == "swin.pt":
        need_library("timm")
    stored = torch.load(FIXTURES / release / name, weights_only=False)
    options = [(18, False, None), (18, True, True), (None, None, False)]
    for model, output, given in zip(stored["models"], stored["outputs"], options, strict=True):
        names = ("_chunk_size", "_recompute", "_chunk_when_captured")
        blocks = [module for module in model.modules() if hasattr(module, "_stock_class")]
        assert [tuple(map(vars(block).get, names)) for block in blocks] == [given] * 2
        torch.testing.assert_close(model(stored["input"]), output)
        model.train()(stored["input"]).sum().backward()
        assert all(parameter.grad is not None for parameter in model.parameters())


@pytest.mark.parametrize("name", ["own_swin.pt2", "own_swin_traced.pt"])
@since_0_3
def test_swin_model_that_was_captured_in_chunks(release, name):
    stored = torch.load(FIXTURES / release / "own_swin.pt", weights_only=False)
    program = load(FIXTURES / release / name)
    assert "roll_" in str(getattr(program, "inlined_graph", program.graph))
    torch.testing.assert_close(program(stored["input"]), stored["outputs"][1])


@pytest.mark.parametrize(
    ("library", "module", "name"),
    [
        ("torch", "_api", "roll_"),
        ("torch", "_api", "fftshift_"),
        ("torch", "_api", "ifftshift_"),
        ("torch", "_api", "roll_each_"),
        ("torch", "swin._convert", "new_block"),
        *slow(
            ("torchvision", "swin._torchvision", "ChunkedSwinBlock"),
            ("torchvision", "swin._torchvision", "ChunkedSwinBlockV2"),
            ("timm", "swin._timm", "ChunkedSwinBlock"),
        ),
    ],
)
def test_names_that_pickles_refer_to(library, module, name):
    pytest.importorskip(library)
    assert pickle.loads(f"ctorch_roll_inplace.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.slow
@pytest.mark.parametrize("name", ["exported.pt2", "decomposed.pt2"])
@pytest.mark.parametrize("release", [RELEASES[2], RELEASES[-1]])
def test_fixture_goes_to_aten(release, name):
    assert_runs(torch_roll_inplace.to_aten(torch.export.load(FIXTURES / release / name)).module())


@pytest.mark.slow
def test_to_aten_refuses_what_it_cannot_replace():
    with pytest.raises(NotImplementedError, match="Export the model again"):
        torch_roll_inplace.to_aten(torch.export.load(FIXTURES / "0.1/decomposed.pt2"))
