"""Programs from `to_aten`, in runtimes that know nothing of this package."""

import copy
import importlib.util

import pytest
import torch
from helpers import need
from helpers import need_library as library
from torch import nn

import torch_roll_inplace as tri


class Stream(nn.Module):
    """Uses each kind of roll, a view, and two buffers that keep state."""

    def __init__(self):
        super().__init__()
        self.register_buffer("history", torch.zeros(4, 6))
        self.register_buffer("turns", torch.arange(6, dtype=torch.int32))

    def forward(self, x):
        self.history.roll_(-1, 0)[-1] = x[0]
        self.turns.roll_(1)
        return every_roll(x) + self.history.sum(0) * self.turns + self.history[-2]


def every_roll(x):
    y = (x * 2).roll_((1, -2), (0, 1))
    y[1:, 2:].roll_(3)
    return tri.roll_each_(tri.fftshift_(y), 7 * torch.arange(6) - 20, 0)


class Stateless(nn.Module):
    def forward(self, x):
        return every_roll(x)


def in_aten(model, x, is_dynamic=False):
    shapes = ({0: torch.export.Dim("rows", min=3, max=20)},) if is_dynamic else None
    return tri.to_aten(torch.export.export(copy.deepcopy(model), (x,), dynamic_shapes=shapes))


def swin_models():
    """Return a small Swin V2, the same in chunks, and an input."""
    sizes = {"embed_dim": 32, "depths": [2], "num_heads": [2], "window_size": 8, "num_classes": 5}
    stock = library("timm.models.swin_transformer_v2").SwinTransformerV2(128, **sizes).eval()
    for parameter in stock.parameters():  # Its norms start at zero, which would hide the blocks.
        nn.init.normal_(parameter, std=0.3)
    chunked = tri.swin.convert_(copy.deepcopy(stock), chunk_when_captured=True, chunk_size=512)
    return stock, chunked, torch.randn(2, 3, 128, 128)


def in_executorch(program):
    """Return a function that runs the program, and the bytes of its arena."""
    initial_state = library("executorch.exir.passes.init_mutable_pass")
    exir, runtime = library("executorch.exir"), library("executorch.runtime").Runtime.get()
    # ExecuTorch leaves a mutable buffer uninitialized unless it is named here.
    passes = [initial_state.InitializedMutableBufferPass(["history", "turns"])]
    lowered = exir.to_edge(program).to_executorch(exir.ExecutorchBackendConfig(passes=passes))
    loaded = runtime.load_program(lowered.buffer)
    method = loaded.load_method("forward")
    arena = sum(lowered.executorch_program.execution_plan[0].non_const_buffer_sizes)
    return lambda x, _=loaded: method.execute([x])[0].clone(), arena


def in_openvino(program):
    need(not importlib.util.find_spec("openvino_telemetry"), "OpenVINO without its telemetry")
    openvino = library("openvino")
    model = openvino.convert_model(program)
    compiled = openvino.compile_model(model, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return lambda x: torch.from_numpy(compiled(x.numpy())[0])


@pytest.mark.parametrize("is_dynamic", [False, True])
def test_executorch_keeps_the_state_of_rolled_buffers(is_dynamic):
    model = Stream()
    run, _ = in_executorch(in_aten(model, torch.randn(5, 6), is_dynamic))
    for rows in (5, 8, 3, 4, 5, 5) if is_dynamic else [5] * 6:
        x = torch.randn(rows, 6)
        torch.testing.assert_close(run(x), model(x))


@torch.no_grad()
def test_chunked_swin_keeps_its_saving_in_executorch():
    stock, chunked, x = swin_models()
    (run, arena), (_, stock_arena) = (in_executorch(in_aten(m, x)) for m in (chunked, stock))
    torch.testing.assert_close(run(x), stock(x), rtol=1e-4, atol=1e-4)
    print(f"arena: {stock_arena / 2**20:.1f} MiB stock, {arena / 2**20:.1f} in chunks")
    assert arena < 0.7 * stock_arena


@pytest.mark.parametrize("is_dynamic", [False, True])
def test_openvino(is_dynamic):
    run = in_openvino(in_aten(Stateless(), torch.randn(5, 6), is_dynamic))
    for rows in (5, 8, 3) if is_dynamic else [5]:
        x = torch.randn(rows, 6)
        torch.testing.assert_close(run(x), every_roll(x))


@torch.no_grad()
def test_chunked_swin_in_openvino():
    stock, chunked, x = swin_models()
    torch.testing.assert_close(in_openvino(in_aten(chunked, x))(x), stock(x), rtol=1e-3, atol=1e-3)


def test_core_ml_converts():
    """Only a Mac can run the result."""
    program = in_aten(Stateless(), torch.randn(5, 6))
    converted = library("coremltools").convert(program, convert_to="milinternal")
    (output,) = converted.functions["main"].outputs
    assert output.shape == (5, 6)
    assert converted.find_ops(op_type="concat")
