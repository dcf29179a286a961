"""Using one route does not change another, in this thread or in others."""

import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import need_tracing_onnx_exporter, run_python
from own_blocks import FixedBlock
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

import torch_roll_inplace as tri

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("roll", [tri.roll_, torch.ops.torch_roll_inplace.roll_])
def test_sparse_tensor_after_a_compiled_jvp(roll):
    def tangent(x):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(forward_ad.make_dual(x * 2, x * 1).roll_(1, 0)).tangent

    x = torch.arange(3.0)
    assert torch.equal(torch.compile(tangent, backend="eager", fullgraph=True)(x), x.roll(1))
    with pytest.raises(NotImplementedError, match="sparse_csr"):
        roll(torch.eye(3).to_sparse_csr(), [1], [0])


@contextlib.contextmanager
def another_thread_is_in(export):
    entered, may_finish = threading.Event(), threading.Event()

    class Waits(torch.nn.Module):
        def forward(self, x):
            entered.set()
            may_finish.wait(120)
            return x + 1

    with ThreadPoolExecutor(1) as thread:
        exported = thread.submit(export, Waits().eval(), (torch.ones(2),))
        try:
            assert entered.wait(120)
            yield
        finally:
            may_finish.set()
        exported.result()


class Overrides(torch.Tensor):
    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        return "overridden"


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("exporter", ["export", "onnx", "onnx by tracing"])
def test_rolls_while_another_thread_exports(exporter, tmp_path):
    def export(model, inputs):
        if exporter == "export":
            return torch.export.export(model, inputs)
        return torch.onnx.export(model, inputs, tmp_path / "m.onnx", dynamo=exporter == "onnx")

    if exporter == "onnx by tracing":
        need_tracing_onnx_exporter()
    torch.compiler.reset()
    step, x = torch.compile(lambda t: t.roll_(1, 0) + 0, backend="aot_eager"), torch.arange(4.0)
    step(x)
    block, tokens = tri.swin.convert_(FixedBlock(), chunk_size=16), []
    block(torch.randn(1, 192, 8))
    note = tokens.append  # A list in the closure would count as the layer's state.
    block.mlp[1].forward = lambda t: t if t.is_meta else note(t.numel() // 16) or t
    with another_thread_is_in(export):
        assert step(x).tolist() == [2, 3, 0, 1]
        assert torch.ops.torch_roll_inplace.roll_(x, [1]).tolist() == [1, 2, 3, 0]
        with FlopCounterMode(display=False):
            assert x.roll_(1).tolist() == [0, 1, 2, 3]
        assert tri.roll_(x.as_subclass(Overrides), 1) == "overridden"
        block(torch.randn(1, 192, 8))
    assert max(tokens) == 16


@pytest.mark.parametrize("opset", [9, 13])
def test_users_own_symbolic_for_torch_roll_stays(opset):
    need_tracing_onnx_exporter()
    script = f"""if True:
        import io, onnx, torch
        negate = lambda graph, x, *_: graph.op("Neg", x)
        torch.onnx.register_custom_op_symbolic("aten::roll", negate, {opset})
        import torch_roll_inplace
        model, file = torch.nn.Identity(), io.BytesIO()
        model.forward = lambda x: x.roll(1, 0)
        torch.onnx.export(model, (torch.ones(3),), file, dynamo=False)
        assert [n.op_type for n in onnx.load_from_string(file.getvalue()).graph.node] == ["Neg"]
        """
    run_python("-c", script)


def test_graph_without_a_roll_keeps_its_cache_key(tmp_path):
    script = """if True:
        import torch, torch_roll_inplace
        from torch._dynamo.utils import counters

        def misses(function):
            torch.compiler.reset()
            counters.clear()
            torch.compile(function)(torch.ones(3, 3))
            return counters["inductor"]["fxgraph_cache_miss"]

        plain = lambda x: x @ x
        assert (misses(plain), misses(lambda x: x.roll_(1, 0)), misses(plain)) == (1, 1, 0)
        """
    run_python("-c", script)
