"""One traced or exported file serves any batch. Other people's models are in tests/libraries."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from helpers import Calls, need_torchscript, need_tracing_onnx_exporter, peak_bytes, slow
from own_blocks import FixedBlock, from_windows, to_windows
from torch import nn
from window_sequences import window_by_window

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "ignore:.*[tT]race")


def traced(module, x):
    need_torchscript("trace", "save", "load")
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(module, x), file)
    return torch.jit.load(io.BytesIO(file.getvalue()))


def exported(module, x):
    shapes, file = ({0: torch.export.Dim("batch")},), io.BytesIO()
    torch.export.save(torch.export.export(module, (x,), dynamic_shapes=shapes), file)
    return torch.export.load(io.BytesIO(file.getvalue())).module()


def by_the_old_onnx_exporter(module, x):
    need_tracing_onnx_exporter()
    import onnxruntime

    file, options = io.BytesIO(), {"input_names": ["x"], "dynamic_axes": {"x": [0, 1, 2]}}
    torch.onnx.export(module, (x,), file, dynamo=False, **options)
    session = onnxruntime.InferenceSession(file.getvalue())
    return lambda x: torch.from_numpy(session.run(None, {"x": x.detach().numpy()})[0])


class Own(nn.Module):
    def __init__(self, mapping=swin.map_windows_):
        super().__init__()
        self.mapping, self.qkv = mapping, nn.Linear(8, 24)

    def attend(self, windows, mask):
        return F.scaled_dot_product_attention(*self.qkv(windows).chunk(3, -1), mask)

    def forward(self, x):
        y = x.sin()
        self.mapping(y, (4, 4), (2, 1), self.attend)
        return y


@pytest.mark.parametrize("route", [traced, *slow(exported, by_the_old_onnx_exporter)])
@pytest.mark.parametrize("sizes", [(8, 12), *slow(((3, 4),), ((7, 10),))], ids=str)
def test_map_windows(route, sizes):
    reference = copy.deepcopy(module := Own())
    reference.mapping = lambda y, *args: y.copy_(window_by_window(y, *args))
    file = route(module, torch.randn(2, *sizes, 8))
    for batch in (2, 1, 6, 3, 32):
        x = torch.randn(batch, *sizes, 8, requires_grad=True)
        actual, expected = file(x), reference(x)
        torch.testing.assert_close(actual, expected)
        if route is not by_the_old_onnx_exporter:
            grads = (torch.autograd.grad(y.square().sum(), x) for y in (actual, expected))
            torch.testing.assert_close(*grads, rtol=1e-4, atol=1e-4)
    for other in ((16, 12), sizes[::-1], (sizes[0], 2)):
        with pytest.raises(Exception, match=r"(?i)unflatten|shape|guard|size"):
            file(torch.randn(2, *other, 8))


@pytest.mark.parametrize("grad_mode", [False, True])
def test_trace_of_a_function(grad_mode):
    with torch.set_grad_enabled(grad_mode):
        double = Calls(lambda x: swin.map_windows_(x.clone(), 7, 3, lambda w, _: w * 2))
        file = traced(double, torch.randn(4, 56, 56, 8))
    assert torch.equal(file(x := torch.randn(6, 56, 56, 8)), 2 * x)


class Scripted(Own):
    def forward(self, x):
        return swin.map_windows_(x, 4, 2, self.attend)


def test_scripting_says_to_trace():
    need_torchscript()
    with pytest.raises(RuntimeError, match="Trace it instead"):
        torch.jit.script(Scripted(None))


@pytest.mark.slow
@pytest.mark.parametrize("route", [traced, exported])
@pytest.mark.parametrize("chunk_size", [None, 100])
@torch.no_grad()
def test_converted_block_of_ones_own(route, chunk_size):
    stock = FixedBlock().eval()  # whose attention takes the len() of its mask
    model = swin.convert_(copy.deepcopy(stock), chunk_size=chunk_size, chunk_when_captured=True)
    file = route(model, torch.randn(2, 192, 8))
    for batch in (1, 2, 32, 13):
        torch.testing.assert_close(file(x := torch.randn(batch, 192, 8)), stock(x))
    assert peak_bytes(lambda: file(x)) < peak_bytes(lambda: stock(x)) / 2


@pytest.mark.slow
def test_batch_that_depends_on_the_data_gets_the_stock_code():
    class Selects(nn.Sequential):
        def forward(self, x):
            chosen = x[x[:, 0, 0] > 0]
            torch._check(chosen.size(0) > 1)
            return self[0](chosen)

    class Block(FixedBlock):
        def run(self, x, h, w, mask):  # without len(), which would fix the batch
            y = to_windows(self.norm1(x).unflatten(1, (h, w)), 4)
            x = x + from_windows(self.attn(y), 4, h, w).flatten(1, 2)
            return x + self.mlp(self.norm2(x))

    stock, x = Selects(Block(shift_size=0)).eval(), torch.randn(4, 192, 8)
    x[:, 0, 0] = torch.tensor([1, -1, 1, 1])
    model = swin.convert_(copy.deepcopy(stock), chunk_when_captured=True)
    with pytest.warns(UserWarning, match="depends on the data"):
        program = torch.export.export(model, (x,))
    torch.testing.assert_close(program.module()(x), stock(x))


def test_trace_of_an_empty_batch_is_refused():
    with pytest.raises(ValueError, match="empty input"):
        traced(Own(), torch.randn(0, 8, 8, 8))
