import contextlib
import copy
import io
import pickle
import types

import pytest
import torch
from helpers import need_torchscript, run_python
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin

image = pytest.importorskip("torchvision.models.swin_transformer")
video = pytest.importorskip("torchvision.models.video.swin_transformer")
timm = pytest.importorskip("timm.models.swin_transformer")

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*trace",
    "ignore:.*torch.jit.*deprecated",
    "error:A converted .* runs its own code",
)

SMALL = {"embed_dim": 8, "depths": [2, 2], "num_heads": [2, 2], "num_classes": 5}
V2 = {"block": image.SwinTransformerBlockV2, "downsample_layer": image.PatchMergingV2}


def build(kind, size, drop=0.0, depth=0.0):
    """A small model with non-trivial biases, and an input that gives it `size` tokens."""
    rates = {"dropout": drop, "attention_dropout": drop, "stochastic_depth_prob": depth}
    if kind == "video":
        model = video.SwinTransformer3d([1, 1, 1], window_size=[3, 4, 4], **SMALL, **rates)
        size = (size[0] // 2, *size)
    elif kind.startswith("timm"):
        rates = {"proj_drop_rate": drop, "attn_drop_rate": drop, "drop_path_rate": depth}
        always = {"always_partition": True, "strict_img_size": False} if kind != "timm" else {}
        model = timm.SwinTransformer(size, 1, window_size=4, **SMALL, **rates, **always)
    else:
        version = V2 if kind == "v2" else {}
        model = image.SwinTransformer([1, 1], window_size=[4, 4], **SMALL, **rates, **version)
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.4)
    return model.double(), torch.randn(3, 3, *size, dtype=torch.float64)


every_kind = pytest.mark.parametrize("kind", ["v1", "v2", "video", "timm", "timm, any size"])


def converted(model, chunk_size=40):
    return swin.convert_(copy.deepcopy(model), chunk_size=chunk_size)


def outputs_and_gradients(model, x):
    x = x.clone().requires_grad_()
    torch.manual_seed(1)
    y = model(x)
    return y, torch.autograd.grad(y.float().square().sum(), (x, *model.parameters()))


def first_shifted_block(model):
    return [module for module in model.modules() if hasattr(module, "attn")][1]


def test_swin_t_with_its_rolls_replaced(monkeypatch):
    model, x = image.swin_t().eval(), torch.randn(1, 3, 224, 224)
    expected, calls = outputs_and_gradients(model, x), []

    def roll_in_place(input, shifts, dims):
        calls.append(shifts)
        return input.roll_(shifts, dims)

    patched = types.SimpleNamespace(**{**vars(torch), "roll": roll_in_place})
    monkeypatch.setattr(image, "torch", patched)
    torch.testing.assert_close(outputs_and_gradients(model, x), expected, rtol=0, atol=0)
    assert calls == [(-3, -3), (3, 3)] * 5


@every_kind
@pytest.mark.parametrize("size", [(16, 16), (9, 14), (13, 3), (2, 3)], ids=str)
@pytest.mark.parametrize("chunk_size", [None, 1, 150])
def test_matches_the_stock_model(kind, size, chunk_size, device):
    model, x = (part.to(device) for part in build(kind, size))
    chunked, expected = converted(model, chunk_size), outputs_and_gradients(model, x)
    torch.testing.assert_close(outputs_and_gradients(chunked, x), expected, rtol=1e-9, atol=1e-10)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(chunked(x), expected[0], rtol=1e-11, atol=1e-12)


@every_kind
@pytest.mark.parametrize("size", [(16, 16), (9, 14), (2, 3)], ids=str)
@torch.inference_mode()
def test_inference_matches_the_stock_model(kind, size, device):
    model, x = (part.to(device) for part in build(kind, size, drop=0.3, depth=0.3))
    torch.testing.assert_close(converted(model.eval())(x), model(x), rtol=1e-11, atol=1e-12)


@torch.no_grad()
def test_forward_mode_derivative():
    block = first_shifted_block(build("v1", (8, 8))[0].eval())
    x, tangent = torch.randn(2, 1, 9, 14, 8, dtype=torch.float64)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(x.clone(), tangent.clone())
        actual, expected = (forward_ad.unpack_dual(b(dual)) for b in (converted(block), block))
    torch.testing.assert_close(actual, expected)


@torch.no_grad()
def test_attention_dropout_without_gradients():
    block, x = converted(stock_block(attention_dropout=0.5)), torch.randn(1, 8, 8, 8)
    assert not torch.allclose(block(x), block(x))


@every_kind
@pytest.mark.parametrize("grad_mode", [False, True])
def test_block_is_chunked_and_leaves_its_input_alone(kind, grad_mode, monkeypatch):
    block = first_shifted_block(converted(build(kind, (16, 16))[0], chunk_size=48))
    x = torch.randn(1, *[16] * (3 if kind == "video" else 2), 8, dtype=torch.float64)
    original, tokens, mlp = x.clone(), [], block.mlp.forward
    note = tokens.append  # A list in the closure would count as the layer's state.
    monkeypatch.setattr(block.mlp, "forward", lambda t: note(t.numel() // 8 * t.is_cpu) or mlp(t))
    with torch.set_grad_enabled(grad_mode):
        block(x)
    assert torch.equal(x, original)
    assert max(tokens) <= 48


@every_kind
def test_autocast(kind, device):
    model, x = (part.to(device, torch.float32) for part in build(kind, (9, 14)))
    exact, chunked = outputs_and_gradients(model, x), converted(model)
    autocast = torch.autocast(device, torch.bfloat16)
    stock, ours = (
        outputs_and_gradients(autocast_forward(m, autocast), x) for m in (model, chunked)
    )
    with autocast, torch.no_grad():
        torch.testing.assert_close(chunked(x), ours[0])

    def error(result):
        pairs = zip((result[0], *result[1]), (exact[0], *exact[1]), strict=True)
        return torch.cat([(a - b).flatten() for a, b in pairs]).norm()

    assert ours[0].dtype == stock[0].dtype
    assert error(ours) <= 2 * error(stock)


def autocast_forward(model, autocast):
    """Backward runs outside autocast, so recomputation has to restore it."""
    wrapper = nn.Sequential(model)
    wrapper.forward = autocast(model.forward)
    return wrapper


@torch.no_grad()
def test_block_that_widens_its_dtype():
    block = first_shifted_block(build("v2", (9, 9))[0]).float()
    # As under CUDA's autocast, where norms return float32.
    block.norm1.forward = block.norm2.forward = lambda t: t.float()
    x = torch.randn(2, 9, 9, 8, dtype=torch.bfloat16)
    with torch.autocast("cpu"):
        actual, expected = converted(block)(x), block(x)
    assert expected.dtype == torch.float32
    torch.testing.assert_close(actual, expected, rtol=0.05, atol=0.1)


@every_kind
def test_stochastic_depth_makes_the_stock_draws(kind):
    model, x = build(kind, (9, 14), depth=0.8)
    expected = outputs_and_gradients(model, x)
    torch.testing.assert_close(outputs_and_gradients(converted(model), x), expected)
    assert not torch.allclose(model.eval()(x), expected[0])


@every_kind
def test_backward_recomputes_with_the_same_dropout(kind):
    model, x = build(kind, (9, 6), drop=0.3, depth=0.3)
    chunked = converted(model)

    def seeded(x):
        torch.manual_seed(1)
        return chunked(x)

    assert not torch.allclose(chunked(x), chunked(x))
    assert torch.autograd.gradcheck(seeded, x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize(
    ("size", "options"),
    [
        ((9, 6), {"chunk_size": 40}),
        ((9, 6), {"chunk_size": 40, "recompute": False}),
        ((9, 6), {}),  # one chunk
        ((70, 66), {}),  # other chunks than in inference
    ],
)
def test_inside_activation_checkpointing(reentrant, size, options):
    """A reentrant checkpoint runs forward without grad mode and then with it, on one seed."""
    model, x = build("v1", size, drop=0.3, depth=0.3)
    chunked = swin.convert_(model, **options)
    expected = outputs_and_gradients(chunked, x)[1][0]
    torch.manual_seed(1)
    y = checkpoint(chunked, x.requires_grad_(), use_reentrant=reentrant)
    y.float().square().sum().backward()
    torch.testing.assert_close(x.grad, expected)


def test_double_backward():
    block = first_shifted_block(converted(build("v1", (8, 8))[0]))
    x = torch.randn(1, 6, 9, 8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(block, x, fast_mode=True)


@every_kind
def test_parameters_and_checkpoints_are_unchanged(kind):
    model, x = build(kind, (8, 8))
    stock, parameters = copy.deepcopy(model), list(model.parameters())
    assert swin.convert_(swin.convert_(model)) is model
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert list(model.state_dict()) == list(stock.state_dict())
    model.load_state_dict(stock.state_dict())
    stock.load_state_dict(model.state_dict())
    torch.testing.assert_close(model(x), stock(x))


def saved_and_loaded(script):
    file = io.BytesIO()
    torch.jit.save(script, file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


ROUTES = {
    "deepcopy": lambda model, x: copy.deepcopy(model),
    "pickle": lambda model, x: pickle.loads(pickle.dumps(model)),
    "script": lambda model, x: saved_and_loaded(torch.jit.script(model)),
    "trace": lambda model, x: saved_and_loaded(torch.jit.trace(model, x)),
    "compile": lambda model, x: torch.compile(model, fullgraph=True, backend="aot_eager"),
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "vmap": lambda model, x: torch.vmap(lambda sample: model(sample[None])[0]),
}


@pytest.mark.parametrize("kind", ["v1", "v2", "video", "timm"])
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_routes(kind, route):
    if route in ("script", "trace"):
        need_torchscript(route, "save", "load")
    torch.compiler.reset()
    model, x = build(kind, (9, 6))
    says_why = pytest.warns(UserWarning, match="torch.func")
    with says_why if route == "vmap" else contextlib.nullcontext():
        torch.testing.assert_close(ROUTES[route](converted(model.eval()), x)(x), model(x))


def test_fx_traces_a_converted_model():
    model, x = build("v1", (9, 6))
    torch.testing.assert_close(torch.fx.symbolic_trace(converted(model.eval()))(x), model(x))


def test_hooks_inside_a_block_see_whole_tensors():
    block, shapes = first_shifted_block(converted(build("v1", (8, 8))[0])), []
    block.attn.register_forward_hook(lambda module, args, output: shapes.append(output.shape))
    with pytest.warns(UserWarning, match="has a hook"):
        block(torch.randn(2, 16, 16, 8, dtype=torch.float64))
    assert shapes == [(2, 16, 16, 8)]


class OwnForward(image.SwinTransformerBlock):
    def forward(self, x):
        return super().forward(x) * 2


class OwnAttention(image.ShiftedWindowAttention):
    pass


def stock_block(cls=image.SwinTransformerBlock, **options):
    return cls(8, 2, [4, 4], [2, 2], **options)


def patched_block(name, value):
    block = stock_block()
    setattr(block, name, value)
    return block


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: stock_block(OwnForward), "subclass"),
        (lambda: stock_block(attn_layer=OwnAttention), "own attention"),
        (lambda: stock_block(norm_layer=nn.BatchNorm2d), "norm layers"),
        (lambda: patched_block("mlp", nn.Conv2d(8, 8, 3)), "MLP"),
        (lambda: patched_block("forward", torch.neg), "forward replaced"),
    ],
)
def test_customised_blocks_are_never_silently_converted(make, match):
    custom, plain = make(), stock_block()
    custom_class = type(custom)
    with pytest.raises(ValueError, match=match):
        swin.convert_(custom)
    with pytest.warns(UserWarning, match=match):
        swin.convert_(nn.Sequential(custom, plain))
    assert type(custom) is custom_class
    assert type(plain) is not image.SwinTransformerBlock


def test_model_without_swin_blocks():
    with pytest.raises(ValueError, match="Linear has no block"):
        swin.convert_(nn.Linear(2, 2))


def test_optional_libraries_are_not_imported():
    script = """if True:
        import sys, torch
        before = set(sys.modules)
        import torch_roll_inplace as tri
        tri.roll_(torch.ones(3, requires_grad=True).clone(), 1)
        unwanted = ("timm", "torchvision", "torch.distributed", "torch._dynamo", "sympy")
        loaded = [name for name in set(sys.modules) - before if name.startswith(unwanted)]
        assert not loaded, loaded
        """
    run_python("-c", script)
