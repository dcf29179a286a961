"""Blocks that change after they were converted, or between forward and backward."""

import copy
import warnings

import own_blocks
import pytest
import torch
from helpers import allocations, need_torchscript, peak_bytes
from torch import nn
from torch.func import functional_call

from torch_roll_inplace import swin

image = pytest.importorskip("torchvision.models.swin_transformer")

pytestmark = pytest.mark.filterwarnings(
    "error:A converted", "ignore:.*trace", "ignore:.*torch.jit.*deprecated"
)

BLOCKS = {
    "torchvision": (lambda: image.SwinTransformerBlock(8, 2, [4, 4], [2, 2]), (2, 9, 14, 8)),
    "V2": (lambda: image.SwinTransformerBlockV2(8, 2, [4, 4], [2, 2]), (2, 9, 14, 8)),
    "own": (own_blocks.FixedBlock, (2, 192, 8)),
}


@pytest.fixture(params=BLOCKS)
def blocks(request):
    """A stock block, its converted twin, and an input."""
    make, shape = BLOCKS[request.param]
    stock = make().double()
    for parameter in stock.parameters():
        nn.init.normal_(parameter, std=0.3)
    x = torch.randn(shape, dtype=torch.float64)
    return stock, swin.convert_(copy.deepcopy(stock), chunk_size=40), x


def gradients(block, x, before_backward=lambda block: None):
    x = x.clone().requires_grad_()
    torch.manual_seed(1)
    y = block(x)
    with torch.no_grad():
        before_backward(block)
    y.square().sum().backward()
    return x.grad, [parameter.grad for parameter in block.parameters()]


def test_functional_call(blocks):
    def through_other_parameters(block):
        others = {name: (p.detach() * 2).requires_grad_() for name, p in block.named_parameters()}
        loss = functional_call(block, others, blocks[2]).square().sum()
        return torch.autograd.grad(loss, list(others.values()))

    torch.testing.assert_close(*map(through_other_parameters, blocks[:2]))


def swap_the_mlp(block):
    block.mlp = copy.deepcopy(block.mlp)
    block.mlp[0].weight.mul_(2)


CHANGES = {
    "unfreeze": lambda block: block.requires_grad_(True),
    "a bias that nothing saves": lambda block: block.mlp[0].bias.add_(1),
    "another layer": swap_the_mlp,
    "a setting": lambda block: setattr(block.norm1, "eps", 0.5),
}


@pytest.mark.parametrize("change", CHANGES)
def test_change_before_backward(blocks, change):
    stock, block, x = blocks
    for module in (stock, block):
        module.attn.requires_grad_(False)
    torch.testing.assert_close(*(gradients(b, x, CHANGES[change]) for b in (block, stock)))


def test_eval_before_backward(blocks):
    _, block, x = blocks
    block.mlp.append(nn.Dropout(0.5))
    expected = gradients(copy.deepcopy(block), x)
    torch.testing.assert_close(gradients(block, x, nn.Module.eval), expected)


def test_weight_changed_in_place_before_backward(blocks):
    for block in blocks[:2]:
        with pytest.raises(RuntimeError, match="modified by an inplace operation"):
            gradients(block, blocks[2], lambda block: block.mlp[0].weight.mul_(2))


def test_class_patched_before_backward(blocks, monkeypatch):
    with pytest.raises(RuntimeError, match="has changed since"):
        gradients(*blocks[1:], lambda _: monkeypatch.setattr(nn.GELU, "forward", nn.ReLU().forward))


def test_layer_that_uses_a_tensor_from_elsewhere(blocks):
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    for block in blocks[:2]:
        block.mlp[1].forward = lambda t: t.sin() * scale
    torch.testing.assert_close(
        *(torch.autograd.grad(b(blocks[2]).sum(), scale) for b in blocks[:2])
    )


def test_second_and_batched_derivatives(blocks):
    def derivatives(block):
        x, parameters = blocks[2].clone().requires_grad_(), list(block.parameters())
        y = block(x)
        vectors = torch.stack([y.detach(), y.detach().cos()])
        batched = torch.autograd.grad(y, x, vectors, is_grads_batched=True, retain_graph=True)
        first = torch.autograd.grad(y.square().sum(), [x, *parameters], create_graph=True)
        return batched, torch.autograd.grad(sum(g.square().sum() for g in first), [x, *parameters])

    # V2 normalises its padding, which is zero, so the stock block has some NaNs too.
    torch.testing.assert_close(*map(derivatives, blocks[:2]), equal_nan=True)


class MixesTokens(nn.Module):
    def __init__(self, inner, weight):
        super().__init__()
        self.inner, self.weight = inner, nn.Parameter(torch.tensor(weight))

    def forward(self, x):
        return self.inner(x) + self.weight * x.roll(1, -2)


def patched(forward):
    return lambda self, x, *args, **kwargs: forward(self, x.roll(1, 0), *args, **kwargs)


CUSTOMISATIONS = {
    "wrapped MLP": lambda b, _: setattr(b, "mlp", MixesTokens(b.mlp, 1.0)),
    "appended layer": lambda b, _: b.mlp.append(MixesTokens(nn.Identity(), 1.0)),
    "one that will learn to mix": lambda b, _: b.mlp.append(MixesTokens(nn.Identity(), 0.0)),
    "batch statistics": lambda b, _: setattr(b.norm2, "forward", lambda t: t - t.mean(0)),
    "attention's instance": lambda b, _: setattr(
        b.attn, "forward", patched(type(b.attn).forward).__get__(b.attn)
    ),
    "attention's class": lambda b, patch: patch.setattr(
        type(b.attn), "forward", patched(type(b.attn).forward)
    ),
    "block's class": lambda b, patch: patch.setattr(
        (cls := getattr(b, "_stock_class", type(b))), "forward", patched(cls.forward)
    ),
}


@pytest.mark.parametrize("name", CUSTOMISATIONS)
def test_customised_block_runs_its_own_code(blocks, name, monkeypatch):
    stock, block, x = blocks
    block(x)
    for module in (stock,) if "class" in name else (stock, block):
        CUSTOMISATIONS[name](module, monkeypatch)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            assert torch.equal(block(x), stock(x))
    assert ["runs its own code" in str(warning.message) for warning in caught] == [True]
    with pytest.raises(ValueError, match="no block that can be converted"):
        swin.convert_(stock)


def test_stored_mask_is_the_one_in_use():
    stock, x = own_blocks.FixedBlock(), torch.randn(2, 192, 8)
    stock.attn_mask.normal_()
    torch.testing.assert_close(swin.convert_(copy.deepcopy(stock), chunk_size=40)(x), stock(x))


def test_unknown_subclass_of_tensor(blocks):
    class Doubling(torch.Tensor):
        @classmethod
        def __torch_function__(cls, func, types, args=(), kwargs=None):
            result = super().__torch_function__(func, types, args, kwargs)
            return result * 2 if func is nn.functional.gelu else result

    stock, block, x = blocks
    with pytest.warns(UserWarning, match="given a Doubling"):
        assert torch.equal(block(x.as_subclass(Doubling)), stock(x.as_subclass(Doubling)))


def test_training_peak():
    block = swin.convert_(image.SwinTransformerBlock(32, 1, [7, 7], [3, 3]), chunk_size=400)
    x = torch.randn(1, 112, 112, 32, requires_grad=True)
    assert peak_bytes(lambda: block(x).sum().backward()) <= 2.75 * x.nbytes


@pytest.mark.parametrize("route", ["compile", "trace"])
@torch.no_grad()
def test_chunks_when_captured(route):
    if route == "trace":
        need_torchscript("trace")
    stock, x = image.SwinTransformerBlock(8, 2, [4, 4], [2, 2]).eval(), torch.randn(2, 24, 30, 8)
    block = swin.convert_(copy.deepcopy(stock), chunk_size=200, chunk_when_captured=True)
    torch.compiler.reset()
    model = nn.Sequential(nn.Tanh(), block)
    model = (
        torch.compile(model, backend="aot_eager")
        if route == "compile"
        else torch.jit.trace(model, x)
    )
    for _ in range(3):
        torch.testing.assert_close(model(x), stock(x.tanh()))
    with allocations() as sizes:
        model(x)
    assert max(sizes) == x.nbytes
    if route == "trace":
        torch.testing.assert_close(model(x[:1]), stock(x[:1].tanh()))
        for other in (x[:, 1:], x.transpose(1, 2)):
            with pytest.raises(RuntimeError, match="is invalid for input of size"):
                model(other)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.enable_grad])
def test_saved_export_keeps_the_saving(mode, tmp_path):
    stock = nn.Sequential(*(image.SwinTransformerBlock(16, 2, [4, 4], [s, s]) for s in (0, 2)))
    model = swin.convert_(copy.deepcopy(stock), chunk_size=1000, chunk_when_captured=True)
    stock, x = stock.eval(), torch.randn(2, 46, 48, 16)
    with mode():
        torch.export.save(torch.export.export(model.eval(), (x,)), tmp_path / "swin.pt2")
    program, x = torch.export.load(tmp_path / "swin.pt2").module(), torch.randn_like(x)
    with torch.no_grad():
        for given in (x, torch.randn(3, 46, 50, 16)[1:, :, 2:]):
            torch.testing.assert_close(program(given), stock(given))
        assert peak_bytes(lambda: program(x)) <= peak_bytes(lambda: stock(x)) / 2
    x.requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(m(x).sum(), x) for m in (program, stock)))


def test_export_with_a_dynamic_image_size_has_the_stock_code():
    stock, x = BLOCKS["torchvision"][0]().eval(), torch.randn(3, 8, 12, 8)
    model = swin.convert_(copy.deepcopy(stock), chunk_size=40, chunk_when_captured=True)
    with pytest.warns(UserWarning, match="dynamic shape"):
        program = torch.export.export(model, (x,), dynamic_shapes=[{2: torch.export.Dim.AUTO}])
    torch.testing.assert_close(program.module()(x), stock(x))


@pytest.mark.parametrize("autocast", [False, True])
def test_training_holds_no_second_copy_of_weights_or_gradients(autocast):
    """Weights outweigh activations here, as in a model's late stages."""
    stock = nn.Sequential(*(image.SwinTransformerBlock(128, 4, [4, 4], [2, 2]) for _ in range(6)))
    model, x = swin.convert_(copy.deepcopy(stock)), torch.randn(1, 8, 8, 128)

    def step():
        with torch.autocast("cpu", enabled=autocast):
            loss = model(x).sum()
        loss.backward()

    step()
    model.zero_grad()
    assert peak_bytes(step) < 1.3 * sum(parameter.nbytes for parameter in model.parameters())
