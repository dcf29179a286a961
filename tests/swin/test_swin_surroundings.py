"""Converted blocks among hooks, threads, checkpoints, keywords and half precision."""

import contextlib
import copy
import gc
import random
import threading
import warnings
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import peak_bytes
from own_blocks import FixedBlock, WindowAttention
from torch import nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "error:some Swin")


def pair(stock=None, **options):
    stock = FixedBlock() if stock is None else stock
    return swin.convert_(copy.deepcopy(stock), **{"chunk_size": 100, **options}), stock


def gradients(model, x, run=lambda model, x: model(x)):
    x = x.clone().requires_grad_()
    model.zero_grad()
    torch.manual_seed(1)
    run(model, x).float().square().sum().backward()
    return [x.grad, *(parameter.grad for parameter in model.parameters())]


def is_chunked(model, x):
    return type(model(x.clone().requires_grad_()).grad_fn.next_functions[0][0]).__name__ == (
        "_RecomputeBackward"
    )


def with_dropout():
    block = FixedBlock()
    block.mlp.append(nn.Dropout(0.3))
    return block


def second_derivative(model, x):
    loss = model(x).float().square().sum()
    return torch.autograd.grad(loss, list(model.parameters()), create_graph=True)


def uses_a_tensor_from_elsewhere(model, x):
    one = torch.ones((), dtype=x.dtype, requires_grad=True)
    model.mlp[1].forward = lambda t: F.gelu(t) * one
    return gradients(model, x)[1:]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize(
    "way", [lambda *args: gradients(*args)[1:], second_derivative, uses_a_tensor_from_elsewhere]
)
def test_gradients_in_half_precision_do_not_worsen_with_the_chunks(dtype, way):
    model, stock = pair(FixedBlock().to(dtype), chunk_size=48)
    x = (torch.randn(24, 192, 8) / 4 + torch.linspace(-0.2, 0.2, 8)).to(dtype)
    exact = way(copy.deepcopy(stock).double(), x.double())
    ours, theirs = (
        torch.stack([(g - e).norm() / e.norm() for g, e in zip(way(m, x), exact, strict=True)])
        for m in (model, stock)
    )
    assert (ours <= 2 * theirs.clamp(min=torch.finfo(dtype).eps / 4)).all(), (ours, theirs)


class FusedAttention(WindowAttention):
    def forward(self, x, mask=None, **kwargs):
        q, k, v = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        if mask is not None:
            mask = mask.repeat(len(x) // len(mask), 1, 1)[:, None]
        heads = F.scaled_dot_product_attention(q, k, v, mask) * kwargs.get("gain", 1)
        return self.proj(heads.transpose(1, 2).flatten(2))


class PassesKeywords(FixedBlock):
    def __init__(self):
        super().__init__()
        self.attn = FusedAttention(8, 4, 2)
        del self.attn.position_bias

    def forward(self, x, **kwargs):
        twin = copy.copy(self)
        twin.attend = lambda windows, mask: self.attn(windows, mask, **kwargs)
        return FixedBlock.forward(twin, x)


def test_backward_keeps_the_attention_kernel_of_forward():
    def penalty(model, x):
        with sdpa_kernel(SDPBackend.MATH):
            y = model(x)
        return torch.autograd.grad(y.square().sum(), x, create_graph=True)[0]

    x = torch.randn(2, 192, 8, dtype=torch.float64)
    torch.testing.assert_close(*(gradients(m, x, penalty) for m in pair(PassesKeywords().double())))
    assert torch.backends.cuda.flash_sdp_enabled()


def test_tensor_keyword_is_allowed_only_if_nothing_reads_it():
    (model, stock), x = pair(PassesKeywords()), torch.randn(8, 192, 8)
    ignored = {"num_items_in_batch": torch.tensor(8)}
    torch.testing.assert_close(model(x, **ignored), stock(x))
    assert is_chunked(lambda t: model(t, **ignored), x)
    gain = torch.rand(96, 1, 1, 1)
    with pytest.warns(UserWarning, match="uses a tensor keyword"):
        assert torch.equal(model(x, gain=gain), stock(x, gain=gain))


@contextlib.contextmanager
def global_hook(seen):
    register = nn.modules.module.register_module_forward_hook
    with register(lambda module, args, output: seen.append((type(module).__name__, output.shape))):
        yield


def test_global_hooks_see_no_check_and_no_chunk_and_leave_no_trace():
    ours, theirs, x = [], [], torch.randn(2, 192, 8)
    with global_hook(ours):
        model, stock = pair()
        assert ours == []
        with pytest.warns(UserWarning, match="hook.*on every module"):
            model(x)
    with global_hook(theirs):
        stock(x)
    assert ours == theirs
    with FlopCounterMode(display=False):
        model(x)
    y = model(x.requires_grad_())
    with global_hook(ours):
        y.sum().backward()
    assert ours == theirs
    assert is_chunked(model, x)


def test_refusal_by_the_surroundings_is_not_remembered():
    (model, _), x = pair(PassesKeywords()), torch.randn(2, 192, 8)
    with sdpa_kernel(SDPBackend.EFFICIENT_ATTENTION), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pytest.raises(RuntimeError, match=r"kernel|backend"):
            model.eval()(x)
    assert is_chunked(model, x)


def hook(model):
    return model.mlp.register_forward_hook(lambda *_: None)


def patch(model):
    model.attn.forward = model.attn.forward
    stack = contextlib.ExitStack()
    stack.callback(delattr, model.attn, "forward")
    return stack


def other_options(model):
    swin.convert_(model, chunk_size=50, recompute=False)
    stack = contextlib.ExitStack()
    stack.callback(swin.convert_, model, chunk_size=100, recompute=True)
    return stack


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("change", [hook, patch, other_options])
@pytest.mark.parametrize("during", ["first", "second", "backward"])
def test_recomputation_goes_the_way_of_its_forward(reentrant, change, during):
    """Chunks and the stock code draw other dropout, so another way gives other gradients."""
    warnings.filterwarnings("ignore", "A converted")
    (model, _), x = pair(with_dropout().double()), torch.randn(2, 192, 8, dtype=torch.float64)

    def step(call):
        def changed_in(phase):
            return change(model) if phase == during else contextlib.nullcontext()

        torch.manual_seed(1)
        y = leaf = x.clone().requires_grad_()
        for phase in ("first", "second"):
            with changed_in(phase):
                y = call(y)
        with changed_in("backward"):
            y.square().sum().backward()
        return leaf.grad

    torch.testing.assert_close(
        step(lambda t: checkpoint(model, t, use_reentrant=reentrant)), step(model)
    )


def test_recomputation_of_a_forward_from_before_the_conversion():
    model, x = with_dropout(), torch.randn(2, 192, 8)

    def converts_late(model, x):
        y = checkpoint(model, x, use_reentrant=False)
        swin.convert_(model, chunk_size=100)
        return y

    torch.testing.assert_close(gradients(model, x), gradients(model, x, converts_late))


@pytest.mark.parametrize("reentrant", [False, True])
def test_one_checkpoint_around_two_calls_with_other_shifts(reentrant):
    def twice(block, x):
        for block.shift_size in (1, 2):
            x = block(x)
        return x

    (model, stock), x = pair(FixedBlock().double()), torch.randn(2, 192, 8, dtype=torch.float64)
    torch.testing.assert_close(
        gradients(model, x, lambda *args: checkpoint(twice, *args, use_reentrant=reentrant)),
        gradients(stock, x, twice),
    )


class Unshifts(FixedBlock):
    """As transformers' blocks do."""

    def forward(self, x):
        if min(self.input_resolution) <= self.window_size:
            self.shift_size = 0
        return self.run(x, *self.input_resolution, self.attn_mask if self.shift_size else None)


def test_block_that_unshifts_itself_once():
    (model, stock), x = pair(Unshifts(resolution=(4, 16))), torch.randn(4, 64, 8)
    torch.testing.assert_close(
        gradients(model, x, lambda *args: checkpoint(*args, use_reentrant=False)),
        gradients(stock, x),
    )
    assert model.shift_size == 0
    assert is_chunked(model, x)


@contextlib.contextmanager
def loader():
    """Yield the list of all that another thread draws, from every global generator."""
    drawn, done = [], threading.Event()

    def draw():
        while not done.wait(0.0005):
            drawn.append((torch.rand(()).item(), random.random(), np.random.rand()))

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        yield drawn
    finally:
        done.set()
        thread.join()


def test_checks_and_backward_leave_another_threads_draws_alone():
    stock, x = FixedBlock(), torch.randn(4, 192, 8)
    states = torch.get_rng_state(), random.getstate(), np.random.get_state()
    with loader() as drawn:
        model, _ = pair(stock)
        model(x).sum().backward()
        for function in (stock.attn.proj, lambda windows: stock.attn.proj(windows)):
            mixer = nn.Sequential(stock.attn.proj)
            mixer.forward = lambda windows, _, function=function: function(windows)
            owner = mixer if function is stock.attn.proj else mixer.forward
            swin.map_windows_(x.view(4, 12, 16, 8).clone(), 4, 2, owner).sum().backward()
    torch.set_rng_state(states[0])
    random.setstate(states[1])
    np.random.set_state(states[2])
    assert len(drawn) > 5
    assert drawn == [(torch.rand(()).item(), random.random(), np.random.rand()) for _ in drawn]


def test_dropout_is_repeated_while_another_thread_draws():
    (model, _), x = pair(with_dropout(), chunk_size=20), torch.randn(4, 192, 8)
    with loader() as drawn:
        y = model(x)
        (bias_grad,) = torch.autograd.grad(y.sum(), model.mlp[2].bias)
    with torch.no_grad():
        model.mlp[2].weight.zero_()
        model.mlp[2].bias.zero_()
        kept = (y - model(x)).abs() > 0
    torch.testing.assert_close(bias_grad, kept.sum((0, 1)) / 0.7)
    assert len(set(drawn)) == len(drawn)


class DrawsFromNumpy(nn.Module):
    def forward(self, x):
        return x * (np.random.rand() > 1e-9)


def test_layer_that_would_draw_is_refused_before_it_does():
    block, state = FixedBlock(), np.random.get_state()[2]
    block.mlp.append(DrawsFromNumpy())
    with pytest.raises(ValueError, match="random numbers"):
        swin.convert_(block)
    assert np.random.get_state()[2] == state


class Reads(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += op in (
            torch.ops.aten._local_scalar_dense.default,
            torch.ops.aten.equal.default,
        )
        return op(*args, **(kwargs or {}))


@pytest.mark.parametrize("is_capturing", [False, True])
def test_values_that_the_host_reads_in_a_step(is_capturing, monkeypatch):
    (model, _), x = pair(nn.Sequential(*(FixedBlock() for _ in range(4)))), torch.randn(2, 192, 8)
    gradients(model, x)
    monkeypatch.setattr(torch.cpu, "is_current_stream_capturing", lambda: is_capturing, False)
    with Reads() as reads:
        gradients(model, x)
    assert reads.count == (0 if is_capturing else 1)


def replica(module):
    """What DataParallel makes for each GPU."""
    twin = module._replicate_for_data_parallel()
    for name, parameter in module.named_parameters(recurse=False):
        setattr(twin, name, parameter * 1)
    for name, child in module.named_children():
        setattr(twin, name, replica(child))
    return twin


def test_replica_without_parameters():
    (model, stock), x = pair(FixedBlock().double()), torch.randn(8, 192, 8, dtype=torch.float64)
    assert list(replica(model).parameters()) == []
    torch.testing.assert_close(gradients(model, x, lambda m, t: replica(m)(t)), gradients(stock, x))
    peaks = [peak_bytes(lambda m=m: replica(m)(x).sum().backward()) for m in (model, stock)]
    assert peaks[0] < peaks[1] / 3


CAPTURES = {
    "export": lambda model, x: torch.export.export(model, (x,)).module(),
    "strict export": lambda model, x: torch.export.export(model, (x,), strict=True).module(),
}


@pytest.mark.parametrize("route", CAPTURES)
def test_captured_stock_code_says_so_once_unless_it_was_asked_for(route):
    model, stock = pair(nn.Sequential(FixedBlock(), FixedBlock()).eval())
    x = torch.randn(2, 192, 8)
    with pytest.warns(UserWarning, match="holds the stock code") as caught:
        program = CAPTURES[route](model, x)
    assert sum("stock code" in str(warning.message) for warning in caught) == 1
    assert "torch_roll_inplace" not in program.code
    torch.testing.assert_close(program(x), stock(x))
    CAPTURES[route](pair(stock, chunk_when_captured=False)[0], x)


class Fickle(nn.Module):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def forward(self, x):
        return self.act(x)


LAYERS = {
    "accepted": lambda x: x,
    "draws": lambda x: x * random.random(),
    "mixes tokens": lambda x: x - x.mean(),
    "fails alone": lambda x: x.view(2, 192, 8),
}


@pytest.mark.parametrize("layer", LAYERS)
def test_callers_tensors_are_freed_without_the_collector(layer):
    warnings.filterwarnings("ignore", "A converted")

    def convert():
        own = torch.zeros(1)
        return pair()[0], weakref.ref(own)

    def step(model):
        x = torch.randn(2, 192, 8, requires_grad=True)
        y = model(x)
        y.sum().backward()
        return weakref.ref(x), weakref.ref(y)

    gc.disable()
    try:
        model, own = convert()
        model.mlp.append(Fickle(LAYERS[layer]))
        references = [own, *step(model), *step(model)]
        assert [reference() is None for reference in references] == [True] * 5
    finally:
        gc.enable()
    assert is_chunked(model, torch.randn(2, 192, 8)) == (layer == "accepted")
