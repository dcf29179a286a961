"""A converted model on its way to being served. Each row of the manual's table is here."""

import copy
import io
import pickle
import subprocess
import sys
import warnings

import pytest
import torch
from helpers import need_library as library
from helpers import need_linux, peak_bytes, run_python
from torch import nn
from torch.nn.utils import prune

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "error:some Swin")


@pytest.fixture
def stock():
    options = {"depths": (2,), "num_heads": (3,), "embed_dim": 48, "drop_path_rate": 0}
    return library("timm").create_model("swin_tiny_patch4_window7_224", **options).eval()


@pytest.fixture
def x():
    return torch.randn(4, 3, 224, 224)


def converted(stock, **options):
    return swin.convert_(copy.deepcopy(stock), **options)


@torch.no_grad()
def assert_same_in_less_memory(model, stock, x):
    torch.testing.assert_close(model(x), stock(x), rtol=1e-4, atol=1e-4)
    assert peak_bytes(lambda: model(x)) < 0.6 * peak_bytes(lambda: stock(x))


SERVE = """if True:
    import re, sys, numpy, onnxruntime
    def mib(field):
        return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
    session, x = onnxruntime.InferenceSession(sys.argv[1]), numpy.load(sys.argv[2])
    open("/proc/self/clear_refs", "w").write("5")
    before = mib("VmRSS")
    numpy.save(sys.argv[3], session.run(None, {session.get_inputs()[0].name: x})[0])
    print(mib("VmHWM") - before)
    """


def test_onnx(stock, tmp_path):
    need_linux("measuring memory")
    numpy, x, growth = library("numpy"), torch.randn(16, 3, 224, 224), []
    library("onnxruntime")
    numpy.save(tmp_path / "x.npy", x.numpy())
    for model in (converted(stock, chunk_when_captured=True, chunk_size=6272), stock):
        torch.onnx.export(model, (x,), verbose=False).save(tmp_path / "model.onnx")
        files = (tmp_path / name for name in ("model.onnx", "x.npy", "y.npy"))
        growth.append(float(subprocess.check_output([sys.executable, "-c", SERVE, *files])))
        served = torch.from_numpy(numpy.load(tmp_path / "y.npy"))
        torch.testing.assert_close(served, stock(x), rtol=1e-4, atol=1e-4)
    assert growth[0] < growth[1] / 2


def with_torchao(model, name="Int8WeightOnlyConfig"):
    quantization = library("torchao.quantization")
    quantization.quantize_(model, getattr(quantization, name)())
    return model


ROUTES = {
    "eager": lambda model, x: model,
    "compile": lambda model, x: torch.compile(model, fullgraph=True),
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("converts_first", [False, True])
def test_int8_weights(stock, x, route, converts_first):
    torch.compiler.reset()
    options = {"chunk_when_captured": True} if route == "export" else {}
    model = with_torchao(converted(stock, **options)) if converts_first else None
    model = model or converted(with_torchao(copy.deepcopy(stock)), **options)
    assert_same_in_less_memory(ROUTES[route](model, x), with_torchao(stock), x)


@pytest.mark.parametrize("compiles", [False, True])
def test_gradient_through_int8_weights(stock, x, compiles):
    torch.compiler.reset()
    model = converted(with_torchao(stock))
    model = torch.compile(model, backend="aot_eager") if compiles else model
    grads = (torch.autograd.grad(m(x.requires_grad_()).square().sum(), x) for m in (model, stock))
    torch.testing.assert_close(*grads, rtol=1e-3, atol=1e-5)


def test_int8_activations_with_a_scale_for_each_token(stock, x):
    name = "Int8DynamicActivationInt8WeightConfig"
    model, stock = with_torchao(converted(stock), name), with_torchao(stock, name)
    with torch.no_grad():
        torch.testing.assert_close(model(x), stock(x), rtol=0, atol=5e-3)  # a rounding may flip
        assert peak_bytes(lambda: model(x)) < 0.6 * peak_bytes(lambda: stock(x))


def dynamically(model):
    return library("torch.ao.quantization").quantize_dynamic(model, {nn.Linear})


def aware(model):
    quantization = library("torch.ao.quantization")
    for module in model.train().modules():
        if isinstance(module, nn.Linear):
            module.qconfig = quantization.get_default_qat_qconfig()
    return quantization.prepare_qat(model)


def pruned(model):
    prune.l1_unstructured(model.layers[0].blocks[0].mlp.fc1, "weight", 0.5)
    return model


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (dynamically, r"mlp.fc\d \(DynamicQuantizedLinear\)"),
        (aware, r"attn.qkv \(Linear\)"),
        (pruned, r"layers.0.blocks.0.*L1Unstructured on mlp.fc1 \(Linear\)"),
    ],
)
def test_warning_names_the_layer(stock, x, change, reason):
    model, stock = change(converted(stock)), change(stock)
    with pytest.warns(UserWarning, match=reason), torch.no_grad():
        torch.testing.assert_close(model(x), stock(x))


def test_converting_after_preparing_for_quantization_names_the_layer(stock):
    with pytest.raises(ValueError, match=r"mlp.fc1 \(Linear\) changes its own state"):
        swin.convert_(aware(stock))


def test_pruning_that_is_made_permanent(stock, x):
    model, stock = pruned(converted(stock)), pruned(stock)
    prune.remove(model.layers[0].blocks[0].mlp.fc1, "weight")
    assert_same_in_less_memory(model, stock, x)


@torch.no_grad()
def test_loaded_model_warns_again(stock, x):
    model = pruned(converted(stock))
    for _ in range(2):
        with pytest.warns(UserWarning, match="has a hook"):
            model(x)
        model(x)
        model = pickle.loads(pickle.dumps(model))


def test_torch_load_with_weights_only(stock, x, tmp_path):
    torch.save([converted(stock, chunk_size=3000), x, stock(x)], tmp_path / "model.pt")
    script = """if True:
        import pkgutil, sys, torch
        names = torch.serialization.get_unsafe_globals_in_checkpoint(sys.argv[1])
        with torch.serialization.safe_globals(list(map(pkgutil.resolve_name, names))):
            model, x, expected = torch.load(sys.argv[1])
        torch.testing.assert_close(model(x), expected)
        from torch_roll_inplace import swin
        assert list(swin.report(model, x).blocks.values()) == [None, None]
        assert model.layers[0].blocks[0]._chunk_size == 3000
        """
    run_python("-c", script, tmp_path / "model.pt")


def test_state_dict(stock, x):
    file, model = io.BytesIO(), converted(stock)
    torch.save(model.state_dict(), file)
    stock.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert_same_in_less_memory(model, stock, x)


@pytest.fixture
def pretrained(tmp_path):
    transformers = library("transformers")
    config = transformers.SwinConfig(depths=[2], num_heads=[3], embed_dim=48)
    swin.convert_(transformers.SwinForImageClassification(config)).save_pretrained(tmp_path)
    load = transformers.SwinForImageClassification.from_pretrained
    return lambda **options: load(tmp_path, **options)


def logits(model):
    return lambda x: model(x).logits


@pytest.mark.parametrize("options", [{}, {"device_map": "cpu"}], ids=str)
def test_from_pretrained(pretrained, x, options):
    model = pretrained(**options)
    assert set(swin.report(model, x).blocks.values()) == {"was never converted"}
    assert_same_in_less_memory(logits(swin.convert_(model)), logits(pretrained()), x)


def test_device_map_that_offloads(pretrained, x, tmp_path):
    places = {"device_map": {"swin": "disk", "classifier": "cpu"}, "offload_folder": tmp_path / "o"}
    with pytest.raises(ValueError, match="forward replaced"):
        swin.convert_(pretrained(**places))


def test_aot_inductor(stock, x, tmp_path):
    model = converted(stock, chunk_when_captured=True, chunk_size=3136)
    with torch.no_grad():
        program = torch.export.export(model, (x,))
        path = torch._inductor.aoti_compile_and_package(
            program, package_path=str(tmp_path / "m.pt2")
        )
    assert_same_in_less_memory(torch._inductor.aoti_load_package(path), stock, x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("compiles", [False, True])
def test_activations_that_are_stored_in_half_precision(stock, x, dtype, compiles):
    def step(model):
        def pack(t):
            return (t.to(dtype) if t.is_floating_point() and t.numel() > 5000 else t), t.dtype

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved[0].to(saved[1])):
            loss = model(x).square().sum()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*model.parameters()])])

    torch.compiler.reset()
    model = converted(stock.train())
    model = torch.compile(model, backend="aot_eager") if compiles else model
    expected = step(stock)
    assert (step(model) - expected).norm() < 4 * torch.finfo(dtype).eps * expected.norm()
    assert peak_bytes(lambda: step(model)) < 0.7 * peak_bytes(lambda: step(stock))


def test_report_finds_the_head_of_a_segmenter():
    transformers = library("transformers")
    sizes = {"embed_dim": 24, "depths": [2, 1], "num_heads": [1, 1], "out_indices": [1, 2]}
    backbone = transformers.SwinConfig(**sizes)
    config = transformers.UperNetConfig(backbone_config=backbone, use_auxiliary_head=False)
    model = swin.convert_(transformers.UperNetForSemanticSegmentation(config).eval())
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("error")
        report = swin.report(model, pixel_values=torch.randn(1, 3, 224, 224))
    assert [why is None for why in report.blocks.values()] == [True, True, False]
    assert report.peak_module.startswith("decode_head.")
