"""A converted block knows that chunks give the same, or runs the stock code."""

import copy
import gc
import io
import logging
import os
import pickle
import sys
import threading
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sequences
import torch
from helpers import ROOT, need_library, need_torchscript, run_python, slow
from own_blocks import FixedBlock
from test_swin_surroundings import gradients, is_chunked, pair, with_dropout
from torch import nn
from torch.nn.utils import parametrize
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin
from torch_roll_inplace.swin._decide import history

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "error:some Swin")
may_decline = pytest.mark.usefixtures("_may_decline")
either_checkpoint = pytest.mark.parametrize("reentrant", [False, True])


@pytest.fixture
def _may_decline():
    warnings.filterwarnings("ignore", "A converted")


def tokens(batch=2):
    return torch.randn(batch, 192, 8, dtype=torch.float64)


def assert_same(model, stock, x):
    torch.testing.assert_close(gradients(model, x), gradients(stock, x))


@may_decline
@pytest.mark.parametrize("seed", [*range(4), *slow(*range(4, 30), 166)])
def test_generated_sequence(seed):
    assert sum(sequences.run(seed)) > 0


def student_minus_teacher(block, x):
    with torch.no_grad():
        target = block.eval()(x)
    return block.train()(x) - target


def nested(block, x):
    return checkpoint(block, block(x), use_reentrant=False)


@either_checkpoint
@pytest.mark.parametrize("body", [student_minus_teacher, nested])
@pytest.mark.parametrize("chunk_size", [None, 100])
def test_ordinary_calls_in_checkpoints_need_no_history(body, reentrant, chunk_size, monkeypatch):
    (model, _), x = pair(with_dropout().double(), chunk_size=chunk_size), tokens()
    expected = gradients(model, x, body)

    def step():
        with torch.no_grad():
            model.eval()(x)
        run = lambda *args: checkpoint(body, *args, use_reentrant=reentrant)  # noqa: E731
        torch.testing.assert_close(gradients(model.train(), x, run), expected)

    for _ in range(2):  # the conversion is a change
        step()
    gc.collect()
    monkeypatch.setattr(history, "running_checkpoints", lambda: pytest.fail("looked"))
    step()


@either_checkpoint
@pytest.mark.parametrize("always", [False, True])
def test_dropout_in_an_evaluated_block(reentrant, always):
    block = with_dropout().double().eval()
    block.mlp[3].train(not always)
    if always:
        block.mlp[3].forward = nn.functional.dropout
    (model, _), x = pair(block, chunk_size=None), tokens()
    for _ in range(3):
        run = lambda *args: checkpoint(*args, use_reentrant=reentrant)  # noqa: E731
        torch.testing.assert_close(gradients(model, x, run), gradients(model, x))


@either_checkpoint
@pytest.mark.slow
def test_frozen_perceptual_loss(reentrant):
    stock = need_library("torchvision.models").swin_t().features.eval().requires_grad_(False)
    model, (x, target) = swin.convert_(copy.deepcopy(stock)), torch.randn(2, 1, 3, 224, 224)

    def loss(net, pred):
        return net(pred) - net(target)

    expected = gradients(stock, x, loss)[0]
    for _ in range(2):
        actual = gradients(model, x, lambda *a: checkpoint(loss, *a, use_reentrant=reentrant))[0]
        assert (actual - expected).norm() < 1e-4 * expected.norm()


@may_decline
def test_hook_on_the_second_call_in_a_checkpoint_is_right_or_an_error():
    def body(block, x):
        x = block(x)
        with block.mlp.register_forward_hook(lambda *_: None):
            return block(x)

    def run(*args):
        return checkpoint(body, *args, use_reentrant=True)

    (model, _), x = pair(with_dropout().double()), tokens()
    for _ in range(3):
        torch.testing.assert_close(gradients(model, x, run), gradients(model, x, body))
    with pytest.raises(RuntimeError, match="cannot tell which of its calls"):
        gradients(copy.deepcopy(model), x, run)  # which has seen no change before its first call


@may_decline
@pytest.mark.parametrize("holder", sequences.HOLDERS)
@pytest.mark.parametrize("path", ["", "mlp.3"])
def test_switch_that_is_turned_on_after_a_first_call(holder, path):
    make, change, _ = sequences.HOLDERS[holder]
    (model, stock), x = pair(sequences.Block().double()), tokens()[:, :96]
    modules = [block.get_submodule(path) for block in (model, stock)]
    for module in modules:
        module.holder, module.switch = holder, make(False)
    assert is_chunked(model, x) == (holder != "opaque")
    for module in modules:
        change(module.switch, True) if change else setattr(module, "switch", make(True))
    assert_same(model, stock, x)


CHANGES = {
    "gate": lambda block: block.load_state_dict({"gate": torch.tensor(0.3)}, strict=False),
    "gate's data": lambda block: block.gate.data.fill_(0.3),
    "gate for each channel": lambda block: setattr(block, "gate", torch.linspace(0, 1, 8)),
    "parameter": lambda block: setattr(block, "gamma", nn.Parameter(torch.ones(8).double() / 2)),
    "condition": lambda block: setattr(block.attn, "condition", torch.eye(2, 8)[:, None]),
    "shift": lambda block: setattr(block, "shift_size", np.int64(1)),
    "drop in place": lambda block: setattr(block, "drop_path", sequences.InPlaceDropPath()),
}


@may_decline
@pytest.mark.parametrize("change", CHANGES)
def test_change_after_a_first_call(change):
    stock = sequences.Block().double()
    stock.shift_size, stock.attn.condition = np.int64(2), torch.ones(1, 1, 8)
    (model, _), x = pair(stock), tokens()[:, :96]
    assert is_chunked(model, x)
    for block in (model, stock):
        CHANGES[change](block)
    assert_same(model, stock, x)
    assert is_chunked(model, x) == (change in ("shift", "drop in place"))


@may_decline
def test_class_attribute_and_a_layers_attribute_that_forward_reads(monkeypatch):
    class Reads(sequences.Block):
        def attend(self, windows, mask):
            return self.attn(windows, mask) * getattr(self.attn, "gain", 1)

    (model, stock), x = pair(Reads().double()), tokens()[:, :96]
    assert is_chunked(model, x)
    with monkeypatch.context() as patch:
        patch.setattr(sequences.Switched, "switch", True)
        assert_same(model, stock, x)
    model.attn.gain = stock.attn.gain = 2
    assert_same(model, stock, x)


def test_what_nothing_reads_costs_no_saving():
    (model, _), loop = pair(FixedBlock().double()), []
    loop.append(loop)
    for module in (model, model.attn):
        vars(module).update(log=logging.getLogger(), lock=threading.Lock(), file=io.BytesIO())
        vars(module).update(loop=loop, table=np.zeros(10**5), parent=[nn.Sequential(model)])
    assert is_chunked(model, tokens())


SCRIPT = """if True:
    import atexit, copy, threading, warnings, torch
    from own_blocks import FixedBlock
    from torch_roll_inplace import swin
    warnings.filterwarnings("error", "A converted")
    stock = FixedBlock()
    model = swin.convert_(copy.deepcopy(stock), chunk_size=100)

    def call(eps):
        model.norm1.eps = stock.norm1.eps = eps  # so that it is checked again
        x = torch.randn(2, 192, 8)
        print("right:", torch.allclose(model(x), stock(x), atol=1e-5), flush=True)

    threading.Thread(target=lambda: (threading.main_thread().join(), call(0.1))).start()
    atexit.register(call, 0.2)
    """
WITH_TESTS = {"PYTHONPATH": os.pathsep.join([str(ROOT / "tests"), os.getenv("PYTHONPATH", "")])}


def test_first_call_while_python_exits():
    assert run_python("-c", SCRIPT, env=WITH_TESTS).stdout.count("right: True") == 2


@pytest.mark.parametrize("context", ["inference_mode()", "autocast('cpu')"])
@pytest.mark.parametrize("place", ["forward", "nowhere"])
def test_converting_while_a_package_is_imported(context, place, tmp_path, monkeypatch):
    for name in ("lazy_models", "lazy_models.ops"):
        monkeypatch.setitem(sys.modules, name, None)
        del sys.modules[name]
    (tmp_path / "lazy_models").mkdir()
    (tmp_path / "lazy_models/ops.py").write_text("from torch import tanh")
    (tmp_path / "lazy_models/__init__.py").write_text(f"""if True:
        import torch, own_blocks, torch_roll_inplace

        class Lazy(torch.nn.Module):
            def forward(self, x):
                {"from . import ops" if place == "forward" else "ops = torch"}
                return ops.tanh(x)

        block = own_blocks.FixedBlock().double()
        block.mlp.append(Lazy())
        with torch.{context}:
            torch_roll_inplace.swin.convert_(block, chunk_size=100)
            block.eval()(torch.randn(2, 192, 8).double())
        """)
    monkeypatch.syspath_prepend(tmp_path)
    if place == "forward" and "autocast" in context:  # no thread can check it, for now
        warnings.filterwarnings("ignore", ".*cannot be checked under a mode")
    found, dtype = [], torch.get_autocast_dtype("cpu")

    def load():
        found.extend([__import__("lazy_models").block, torch.get_autocast_dtype("cpu")])

    thread = threading.Thread(target=load, daemon=True)
    thread.start()
    thread.join(60)
    assert found[1] == dtype
    assert is_chunked(found[0], tokens())


@pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
@pytest.mark.parametrize("converts_first", [False, True])
def test_scripted_layer(converts_first):
    need_torchscript()
    stock = FixedBlock().double()
    model = pair(stock)[0] if converts_first else copy.deepcopy(stock)
    model.mlp = torch.jit.script(model.mlp)
    with pytest.warns(UserWarning, match="mlp.* is scripted"):
        assert_same(model if converts_first else swin.convert_(model), stock, tokens())


def test_frozen_block_with_a_trainable_tensor_from_outside():
    scale, x = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), tokens()
    blocks = pair(FixedBlock().double().requires_grad_(False))
    for block in blocks:
        block.mlp[1].forward = lambda t: t.sin() * scale
    torch.testing.assert_close(*(torch.autograd.grad(b(x).square().sum(), scale) for b in blocks))


def with_weight_norm():
    block = FixedBlock().double()
    weight_norm(block.mlp[0])
    return block


def test_cached_parametrizations():
    def twice(block, x):
        with parametrize.cached():
            return block(block(x))

    (model, stock), x = pair(with_weight_norm()), tokens()
    with pytest.warns(UserWarning, match="parametrize.cached"):
        torch.testing.assert_close(gradients(model, x, twice), gradients(stock, x, twice))
    assert is_chunked(model, x)


def test_threads_share_a_retained_graph():
    (model, stock), x = pair(FixedBlock().double(), chunk_size=16), tokens()
    y, weights = model(x), torch.randn(8, *x.shape, dtype=x.dtype)

    def backward(module, output, weight):
        return torch.autograd.grad(output, list(module.parameters()), weight, retain_graph=True)

    with ThreadPoolExecutor(4) as pool:
        actual = list(pool.map(lambda weight: backward(model, y, weight), weights))
    torch.testing.assert_close(actual, [backward(stock, stock(x), weight) for weight in weights])


@pytest.mark.slow
def test_in_place_op_on_a_compiled_blocks_output():
    def run(block, x):
        return block(x).mul_(2)

    torch.compiler.reset()
    (model, stock), x = pair(FixedBlock().double()), tokens()
    compiled = torch.compile(run, backend="eager", fullgraph=True)
    torch.testing.assert_close(gradients(model, x, compiled), gradients(stock, x, run))


@pytest.mark.slow
@may_decline
def test_parameter_that_is_set_after_compiling():
    torch.compiler.reset()
    (model, stock), x = pair(sequences.Block().double()), tokens()[:, :96]
    compiled = torch.compile(model, backend="aot_eager")
    assert_same(compiled, stock, x)
    for block in (model, stock):
        CHANGES["parameter"](block)
    assert_same(compiled, stock, x)


def test_expanded_weights():
    """Opacus uses these. They take the first dim for the samples, so there is one window."""
    from torch.nn.utils._per_sample_grad import call_for_per_sample_grads

    stock = FixedBlock(resolution=(4, 4)).double()
    stock.attn.position_bias.requires_grad_(False)
    (model, _), x = pair(stock, chunk_size=16), torch.randn(3, 16, 8, dtype=torch.float64)
    with pytest.warns(UserWarning, match="trains a ExpandedWeight"):
        call_for_per_sample_grads(model, batch_size=3)(x).square().sum().backward()
    call_for_per_sample_grads(stock, batch_size=3)(x).square().sum().backward()
    torch.testing.assert_close(*(block.mlp[0].weight.grad_sample for block in (model, stock)))


class Listens(nn.Sequential):
    def __init__(self):
        super().__init__(with_weight_norm())
        self[0].register_forward_hook(self.listen)

    def listen(self, *_):
        pass


@pytest.mark.parametrize("compiles", [False, *slow(True)])
def test_deleted_model_is_freed(compiles):
    model = Listens()
    if compiles:
        parametrize.remove_parametrizations(model[0].mlp[0], "weight")
    swin.convert_(model, chunk_size=100)
    gradients(torch.compile(model, backend="aot_eager") if compiles else model, tokens())
    references = [weakref.ref(module) for module in model.modules()]
    del model
    for _ in range(3):  # a class goes one round after its last instance
        gc.collect()
    assert not [reference() for reference in references if reference() is not None]


def test_block_whose_state_leads_back_to_it():
    (model, stock), x = pair(FixedBlock().double()), tokens()
    model.again = model.feed_forward
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
            assert twin.again.__self__ is twin
            assert is_chunked(twin, x)
            assert_same(twin, stock, x)
