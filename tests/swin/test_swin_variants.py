"""Blocks that differ a little from the usual one. Each matches its own code, or is refused."""

import copy
import random

import pytest
import torch
import torch.nn.functional as F
from helpers import peak_bytes
from own_blocks import DetectionStage, DropPath, FixedBlock, WindowAttention, shift_mask
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin
from torch_roll_inplace.swin._recognize import layers, wiring

pytestmark = pytest.mark.filterwarnings("error:A converted", "error:some Swin")


def step(model, x):
    x = x.clone().requires_grad_()
    torch.manual_seed(1)
    y = model(x)
    y.square().sum().backward()
    return y, x.grad, [parameter.grad for parameter in model.parameters()]


def assert_matches(stock, x):
    model = swin.convert_(copy.deepcopy(stock.double()), chunk_size=40)
    torch.testing.assert_close(step(model, x.double()), step(stock, x.double()))


def block_with(around_attention=lambda f, *a: f(*a), around_mlp=lambda f, x: f(x)):
    class Variant(FixedBlock):
        def attend(self, windows, mask):
            return around_attention(self.attn, windows, mask)

        def feed_forward(self, x):
            return around_mlp(self.mlp, x)

    return Variant()


def under(context):
    def call(function, *args):
        with context():
            return function(*args)

    return call


def cast_under_autocast(function, x):
    return function(x.float() if torch.is_autocast_enabled("cpu") else x)


def clamped_in_half(function, x):
    y = function(x)
    return y.clamp(-6e4, 6e4) if y.dtype == torch.float16 else y


FORWARDS = {
    "autocast off": (under(lambda: torch.autocast("cpu", enabled=False)), "precision"),
    "CUDA's autocast off": (under(lambda: torch.autocast("cuda", enabled=False)), "precision"),
    "autocast on": (under(lambda: torch.autocast("cpu")), "precision"),
    "kernel": (under(lambda: sdpa_kernel(SDPBackend.MATH)), "precision"),
    "no_grad": (under(torch.no_grad), "gradients"),
    "detached input": (lambda f, x, *a: f(x.detach(), *a), "gradients"),
    "scaled gradient": (lambda f, x, *a: f(x / 2 + x.detach() / 2, *a), "gradients"),
    "cast": (lambda f, x, *a: cast_under_autocast(lambda t: f(t, *a), x), "precision"),
    "clamp in half": (lambda f, x, *a: clamped_in_half(lambda t: f(t, *a), x), "precision"),
    "clamp": (lambda f, *a: f(*a).clamp(-1e4, 1e4), "does more than"),
    "rare skip": (lambda f, *a: f(*a) * (torch.rand(()) > 1e-9), "random numbers"),
    "Python's random": (lambda f, *a: f(*a) * (random.random() > 1e-9), "random numbers"),
}


@pytest.mark.filterwarnings("ignore:.*(CUDA is not|cuda.*not available)")
@pytest.mark.parametrize("name", FORWARDS)
@pytest.mark.parametrize("place", ["around_attention", "around_mlp"])
def test_forward_that_values_do_not_show_is_refused(name, place):
    around, reason = FORWARDS[name]
    with pytest.raises(ValueError, match=reason):
        swin.convert_(block_with(**{place: around}))


@pytest.mark.parametrize("reentrant", [False, True])
def test_forward_that_checkpoints_itself(reentrant):
    def checkpointed(function, *args):
        return checkpoint(function, *args, use_reentrant=reentrant)

    stock = nn.Sequential(*(block_with(checkpointed, checkpointed) for _ in range(3)))
    assert_matches(stock, torch.randn(2, 192, 8))
    x = torch.randn(32, 192, 8)
    stock.zero_grad()
    peaks = [
        peak_bytes(lambda: step(model, x))  # noqa: B023
        for model in (
            stock.float(),
            swin.convert_(copy.deepcopy(stock), recompute=False),
            swin.convert_(copy.deepcopy(stock)),
        )
    ]
    assert peaks[0] == peaks[1] > peaks[2]


class Renamed(nn.Module):
    forward = DropPath.forward


class RarelyDrops(nn.Module):
    def forward(self, x):
        return x * (torch.rand(len(x), *[1] * (x.dim() - 1)) > 1e-9)


def test_stochastic_depth_within_a_layer_makes_the_stock_draws():
    block = FixedBlock()
    block.mlp = nn.Sequential(nn.Sequential(block.mlp, DropPath()), nn.Tanh())
    assert_matches(block, torch.randn(8, 192, 8))


@pytest.mark.parametrize(("kind", "reason"), [(Renamed, "one draw"), (RarelyDrops, "random num")])
@pytest.mark.parametrize("place", ["mlp", "attn.proj"])
def test_stochastic_depth_that_cannot_be_found_is_refused(kind, reason, place):
    block = FixedBlock()
    block.set_submodule(place, nn.Sequential(block.get_submodule(place), kind()))
    with pytest.raises(ValueError, match=reason):
        swin.convert_(block)


LOG = []
KEEPS = {
    "attribute": lambda self, y: setattr(self, "map", y.detach()),
    "list": lambda self, y: vars(self).setdefault("maps", []).append(y),
    "for gradients": lambda self, y: y.requires_grad and setattr(self, "map", y),
    "elsewhere": lambda self, y: LOG.append(y.detach().mean().numpy()),
    "a count": lambda self, y: setattr(self, "calls", getattr(self, "calls", 0) + 1),
}


def block_whose_attention(also):
    class Attention(WindowAttention):
        def forward(self, x, mask=None):
            also(self, y := super().forward(x, mask))
            return y

    block = FixedBlock()
    block.attn = Attention(8, 4, 2)
    return block


@pytest.mark.parametrize("name", KEEPS)
def test_attention_that_remembers_is_refused(name):
    with pytest.raises(ValueError, match=r"keeps values from its input|changes its own state"):
        swin.convert_(block_whose_attention(KEEPS[name]))


def test_attention_may_keep_a_cache():
    block = block_whose_attention(lambda self, y: vars(self).update(size=16, table=torch.eye(16)))
    assert_matches(block, torch.randn(2, 192, 8))


class WantsEveryMask(WindowAttention):
    def forward(self, x, mask=None):
        assert mask is None or len(mask) == len(x)
        return super().forward(x, mask)


def test_block_that_repeats_the_mask_for_its_attention():
    block = block_with(lambda f, x, mask: f(x, mask.repeat(len(x) // len(mask), 1, 1)))
    block.attn = WantsEveryMask(8, 4, 2)
    model, x = swin.convert_(copy.deepcopy(block), chunk_size=400), torch.randn(5, 192, 8)
    torch.testing.assert_close(model(x), block(x))


def test_stage_that_passes_a_mask_for_every_window_of_the_batch():
    class Stage(DetectionStage):
        def forward(self, x):
            self.block.H, self.block.W = x.shape[1:3]
            masks = shift_mask(12, 16, 4, 2).repeat(len(x), 1, 1)
            return self.block(x.flatten(1, 2), masks + torch.randn_like(masks))

    stage = Stage()
    stage.block.attn = WantsEveryMask(8, 4, 2)
    assert_matches(stage, torch.randn(3, 9, 14, 8))


class VolumeBlock(FixedBlock):
    """Has its dims in `order`, and is told their sizes by attributes."""

    H = W = T = None

    def __init__(self, order):
        super().__init__(window_size=2, shift_size=1)
        del self.input_resolution, self.attn_mask
        self.order, self.attn.position_bias = order, nn.Parameter(torch.randn(2, 8, 8))

    def forward(self, x):
        return self.run(x, [getattr(self, name) for name in self.order])

    def run(self, x, sizes):
        def to_windows(y):
            grid = y.view(len(y), y.size(1) // 2, 2, y.size(2) // 2, 2, y.size(3) // 2, 2, -1)
            return grid.permute(0, 1, 3, 5, 2, 4, 6, 7).reshape(-1, 8, y.size(-1))

        pads = [side for size in reversed(sizes) for side in (0, size % 2)]
        y = F.pad(self.norm1(x).view(len(x), *sizes, -1), [0, 0, *pads]).roll([-1] * 3, (1, 2, 3))
        regions = torch.zeros(1, *y.shape[1:4], 1)
        for dim in (1, 2, 3):
            regions.select(dim, -1).add_(2**dim)
        mask = (to_windows(regions) != to_windows(regions).mT) * -100.0
        grid = self.attn(to_windows(y), mask).view(
            len(y), *(n // 2 for n in y.shape[1:4]), 2, 2, 2, -1
        )
        y = grid.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(y.shape).roll([1] * 3, (1, 2, 3))
        x = x + y[:, : sizes[0], : sizes[1], : sizes[2]].flatten(1, 3)
        return x + self.mlp(self.norm2(x))


class ToldByArguments(VolumeBlock):
    def forward(self, x, H, W, T):
        return self.run(x, [{"H": H, "W": W, "T": T}[name] for name in self.order])


@pytest.mark.parametrize("kind", [VolumeBlock, ToldByArguments])
@pytest.mark.parametrize("order", ["HWT", "THW"])
@pytest.mark.parametrize("sizes", [(4, 6, 8), (5, 4, 7), (6, 6, 2)], ids=str)
def test_volume_that_is_told_its_sizes(kind, order, sizes):
    class Stage(nn.Module):
        def __init__(self):
            super().__init__()
            self.block = kind(order)

        def forward(self, x):
            if kind is ToldByArguments:
                return self.block(x, *sizes)
            self.block.H, self.block.W, self.block.T = sizes
            return self.block(x)

    assert_matches(Stage(), torch.randn(2, sizes[0] * sizes[1] * sizes[2], 8))


def test_new_sizes_repeat_no_check(monkeypatch):
    stock = DetectionStage()
    model = swin.convert_(copy.deepcopy(stock), chunk_size=40)
    for size in ((9, 14), (10, 17)):
        model(torch.randn(1, *size, 8))
    monkeypatch.setattr(wiring, "find_recipe", lambda *_: pytest.fail("probed"))
    monkeypatch.setattr(layers, "check", lambda *_: pytest.fail("checked"))
    for size in ((11, 23), (12, 16), (16, 13), (21, 8), (19, 19), (20, 20)):
        x = torch.randn(1, *size, 8)
        torch.testing.assert_close(model(x), stock(x))


def test_refusal_gives_each_reason_once_and_the_real_error():
    model = nn.Sequential(*(FixedBlock() for _ in range(3)))
    for block in model:
        block.attn.proj = nn.Linear(7, 8)
    with pytest.raises(ValueError, match=r"0, like 2 more, .*fails on .*cannot be multi") as error:
        swin.convert_(model)
    assert str(error.value).count("fails on") == 1
    assert "mix" not in str(error.value)
