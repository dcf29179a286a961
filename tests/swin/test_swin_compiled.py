"""Converted blocks under torch.compile, where each is an operator."""

import copy
import warnings

import pytest
import torch
from helpers import peak_bytes, slow
from own_blocks import DetectionStage, DropPath, FixedBlock
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace")


def compiled(stock, backend="aot_eager", dynamic=None, **options):
    torch.compiler.reset()
    model = swin.convert_(copy.deepcopy(stock), **{"chunk_size": 100, **options})
    return torch.compile(model, backend=backend, fullgraph=True, dynamic=dynamic)


def step(model, x, between=lambda: None):
    x = x.clone().requires_grad_()
    model.zero_grad()
    torch.manual_seed(1)
    y = model(x)
    between()
    y.float().sin().sum().backward()
    return y, x.grad, [parameter.grad for parameter in model.parameters()]


def assert_same(model, stock, x):
    torch.testing.assert_close(step(model, x), step(stock, x), rtol=1e-4, atol=1e-4)


def blocks(count=2):
    return nn.Sequential(*(FixedBlock(shift_size=2 * (i % 2)) for i in range(count)))


@pytest.mark.parametrize("backend", ["aot_eager", *slow("inductor")])
def test_peaks_are_those_of_eager_code(backend):
    stock, x = blocks(4), torch.randn(16, 192, 8)
    model = compiled(stock, backend, chunk_size=400)
    assert_same(model, stock, x)
    ours, eager, theirs = (
        peak_bytes(lambda m=m: step(m, x)) for m in (model, model._orig_mod, stock)
    )
    assert ours <= 1.25 * eager < theirs / 3
    with torch.inference_mode():
        torch.testing.assert_close(model.eval()(x), stock(x))
        ours, eager = (peak_bytes(lambda m=m: m(x)) for m in (model, model._orig_mod))
    assert ours <= 1.25 * eager


@pytest.mark.slow
def test_one_graph_serves_every_size():
    stock = DetectionStage()
    model = compiled(stock, dynamic=True)
    assert_same(model, stock, torch.randn(3, 9, 14, 8))
    with torch.compiler.set_stance("fail_on_recompile"):
        for shape in ((2, 13, 10), (5, 17, 22)):
            assert_same(model, stock, torch.randn(*shape, 8))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"chunk_when_captured": False}, {"recompute": False}], ids=str)
def test_stock_code_if_asked_for(options):
    graphs, stock, x = [], blocks(1), torch.randn(2, 192, 8)
    model = compiled(stock, lambda graph, _: graphs.append(graph.code) or graph, **options)
    assert_same(model, stock, x)
    assert "torch_roll_inplace" not in graphs[0]


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_dropout_and_stochastic_depth(backend):
    stock, x = blocks().double(), torch.randn(4, 192, 8, dtype=torch.float64)
    for block in stock:
        block.mlp = nn.Sequential(nn.Sequential(block.mlp, nn.Dropout(0.3)), DropPath())
    model = compiled(stock, backend)
    assert not torch.allclose(model(x), model(x))

    def seeded(x):
        torch.manual_seed(1)
        return model(x)

    direction = torch.randn_like(x)
    slope = (step(model, x)[1] * direction).sum()
    high, low = (seeded((x + h * direction).requires_grad_()).sin().sum() for h in (1e-6, -1e-6))
    torch.testing.assert_close(slope, (high - low) / 2e-6, rtol=1e-5, atol=1e-5)
    if backend == "aot_eager":
        assert_same(model, model._orig_mod, x)
    torch.testing.assert_close(step(model, x), step(model, x, model.eval))
    assert_same(model, stock.eval(), x)


@pytest.mark.slow
def test_autocast():
    stock, x = blocks(), torch.randn(4, 192, 8)
    model = compiled(stock)
    results = []
    for module in (model, model._orig_mod):
        wrapper = nn.Sequential(module)
        wrapper.forward = torch.autocast("cpu")(module.__call__)
        results.append(step(wrapper, x))
    torch.testing.assert_close(*results)
    assert not torch.equal(results[0][0], stock(x))


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.scales = {"adapter": 1.0}

    def forward(self, x):
        return x * self.scales["adapter"]


CHANGES = {
    "a setting": lambda block: setattr(block.norm1, "eps", 0.5),
    "an entry of a dict": lambda block: block.mlp[3].scales.update(adapter=3.0),
    "a function": lambda block: setattr(block.mlp[1], "forward", torch.sin),
    "a layer": lambda block: block.mlp.append(copy.deepcopy(block.attn.proj)),
    "freezing": lambda block: block.attn.requires_grad_(False),
    "tied weights": lambda block: setattr(block.norm2, "weight", block.norm1.weight),
    "mixing tokens": lambda block: setattr(block.mlp[1], "forward", lambda t: t - t.mean(1, True)),
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_change_after_compiling(change):
    warnings.filterwarnings("ignore", ".*mixes tokens")
    stock, x = FixedBlock(), torch.randn(2, 192, 8)
    stock.mlp.append(Scaled())
    model = compiled(stock)
    step(model, x)
    for block in (model._orig_mod, stock):
        CHANGES[change](block)
    assert_same(model, stock, x)


@pytest.mark.slow
@pytest.mark.parametrize("breaks_the_graph", [False, True])
def test_layer_that_uses_a_tensor_from_elsewhere(breaks_the_graph):
    stock, x, scale = FixedBlock(), torch.randn(2, 192, 8), torch.tensor(2.0, requires_grad=True)
    stock.mlp[1].forward = lambda t: t.sin() * scale
    expected = torch.autograd.grad(stock(x).sum(), scale)
    if breaks_the_graph:
        model = compiled(stock, chunk_when_captured=True)._orig_mod
        y = torch.compile(model, backend="aot_eager")(x)
    else:
        with pytest.warns(UserWarning, match="does not hold.*chunk_when_captured=True"):
            y = compiled(stock)(x)
    torch.testing.assert_close(torch.autograd.grad(y.sum(), scale), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_each_block_compiled_alone_and_in_a_checkpoint():
    torch.compiler.reset()
    stock, x = blocks(10), torch.randn(2, 192, 8)
    model = swin.convert_(copy.deepcopy(stock), chunk_size=100)
    whole = nn.Sequential(copy.deepcopy(model[:2]))
    whole.forward = lambda t: checkpoint(whole[0], t, use_reentrant=False)
    assert_same(torch.compile(whole, backend="aot_eager", fullgraph=True), stock[:2], x)
    for block in model:
        block.compile(backend="eager", fullgraph=True)
    assert_same(model, stock, x)


@pytest.mark.slow
def test_second_derivative_with_a_backend_that_allows_one():
    def penalty(model):
        x = torch.ones(2, 192, 8).cumsum(1).cumsum(2).cos().requires_grad_()
        (grad,) = torch.autograd.grad(model(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), list(model.parameters()))

    stock = blocks(1)
    torch.testing.assert_close(
        penalty(compiled(stock, "eager")), penalty(stock), rtol=1e-3, atol=1e-2
    )


@pytest.mark.slow
@torch.no_grad()
def test_inference_with_a_parameter_that_no_layer_uses():
    stock, x = FixedBlock().eval(), torch.randn(2, 192, 8)
    stock.mlp[0].merged_adapter = nn.Linear(8, 16)
    model = compiled(stock)
    torch.testing.assert_close(model(x), stock(x))
    assert list(swin.report(model, x).blocks.values()) == [None]
