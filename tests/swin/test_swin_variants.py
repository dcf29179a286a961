"""Blocks that differ a little from the usual one. Each matches its own code, or is refused."""

import copy
import random
import warnings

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


def test_new_sizes_of_a_known_kind_repeat_no_check(monkeypatch):
    stock, kinds = DetectionStage(), ((9, 14), (12, 16), (16, 13), (21, 8), (19, 19), (20, 20))
    model = swin.convert_(copy.deepcopy(stock), chunk_size=40)
    for size in kinds:
        model(torch.randn(1, *size, 8))
    monkeypatch.setattr(wiring, "find_recipe", lambda *_: pytest.fail("probed"))
    monkeypatch.setattr(layers, "check", lambda *_: pytest.fail("checked"))
    for height, width in kinds:
        x = torch.randn(1, height + 4, width + 4, 8)
        torch.testing.assert_close(model(x), stock(x))


def test_refusal_gives_each_reason_once_and_the_real_error():
    model = nn.Sequential(*(FixedBlock() for _ in range(3)))
    for block in model:
        block.attn.proj = nn.Linear(7, 8)
    with pytest.raises(ValueError, match=r"0, like 2 more, .*fails on .*cannot be multi") as error:
        swin.convert_(model)
    assert str(error.value).count("fails on") == 1
    assert "mix" not in str(error.value)


class BooleanAttention(WindowAttention):
    true_attends = True

    def forward(self, x, mask=None):
        q, k, v = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        if mask is not None:
            mask = (mask if self.true_attends else ~mask).repeat(len(x) // len(mask), 1, 1)[:, None]
        return self.proj(F.scaled_dot_product_attention(q, k, v, mask).transpose(1, 2).flatten(2))


@pytest.mark.parametrize("true_attends", [False, True])
@pytest.mark.parametrize("source", ["stored", "inverted", "computed", "given", "unshifted"])
def test_boolean_mask(true_attends, source):
    def mask_of(h, w):
        return (shift_mask(h, w, 4, 2) == 0) == true_attends

    passed = {"inverted": lambda mask: ~mask, "unshifted": lambda mask: None}.get(source)
    block = block_with(lambda f, x, mask: f(x, passed(mask) if passed else mask))
    model, x = block, torch.randn(3, 192, 8)
    block.attn_mask = ~mask_of(12, 16) if source == "inverted" else mask_of(12, 16)
    block.shift_size = 0 if source == "unshifted" else 2
    if source == "computed":
        del block.attn_mask
        type(block).forward = lambda self, x: self.run(
            x, *self.input_resolution, mask_of(*(n + -n % 4 for n in self.input_resolution))
        )
    if source == "given":

        class Stage(DetectionStage):
            def forward(self, x):
                self.block.H, self.block.W = 12, 16
                return self.block(x, mask_of(12, 16))

        block = (model := Stage()).block
    block.attn = BooleanAttention(8, 4, 2)
    block.attn.true_attends = true_attends
    assert_matches(model, x)


@pytest.mark.parametrize("shift", [0, 2])
def test_attention_that_takes_no_mask(shift):
    class Attention(WindowAttention):
        def forward(self, x):
            return super().forward(x)

    block = block_with(lambda f, x, mask: f(x))
    block.attn, block.shift_size = Attention(8, 4, 2), shift
    assert_matches(block, torch.randn(2, 192, 8))


class ChannelsFirst(FixedBlock):
    def forward(self, x):
        return super().forward(x.flatten(2).mT).mT.reshape(x.shape)


class BareScale(FixedBlock):
    def __init__(self):
        super().__init__()
        self.gamma = nn.Parameter(torch.full((8,), 0.1))

    def feed_forward(self, x):
        return self.gamma * self.mlp(x)


def with_multihead_attention():
    block = block_with(lambda f, x, mask: f(x, x, x)[0])
    block.attn = nn.MultiheadAttention(8, 2, batch_first=True)
    return block


@pytest.mark.parametrize(
    ("make", "advice"),
    [
        (ChannelsFirst, "permute them outside the block"),
        (BareScale, "LayerScale's, in a module"),
        (with_multihead_attention, r"call that with \(windows, mask\)"),
        (lambda: block_with(lambda f, x, mask: f(x, mask[:, None])), "inside the attention"),
    ],
)
def test_refusal_says_what_to_change(make, advice):
    with pytest.raises(ValueError, match=advice):
        swin.convert_(make())


class Adapter(nn.Module):
    """Trains in float32 beside a frozen layer, as peft's do."""

    def __init__(self, base):
        super().__init__()
        self.base, self.low = base, nn.Linear(base.in_features, base.out_features)

    def forward(self, x):
        return self.base(x) + self.low(x.float()).to(x.dtype)


def with_adapters(block):
    block.bfloat16().requires_grad_(False)
    block.attn.qkv, block.mlp[0] = Adapter(block.attn.qkv), Adapter(block.mlp[0])


MIXTURES = {  # each with whether it needs autocast
    "adapters": (with_adapters, False),
    "float32 norms": (
        lambda b: [m.bfloat16() for m in (b.attn, b.mlp, b)] and b.norm1.float(),
        False,
    ),
    "a float32 MLP": (lambda block: block.bfloat16().mlp.float(), True),
    "one float32 layer": (lambda block: block.bfloat16().attn.proj.float(), True),
}


@pytest.mark.parametrize("name", MIXTURES)
@pytest.mark.parametrize("converts_first", [False, True])
def test_mixed_dtypes(name, converts_first):
    (mix, autocasts), stock = MIXTURES[name], FixedBlock()
    model = swin.convert_(copy.deepcopy(stock), chunk_size=400) if converts_first else None
    for block in filter(None, (stock, model)):
        torch.manual_seed(0)
        mix(block)
    model = model or swin.convert_(copy.deepcopy(stock), chunk_size=400)
    x, results = torch.randn(16, 192, 8).bfloat16(), []
    with torch.autocast("cpu", enabled=autocasts):
        peaks = [peak_bytes(lambda m=m: results.append(step(m, x)[:2])) for m in (model, stock)]
    for actual, expected in zip(*results, strict=True):
        assert (actual - expected).float().norm() < 0.02 * expected.float().norm()
    assert peaks[0] < peaks[1] / 2


@pytest.mark.parametrize("path", ["", "norm1", "attn", "mlp.1"])
@pytest.mark.parametrize("chunk_size", [40, 1000])
def test_output_that_a_removed_hook_left_on_its_layer(path, chunk_size):
    stock, x = FixedBlock().double(), torch.randn(2, 192, 8).double()
    model = swin.convert_(copy.deepcopy(stock), chunk_size=chunk_size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has a hook")
        with model.get_submodule(path).register_forward_hook(lambda m, _, y: setattr(m, "y", y)):
            step(model, x)
    step(stock, x)
    torch.testing.assert_close(step(model, x), step(stock, x))
