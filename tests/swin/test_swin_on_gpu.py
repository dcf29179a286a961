"""Values of Swin programs as they are run on a GPU. They run on the CPU too."""

import copy

import pytest
import torch
import torch.nn.functional as F
from own_blocks import DropPath, FixedBlock
from test_swin_compiled import blocks, step
from torch import nn

from torch_roll_inplace import swin

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:::torch_roll_inplace")]
every_mode = pytest.mark.parametrize("mode", ["eager", "default", "reduce-overhead"])


def converted(stock, mode):
    torch.compiler.reset()
    model = nn.Sequential(swin.convert_(copy.deepcopy(stock), chunk_size=100), nn.Tanh())
    return model if mode == "eager" else torch.compile(model, mode=mode, fullgraph=True)


def flat_step(model, x):
    torch.compiler.cudagraph_mark_step_begin()
    y, grad, others = step(model, x)
    return torch.cat([t.detach().flatten() for t in (y, grad, *others)])


@every_mode
def test_training_under_autocast(mode, device):
    stock = blocks().to(device)
    models = (converted(stock, mode), nn.Sequential(stock, nn.Tanh()))
    for model in models:
        model.forward = torch.autocast(device, torch.bfloat16)(model.forward)
    # A graph is warmed up, recorded and replayed. The inputs are drawn first, since `step` reseeds.
    for x in torch.randn(4, 4, 192, 8, device=device):
        actual, expected = (flat_step(model, x) for model in models)
        assert (actual - expected).norm() < 0.02 * expected.norm()


@every_mode
def test_backward_has_the_dropout_of_forward(mode, device):
    stock = FixedBlock().to(device, torch.float64)
    stock.mlp = nn.Sequential(nn.Sequential(stock.mlp, nn.Dropout(0.3)), DropPath())
    model, x = converted(stock, mode), torch.randn(4, 192, 8, device=device, dtype=torch.float64)
    for _ in range(3):
        flat_step(model, x)
    direction = torch.randn_like(x)
    slope = (step(model, x)[1] * direction).sum()
    high, low = (
        flat_step(model, x + h * direction)[: x.numel()].sin().sum() for h in (1e-6, -1e-6)
    )
    torch.testing.assert_close(slope, (high - low) / 2e-6, rtol=1e-5, atol=1e-5)
    with torch.no_grad():
        assert not torch.allclose(model(x).clone(), model(x))


def test_half_precision_attention_of_ones_own(device):
    def attend(windows, mask):
        return F.scaled_dot_product_attention(*[windows[:, None]] * 3, mask[:, None])[:, 0]

    x = torch.randn(2, 16, 16, 64, device=device, dtype=torch.bfloat16).div(4).requires_grad_()
    inputs = (x.clone(), x.float())
    ours, exact = (swin.map_windows_(t, 8, 4, attend, chunk_size=128) for t in inputs)
    actual, expected = (torch.autograd.grad(y.square().sum(), x)[0].float() for y in (ours, exact))
    assert (actual - expected).norm() < 0.03 * expected.norm()


@torch.no_grad()
def test_report(device):
    stock, x = blocks().to(device).eval(), torch.randn(64, 192, 8, device=device)
    stock(x)  # cuBLAS takes its workspace
    ours = swin.report(swin.convert_(copy.deepcopy(stock), chunk_size=400), x)
    assert (ours.blocks, ours.device) == ({"0": None, "1": None}, str(x.device))
    assert x.nbytes <= ours.peak_mib * 2**20 < swin.report(stock, x).peak_mib * 2**20 / 2
