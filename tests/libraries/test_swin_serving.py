"""A file that was made at batch 2 is right at other batches, in under half of the stock memory."""

import copy
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from helpers import need_library as library
from helpers import need_linux, need_torchscript, peak_bytes
from torch import nn

from torch_roll_inplace import swin
from torch_roll_inplace.swin._recognize.structure import attention_path

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "ignore:.*[tT]race")

ONE_STAGE = {"depths": [2], "num_heads": [3], "embed_dim": 24}
BATCH = ({0: torch.export.Dim("batch", max=1024)},)


class Pooled(nn.Module):
    def __init__(self):
        super().__init__()
        transformers = library("transformers")
        self.model = transformers.SwinModel(transformers.SwinConfig(image_size=112, **ONE_STAGE))

    def forward(self, x):
        return self.model(x).pooler_output


class Own(nn.Module):
    def __init__(self, chunk_size=1 << 30):
        super().__init__()
        self.chunk_size, self.embed = chunk_size, nn.Conv2d(3, 24, 4, 4)
        self.qkv, self.proj = nn.Linear(24, 72), nn.Linear(24, 24)

    def attend(self, windows, mask):
        heads = self.qkv(windows).unflatten(2, (3, 3, 8)).permute(2, 0, 3, 1, 4)
        scores = (heads[0] @ heads[1].mT).masked_fill(~mask[:, None], -100.0)
        return self.proj(F.gelu(scores.softmax(-1) @ heads[2]).transpose(1, 2).flatten(2))

    def forward(self, x):
        tokens = self.embed(x).permute(0, 2, 3, 1).contiguous()
        return swin.map_windows_(tokens, 7, 3, self.attend, chunk_size=self.chunk_size).mean(1)


MODELS = {
    "timm": lambda: library("timm").models.SwinTransformer(112, **ONE_STAGE),
    "torchvision": lambda: library("torchvision").models.SwinTransformer(
        [4, 4], window_size=[7, 7], **ONE_STAGE
    ),
    "transformers": Pooled,
    "map_windows_": Own,
}


def trace(model, x, path):
    need_torchscript("trace", "load")
    torch.jit.trace(model, x).save(path)
    return torch.jit.load(path)


def export(model, x, path):
    torch.export.save(torch.export.export(model, (x,), dynamic_shapes=BATCH), f"{path}.pt2")
    return torch.export.load(f"{path}.pt2").module()


def aot_inductor(model, x, path):
    program = torch.export.export(model, (x,), dynamic_shapes=BATCH)
    path = torch._inductor.aoti_compile_and_package(program, package_path=f"{path}.pt2")
    return torch._inductor.aoti_load_package(path)


def onnx(model, x, path):
    with torch.no_grad():  # without which the exporter fails on transformers' stock model too
        torch.onnx.export(model, (x,), dynamic_shapes=BATCH, verbose=False).save(path)
    session = library("onnxruntime").InferenceSession(path)
    name = session.get_inputs()[0].name
    return lambda x: torch.from_numpy(session.run(None, {name: x.numpy()})[0])


def growth_of_onnxruntime(path, shape):
    need_linux("measuring memory")
    script = f"""if True:
        import re, numpy, onnxruntime
        def size(field):
            return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1])
        session, x = onnxruntime.InferenceSession({str(path)!r}), numpy.ones({tuple(shape)}, "f4")
        open("/proc/self/clear_refs", "w").write("5")
        before = size("VmRSS")
        session.run(None, {{session.get_inputs()[0].name: x}})
        print(size("VmHWM") - before)
        """
    env = os.environ | {"GLIBC_TUNABLES": ""}  # huge pages would round each tensor up
    return int(subprocess.check_output([sys.executable, "-c", script], env=env))


def memory_of_both_files(route, stock, folder, side=112, batches=(1, 2, 5, 32, 13)):
    model, sizes = copy.deepcopy(stock.eval()), []
    model.chunk_size = None
    if not isinstance(model, Own):
        swin.convert_(model, chunk_when_captured=True)
    for module, path in ((model, Path(folder, "ours")), (stock, Path(folder, "stock"))):
        file = route(module, torch.randn(2, 3, side, side), path)
        with torch.no_grad():
            for batch in batches:
                x = torch.randn(batch, 3, side, side)
                torch.testing.assert_close(file(x), stock(x), rtol=1e-4, atol=1e-4)
            in_torch = lambda: peak_bytes(lambda: file(x))  # noqa: B023, E731
            sizes.append(growth_of_onnxruntime(path, x.shape) if route is onnx else in_torch())
    return sizes


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("route", [trace, export, onnx, aot_inductor])
def test_one_file_serves_any_batch(route, name, tmp_path):
    model = MODELS[name]()
    # Only the shifted block stays, to save time. onnxruntime needs two for them to set its peak.
    for blocks in [] if route is onnx else list(model.modules()):
        if isinstance(blocks, (nn.Sequential, nn.ModuleList)) and attention_path(blocks[0]):
            del blocks[0]
    ours, stock = memory_of_both_files(route, model, tmp_path)
    print(f"{name}, {route.__name__}: {ours / stock:.2f} of the stock file's memory")
    assert ours < stock / 2


@pytest.mark.parametrize("converts_first", [False, True])
def test_lora_on_a_bfloat16_model(converts_first):
    def adapted(model):
        torch.manual_seed(0)
        config = peft.LoraConfig(target_modules=["qkv", "fc1"], init_lora_weights=False)
        return peft.get_peft_model(model, config)

    def step(model):
        results.append(model(x).float())
        results[-1].square().sum().backward()

    peft, results = library("peft"), []
    base, x = MODELS["timm"]().eval().bfloat16(), torch.randn(8, 3, 112, 112).bfloat16()
    stock, model = adapted(copy.deepcopy(base)), base
    model = swin.convert_(model, chunk_size=400) if converts_first else model
    model = adapted(model) if converts_first else swin.convert_(adapted(model), chunk_size=400)
    assert {p.dtype for p in model.parameters()} == {torch.float32, torch.bfloat16}
    assert peak_bytes(lambda: step(model)) < peak_bytes(lambda: step(stock)) / 2
    torch.testing.assert_close(*results, rtol=0.05, atol=0.05)

    torch.compiler.reset()
    model.merge_adapter()
    with torch.no_grad():
        compiled = torch.compile(model, backend="aot_eager")
        torch.testing.assert_close(compiled(x).float(), results[1], rtol=0.05, atol=0.1)
        assert list(swin.report(compiled, x).blocks.values()) == [None, None]
