"""Blocks whose result depends on more than their layers and a small input show."""

import copy
import sys
import types
import warnings

import pytest
import torch
import torch.nn.functional as F
from helpers import need_torchscript
from own_blocks import FixedBlock, shift_mask
from test_swin_surroundings import gradients, is_chunked, pair, with_dropout
from test_swin_variants import block_with
from torch import nn

from torch_roll_inplace import swin
from torch_roll_inplace.swin._recognize import verdicts

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace")
THIS = sys.modules[__name__]
SCALE, TABLE, CONFIG, ONES = 1.0, {"scale": 1.0}, types.SimpleNamespace(scale=1.0), torch.ones(8)


class Settings:
    scale = 1.0


def helper():
    return SCALE


def closure():
    scale = 1.0

    def change(patch):
        nonlocal scale
        scale = 2.0

    return lambda: scale, change


def set_global(patch):
    patch.setattr(THIS, "SCALE", 2.0)


# Each makes a function that reads a value, and one that changes it.
SOURCES = {
    "global": lambda: (lambda: SCALE, set_global),
    "through a helper": lambda: (lambda: helper(), set_global),
    "through a module": lambda: (lambda: THIS.SCALE, set_global),
    "helper": lambda: (lambda: helper(), lambda p: p.setattr(THIS, "helper", lambda: 2.0)),
    "dict": lambda: (lambda: TABLE["scale"], lambda p: p.setitem(TABLE, "scale", 2.0)),
    "object": lambda: (lambda: CONFIG.scale, lambda p: p.setattr(CONFIG, "scale", 2.0)),
    "class": lambda: (lambda: Settings.scale, lambda p: p.setattr(Settings, "scale", 2.0)),
    "closure": closure,
}


class Applies(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def with_layer(function):
    block = FixedBlock()
    block.mlp.append(Applies(function))
    return block


def tokens(batch=2):
    return torch.randn(batch, 192, 8, dtype=torch.float64)


def assert_runs_stock_code(model, stock, x, reason=""):
    with pytest.warns(UserWarning, match=f"runs its own code.*{reason}"):
        torch.testing.assert_close(gradients(model, x), gradients(stock, x))


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("place", ["block", "layer"])
def test_value_from_outside_that_changes_after_the_first_call(source, place, monkeypatch):
    read, change = SOURCES[source]()
    if place == "block":
        block = block_with(around_mlp=lambda mlp, x: mlp(x) * read())
    else:
        block = with_layer(lambda x: x if read() == 1 else x - x.mean())
    (model, stock), x = pair(block.double()), tokens()
    assert is_chunked(model, x)
    change(monkeypatch)
    assert_runs_stock_code(model, stock, x)


def test_global_tensor_is_refused_in_the_block_but_not_in_a_layer():
    with pytest.raises(ValueError, match="tensor from a global"):
        swin.convert_(block_with(around_mlp=lambda mlp, x: mlp(x) * ONES))
    assert is_chunked(pair(with_layer(lambda x: x * ONES).double())[0], tokens())


@pytest.mark.parametrize(
    ("owner", "name"),
    [(F, "linear"), (F, "gelu"), (torch, "layer_norm"), (torch.Tensor, "softmax")],
)
def test_function_that_is_patched_after_the_first_call(owner, name, monkeypatch):
    def fake_quantized(x, *args, **kwargs):
        step = x.detach().abs().max() / 7
        return original(x + ((x / step).round() * step - x).detach(), *args, **kwargs)

    (model, stock), x, original = pair(FixedBlock().double()), tokens(), getattr(owner, name)
    assert is_chunked(model, x)
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fake_quantized)
        assert_runs_stock_code(model, stock, x, "mixes tokens")
    assert is_chunked(model, x)


BY_SIZE = {
    "if": lambda x: -x if len(x) > 8 else x * 1,
    "scalar": lambda x: x * (2 if len(x) > 8 else 1),
    "one size": lambda x: x * torch.tensor(len(x) != 9),
    "tokens": lambda x: x * 0.5 ** (x.numel() // x.size(-1) > 1500),
}


@pytest.mark.parametrize("branch", BY_SIZE.values(), ids=BY_SIZE)
@pytest.mark.parametrize("place", ["block", "layer"])
def test_branch_on_a_size(branch, place):
    block = block_with(around_mlp=lambda mlp, x: branch(mlp(x)))
    model, stock = pair((block if place == "block" else with_layer(branch)).double())
    assert is_chunked(model, tokens(3))
    assert_runs_stock_code(model, stock, tokens(9), "at this batch or size")
    assert is_chunked(model, tokens(4))


BY_DEVICE = {
    "is_cuda": lambda x: -x if x.is_cuda else x,
    "is_cpu": lambda x: x if x.is_cpu else -x,
    "type": lambda x: -x if x.device.type == "cuda" else x,
}


@pytest.fixture
def checked_for_a_gpu(monkeypatch):
    """That check runs on meta tensors, so it needs no GPU."""

    def on_a_gpu(guards, recipe, call, batch, device, known):
        check(guards, recipe, call, batch, torch.device("cuda", 0), known)

    check = verdicts.require_same_ops
    monkeypatch.setattr(verdicts, "require_same_ops", on_a_gpu)


@pytest.mark.parametrize("branch", BY_DEVICE.values(), ids=BY_DEVICE)
def test_branch_on_the_device(branch, checked_for_a_gpu):
    model, stock = pair(block_with(around_mlp=lambda mlp, x: branch(mlp(x))).double())
    assert_runs_stock_code(model, stock, tokens(), "on cuda:0 than on the CPU")
    assert is_chunked(pair(with_layer(branch).double())[0], tokens())


def test_forward_may_make_tensors_on_the_device_of_its_input(checked_for_a_gpu):
    block = block_with(
        around_mlp=lambda mlp, x: mlp(x) + torch.zeros(8, dtype=x.dtype, device=x.device)
    )
    assert is_chunked(pair(block.double())[0], tokens())


BY_VALUE = {
    "if": lambda x: -x if (x == 0).any() else x,
    "item": lambda x: x * (1 + (x[0].eq(0).sum().item() > 0)),
    "equal": lambda x: -x if torch.equal(x[0, 0], x[0, 1]) else x,
}


@pytest.mark.parametrize("branch", BY_VALUE.values(), ids=BY_VALUE)
@pytest.mark.parametrize("place", ["block", "layer"])
def test_branch_on_values(branch, place):
    block = block_with(around_mlp=lambda mlp, x: mlp(branch(x)))
    model, stock = pair((block if place == "block" else with_layer(branch)).double())
    x = tokens()
    x[0] = 0
    assert_runs_stock_code(model, stock, x, "reads the values of a tensor")


def test_branch_on_the_values_of_the_blocks_own_buffer():
    class Gated(FixedBlock):
        def feed_forward(self, x):
            return self.mlp(x) if self.gates.any() else -x

    block = Gated().double()
    block.register_buffer("gates", torch.zeros(3))
    assert_runs_stock_code(*pair(block), tokens(), "reads the values of a tensor")


class Recomputes(torch.autograd.Function):
    @staticmethod
    def forward(context, block, x):
        context.block, context.x, context.state = block, x, torch.get_rng_state()
        return block(x)

    @staticmethod
    def backward(context, grad):
        x = context.x.detach().requires_grad_()
        with torch.random.fork_rng([]), torch.enable_grad():
            torch.set_rng_state(context.state)
            context.block(x).backward(grad)
        return None, x.grad


class RecomputesWithSetup(Recomputes):
    @staticmethod
    def forward(block, x):
        Recomputes.state = torch.get_rng_state()
        return block(x)

    @staticmethod
    def setup_context(context, inputs, output):
        (context.block, context.x), context.state = inputs, Recomputes.state


@pytest.mark.parametrize("function", [Recomputes, RecomputesWithSetup])
def test_reentrant_checkpoint_of_any_name(function):
    def hooked(call):
        def run(model, x):
            with model.mlp.register_forward_hook(lambda *_: None):
                return call(model, x)

        return run

    warnings.filterwarnings("ignore", "A converted")
    (model, stock), x = pair(with_dropout().double()), tokens()
    for _ in range(2):
        for _ in range(2):
            torch.testing.assert_close(gradients(model, x, function.apply), gradients(model, x))
        torch.testing.assert_close(gradients(model, x, hooked(function.apply)), gradients(stock, x))


class Told(FixedBlock):
    def forward(self, x, size):
        return self.run(x, *size, shift_mask(*size, 4, 2))


class TellsItsSize(nn.Sequential):
    def forward(self, x):
        return self[0](x.flatten(1, 2), x.shape[1:3])


@pytest.mark.filterwarnings("ignore:.*[tT]race")
@torch.no_grad()
def test_trace_refuses_the_transposed_size():
    need_torchscript("trace")
    stock, x = TellsItsSize(Told()).eval(), torch.randn(2, 8, 16, 8)
    traced = torch.jit.trace(swin.convert_(copy.deepcopy(stock), chunk_when_captured=True), x)
    torch.testing.assert_close(traced(x[:1]), stock(x[:1]))
    with pytest.raises(RuntimeError, match="is invalid for input"):
        traced(x.transpose(1, 2))


def test_block_with_an_unknown_trouble_gets_no_advice():
    """As in Pangu-Weather, longitude wraps round without a mask."""

    class Pangu(FixedBlock):
        def forward(self, x):
            rows = shift_mask(*self.input_resolution, 4, 2)[:, ::4, ::4]
            mask = rows.repeat_interleave(4, 1).repeat_interleave(4, 2)
            return self.run(x, *self.input_resolution, mask)

    with pytest.raises(ValueError, match="map_windows_") as error:
        swin.convert_(Pangu())
    assert "channels" not in str(error.value)
    assert "LayerScale" not in str(error.value)
