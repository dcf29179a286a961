"""Whole models of other libraries, and blocks in the user's own code, beside the stock ones."""

import copy
import io
import pickle
import warnings

import own_blocks
import pytest
import torch
from helpers import ON_LOOPBACK, ROOT, need_torchscript, run_python
from helpers import need_library as library
from torch import nn

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings(
    "error:A converted .* runs its own code", "error:some Swin blocks were not converted"
)


def hugging_face(name, rate, **options):
    transformers = library("transformers")
    small = {"embed_dim": 8, "depths": [2, 2], "num_heads": [2, 2], "window_size": 4}
    rates = {"drop_path_rate": rate, "hidden_dropout_prob": options.pop("dropout", 0.0)}
    patch = 1 if name == "Swin2SR" else 2
    config = getattr(transformers, f"{name}Config")
    config = config(image_size=32, patch_size=patch, **small, **rates, **options)
    return getattr(transformers, f"{name}Model")(config)


def swin_unetr(rank, rate, **options):
    nets = library("monai.networks.nets")
    sizes = {"feature_size": 12, "depths": (2, 2, 1, 1), "window_size": 3}
    return nets.SwinUNETR(3, 2, spatial_dims=rank, dropout_path_rate=rate, **sizes, **options)


def swin_ir(rate):
    sizes = {"img_size": 16, "embed_dim": 8, "depths": [2], "num_heads": [2], "window_size": 4}
    return library("spandrel.architectures.SwinIR").SwinIR(**sizes, drop_path_rate=rate)


def timm_v2(rate):
    sizes = {"embed_dim": 8, "depths": [2, 2], "num_heads": [2, 2], "window_size": 4}
    return library("timm.models.swin_transformer_v2").SwinTransformerV2(
        32, 2, strict_img_size=False, always_partition=True, drop_path_rate=rate, **sizes
    )


# Each with input shapes: padded and one window high in some stage, as far as it takes those.
MODELS = {
    "Swin": (lambda rate: hugging_face("Swin", rate), [(3, 22, 38), (3, 16, 40)]),
    "Swinv2": (lambda rate: hugging_face("Swinv2", rate), [(3, 22, 38), (3, 8, 12)]),
    "Swin2SR": (lambda rate: hugging_face("Swin2SR", rate), [(3, 12, 20), (3, 4, 8)]),
    "Donut": (lambda rate: hugging_face("DonutSwin", rate), [(3, 22, 38), (3, 16, 40)]),
    "SwinUNETR 2-D": (lambda rate: swin_unetr(2, rate), [(3, 64, 96), (3, 32, 64)]),
    "SwinUNETR 3-D": (lambda rate: swin_unetr(3, rate).swinViT, [(3, 8, 14, 20), (3, 4, 6, 16)]),
    "SwinIR": (swin_ir, [(3, 10, 19), (3, 16, 16), (3, 8, 32), (3, 4, 8)]),
    "timm V2": (timm_v2, [(3, 20, 36), (3, 8, 12)]),
    "own, fixed size": (lambda rate: own_blocks.FixedBlock(), [(12 * 16, 8)]),
    "own, any size": (lambda rate: own_blocks.DetectionStage(), [(9, 14, 8), (4, 3, 8)]),
}
every_model = pytest.mark.parametrize("name", MODELS)


def with_weights(model):
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.3)
    return model.double()


def build(name, rate=0.0, shape=0):
    make, shapes = MODELS[name]
    return with_weights(make(rate)), torch.randn(2, *shapes[shape], dtype=torch.float64)


def converted(model):
    return swin.convert_(copy.deepcopy(model), chunk_size=100)


def output(model, x):
    torch.manual_seed(1)
    y = model(x)
    if isinstance(y, list):
        return torch.cat([part.flatten() for part in y])
    return getattr(y, "last_hidden_state", y)


def output_and_gradients(model, x):
    x = x.clone().requires_grad_()
    y = output(model, x)
    model.zero_grad()
    y.backward(torch.arange(y.numel()).cos().view_as(y))
    return y, x.grad, [parameter.grad for parameter in model.parameters()]


def assert_same(model, stock, x):
    expected = output_and_gradients(stock, x)
    torch.testing.assert_close(output_and_gradients(model, x), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    ("name", "shape"), [(name, i) for name, (_, s) in MODELS.items() for i in range(len(s))]
)
def test_outputs_and_gradients(name, shape):
    stock, x = build(name, rate=0.4, shape=shape)
    model = converted(stock)
    with warnings.catch_warnings():
        if name in ("Swin", "Donut") and shape == 1:  # they unshift themselves for good
            warnings.filterwarnings("ignore", ".*changes itself")
        assert_same(model, stock, x)
        with torch.inference_mode():
            torch.testing.assert_close(output(model.eval(), x), output(stock.eval(), x))


@every_model
def test_converting_changes_nothing_else(name):
    stock, x = build(name, rate=0.4)
    model, random_state = copy.deepcopy(stock), torch.get_rng_state()
    swin.convert_(model)
    assert torch.equal(torch.get_rng_state(), random_state)
    torch.testing.assert_close(model.state_dict(), stock.state_dict(), rtol=0, atol=0)
    assert list(model.state_dict()) == list(stock.state_dict())
    assert [type(m).__name__ for m in model.modules()] == [
        type(m).__name__ for m in stock.modules()
    ]
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert list(map(type, twin.modules())) == list(map(type, model.modules()))
        torch.testing.assert_close(output(twin, x), output(stock, x))


@every_model
def test_autocast(name):
    stock, x = (part.float() for part in build(name))
    model, exact = converted(stock), output_and_gradients(stock, x)[1]

    def error(module):
        leaf = x.clone().requires_grad_()
        with torch.autocast("cpu"):
            y = output(module, leaf)
        y.backward(torch.arange(y.numel()).cos().view_as(y))
        return (leaf.grad - exact).norm()

    assert error(model) <= 2 * error(stock)


@pytest.mark.parametrize("name", ["Swin", "DonutSwin", "SwinUNETR"])
@pytest.mark.parametrize("reentrant", [False, True])
def test_dropout_under_the_librarys_own_checkpointing(name, reentrant):
    if name == "SwinUNETR":
        plain = with_weights(swin_unetr(2, 0.3, drop_rate=0.3).swinViT)
    else:
        plain = with_weights(hugging_face(name, 0.3, dropout=0.3))
    model, x = converted(plain), torch.randn(2, 3, 24, 40, dtype=torch.float64)
    checkpointed = copy.deepcopy(model)
    for module in checkpointed.modules():
        if hasattr(module, "use_checkpoint"):
            module.use_checkpoint = True
    if name != "SwinUNETR":
        checkpointed.gradient_checkpointing_enable({"use_reentrant": reentrant})
    assert_same(checkpointed, model, x)
    assert torch.autograd.gradcheck(lambda t: output(model, t), x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", ["Swin", "Swinv2", "Swin2SR", "DonutSwin"])
@torch.no_grad()
def test_attention_maps(name):
    stock = with_weights(hugging_face(name, 0.0, attn_implementation="eager")).eval()
    model, x = converted(stock), torch.randn(1, 3, 24, 40, dtype=torch.float64)
    torch.testing.assert_close(output(model, x), output(stock, x), rtol=1e-5, atol=1e-5)
    with pytest.warns(UserWarning, match="attention maps") as caught:
        maps = model(x, output_attentions=True).attentions
    assert len(caught) == 1
    assert maps
    torch.testing.assert_close(maps, stock(x, output_attentions=True).attentions)


@pytest.mark.parametrize("name", ["swinv2_cr", "HAT", "DAT", "Uformer", "SCUNet", "GRL"])
def test_well_known_blocks_that_are_refused(name):
    small = {"embed_dim": 12, "depths": [2], "num_heads": [2]}
    options = {
        "HAT": small,
        "DAT": {"embed_dim": 12, "depth": [2], "num_heads": [2]},
        "Uformer": {"embed_dim": 16},
        "SCUNet": {"config": [2] * 7},
        "GRL": {"embed_dim": 12, "depths": [2], "num_heads_window": [2], "num_heads_stripe": [2]},
    }
    if name == "swinv2_cr":
        model = library("timm").create_model("swinv2_cr_tiny_224", **small)
    else:
        model = getattr(library(f"spandrel.architectures.{name}"), name)(**options[name])
    with pytest.raises(ValueError, match="no block that can be converted"):
        swin.convert_(model)


def test_meta_tensor_keeps_the_saving_and_its_metadata():
    meta_tensor = library("monai.data").MetaTensor
    stock, x = build("SwinUNETR 2-D")
    x = meta_tensor(x, affine=2 * torch.eye(4), meta={"patient": 7})
    model = converted(stock)
    actual, expected = model(x), stock(x)
    assert type(actual) is meta_tensor
    assert actual.meta["patient"] == 7
    torch.testing.assert_close((actual, actual.affine), (expected, expected.affine))
    assert_same(model, stock, x)


@pytest.mark.parametrize("convert_first", [False, True])
def test_lora_with_the_adapter_switched_before_backward(convert_first):
    peft = library("peft")
    base, x = build("Donut")

    def gradients(convert):
        model = convert(base) if convert_first else copy.deepcopy(base)
        torch.manual_seed(2)
        config = peft.LoraConfig(target_modules=["query", "dense"], init_lora_weights=False)
        for adapter in ("other", "default"):
            model = peft.inject_adapter_in_model(copy.copy(config), model, adapter)
        model = model if convert_first else convert(model)
        y = output(model, x.clone().requires_grad_())
        layers = [m for m in model.modules() if isinstance(m, peft.tuners.lora.LoraLayer)]
        for layer in layers:
            layer.set_adapter(["other"])
        model.requires_grad_(True)
        y.square().sum().backward()
        return {name: p.grad for name, p in model.named_parameters() if p.grad is not None}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*peft_config")
        expected = gradients(copy.deepcopy)
        assert expected
        torch.testing.assert_close(gradients(converted), expected)


def test_accelerate_finds_the_blocks():
    accelerate = library("accelerate")
    stock, _ = build("Swin")
    model = converted(stock)
    found = accelerate.utils.dataclasses.get_module_class_from_name(model, "SwinLayer")
    assert sum(isinstance(module, found) for module in model.modules()) == 4
    options = {"max_memory": {"cpu": 50000}, "no_split_module_classes": ["SwinLayer"]}
    maps = [accelerate.infer_auto_device_map(m, **options) for m in (model, stock)]
    assert maps[0] == maps[1]
    assert len(maps[0]) > 1


def test_fully_shard(tmp_path):
    script = """if True:
        import copy, sys, warnings, torch, torch.distributed as dist
        import os
        from torch.distributed.fsdp import fully_shard
        from own_blocks import FixedBlock
        from torch_roll_inplace import swin
        dist.init_process_group("gloo")
        warnings.filterwarnings("error", "A converted|some Swin")
        mesh = dist.init_device_mesh("cpu", (2,))
        torch.manual_seed(0)
        stock, x = torch.nn.Sequential(FixedBlock(), FixedBlock()), torch.randn(2, 192, 8)
        stock(x).square().sum().backward()
        for convert_first in (False, True):
            model = copy.deepcopy(stock)
            model.zero_grad()
            if convert_first:
                swin.convert_(model, chunk_size=50)
            for module in (*model, model):
                fully_shard(module, mesh=mesh)
            if not convert_first:
                swin.convert_(model, chunk_size=50)
            model(x).square().sum().backward()
            for ours, theirs in zip(model.parameters(), stock.parameters()):
                assert torch.allclose(ours.grad.full_tensor(), theirs.grad, 1e-3, 1e-3)
        dist.barrier()
        dist.destroy_process_group()
        os._exit(0)  # In torch 2.16, gloo's threads can abort a normal exit after a collective.
        """
    (tmp_path / "sharded.py").write_text(script)
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
    env = {**ON_LOOPBACK, "PYTHONPATH": str(ROOT / "tests")}
    run_python(*launcher, "--local-addr=127.0.0.1", tmp_path / "sharded.py", env=env)


@pytest.mark.filterwarnings("ignore:.*trace", "ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("name", ["Donut", "SwinIR", "SwinUNETR 3-D"])
def test_trace_in_chunks(name):
    need_torchscript("trace", "save", "load")
    stock, x = build(name)
    model = swin.convert_(copy.deepcopy(stock.eval()), chunk_size=100, chunk_when_captured=True)
    wrapper = nn.Sequential(model)
    wrapper.forward = lambda t: output(model, t)
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(wrapper, x, check_trace=False), file)
    archive = torch.jit.load(io.BytesIO(file.getvalue()))
    assert "torch_roll_inplace::roll_" in str(archive.inlined_graph)
    x = torch.randn_like(x)
    torch.testing.assert_close(archive(x), output(stock, x))


def test_blocks_that_version_0_1_pickled():
    library("timm")
    for block in torch.load(ROOT / "tests/fixtures/swin-0.1/blocks.pt", weights_only=False):
        x = torch.randn(2, 6, 6, 4)
        assert (type(block).__name__, block._chunk_size) == ("SwinTransformerBlock", 8)
        torch.testing.assert_close(block(x), type(block).__base__.forward(block, x))


def test_models_that_version_0_2_pickled():
    library("timm")
    stored = torch.load(ROOT / "tests/fixtures/0.2/swin.pt", weights_only=False)
    for model, expected in zip(stored["models"], stored["outputs"], strict=True):
        torch.testing.assert_close(model(stored["input"]), expected)
        model.train()(stored["input"]).sum().backward()
        assert all(parameter.grad is not None for parameter in model.parameters())
    blocks = [m for model in stored["models"] for m in model.modules() if hasattr(m, "attn")]
    options = [(block._chunk_size, block._chunk_when_captured) for block in blocks]
    assert options == [(None, False)] * 2 + [(9, True)] * 2


@torch.no_grad()
def test_transformers_trace_refuses_the_transposed_size():
    need_torchscript("trace")
    stock, x = hugging_face("Swin", 0.0).eval(), torch.randn(2, 3, 32, 64)
    model = swin.convert_(copy.deepcopy(stock), chunk_when_captured=True, chunk_size=64)
    traced = torch.jit.trace(model, x, strict=False)
    torch.testing.assert_close(traced(x[:1]), dict(stock(x[:1])))
    with pytest.raises(RuntimeError, match="is invalid for input"):
        traced(x.mT)
