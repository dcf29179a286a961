"""Functions given to `map_windows_` that mix windows, or that store something."""

import collections
import gc
import itertools
import random
import types
import warnings
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import Calls, need_library, need_torchscript, peak_bytes, refused, slow
from test_swin_surroundings import Reads
from torch import nn
from torch.utils.checkpoint import checkpoint
from window_sequences import SPELLINGS

from torch_roll_inplace.swin import map_windows_
from torch_roll_inplace.swin._windows import checks, mapping

every_spelling = pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
LOSSES, COUNT = [], 0


class Layer(nn.Module):
    total = 0

    def __init__(self, habit):
        super().__init__()
        self.habit, self.linear, self.norm = habit, nn.Linear(8, 8), nn.BatchNorm1d(8)
        self.register_buffer("gate", torch.zeros(2, 1, 8))
        self.register_buffer("count", torch.zeros(()))
        self.tally, self.recent = collections.defaultdict(int), collections.deque()
        self.box, self.array = types.SimpleNamespace(count=0), np.zeros(1)

    def attend(self, windows, mask):
        y = self.linear(windows).tanh()
        return y if (result := self.habit(self, y)) is None else result

    forward = attend


def mapped(x, function, chunk_size=64):
    return map_windows_(x, 4, 2, function, chunk_size=chunk_size)


def stores_and_centres(self, y):
    self.box.count += 1
    return y - y.mean(0)


MIXING = {
    "batch norm": (lambda self, y: self.norm(y.mT).mT, "batch norm"),
    "mean": (lambda self, y: y - y.mean(0), "mixes windows.*extras"),
    "faint mean": (lambda self, y: y + 1e-6 * y.mean(), "mixes windows"),
    "mean, with state": (stores_and_centres, "mixes windows"),
    "mean, with dropout": (lambda self, y: F.dropout(y, 0.5) - y.mean(0), "mixes windows"),
    "gate that starts at zero": (
        lambda self, y: y * (1 + self.gate.repeat_interleave(len(y) // 2, 0)),
        "place in the chunk.*extras",
    ),
    "stochastic depth": (
        lambda self, y: y * y.new_empty(len(y), 1, 1).bernoulli_(0.999),
        "stochastic depth.*extras",
    ),
    "layer drop": (lambda self, y: y * (torch.rand(()) < 0.9), "stochastic depth"),
    "count of windows": (lambda self, y: y / len(y), "number of windows"),
    "shared noise": (lambda self, y: y + torch.randn(8), "random number"),
}


@pytest.mark.parametrize("case", MIXING)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("chunk_size", [64, None], ids=["many chunks", "one chunk"])
@every_spelling
def test_function_that_mixes_windows_is_refused(case, mode, chunk_size, spelling):
    habit, cause = MIXING[case]
    layer, x, random_state = Layer(habit), torch.randn(2, 8, 8, 8), torch.get_rng_state()
    checks._verdicts.entries.clear()
    for _ in range(2):
        with mode(), refused(x, ValueError, cause):
            mapped(x, spelling(layer), chunk_size)
    assert (layer.norm.num_batches_tracked, layer.box.count) == (0, 0)
    assert not layer.norm.running_mean.any()
    assert torch.equal(torch.get_rng_state(), random_state)


@pytest.mark.parametrize("case", MIXING)
@pytest.mark.parametrize("route", ["trace", *slow("export", "compile")])
@torch.no_grad()
def test_function_that_mixes_windows_is_refused_in_a_graph(case, route):
    habit, cause = MIXING[case]
    model, x = Calls(None), torch.randn(2, 8, 8, 8)
    model.layer, model.function = Layer(habit), lambda t: mapped(t * 2, model.layer)
    if route == "trace":
        need_torchscript("trace")
    capture = {
        "trace": lambda: torch.jit.trace(model, x),
        "export": lambda: torch.export.export(model, (x,)),
        "compile": lambda: torch.compile(model, backend="eager")(x),
    }[route]
    torch.compiler.reset()
    with pytest.raises(Exception, match=cause):
        capture()


def compiled_map(function, chunk_size):
    torch.compiler.reset()
    return torch.compile(
        lambda t: mapped(t * 1, function, chunk_size), backend="eager", fullgraph=True
    )


# An image has three windows. Each chunk then has one, one or two, or three.
@pytest.mark.slow
@pytest.mark.parametrize("chunk_size", [1, 32, 48])
@pytest.mark.parametrize("case", ["mean", "count of windows", "shared noise"])
@torch.no_grad()
def test_compiled_function_is_refused_whatever_the_chunks(case, chunk_size):
    habit, cause = MIXING[case]
    with pytest.raises(Exception, match=cause):
        compiled_map(Layer(habit), chunk_size)(torch.randn(2, 4, 12, 8))


def caches_a_bias(self, y):
    if "bias" not in self.tally:
        self.tally["bias"] = self.linear.weight.sum(0).exp()
    return y + self.tally["bias"]


def compares_with_the_last_chunk(self, y):
    self.tally["drift"] = y.mean() - self.tally.get("last", y).mean()
    self.tally["last"] = y


@pytest.mark.slow
@pytest.mark.filterwarnings("error:map_windows_")
@pytest.mark.parametrize("chunk_size", [1, 32, 48])
@pytest.mark.parametrize(
    "habit", [caches_a_bias, compares_with_the_last_chunk, lambda self, y: y.mul_(2)]
)
@torch.no_grad()
def test_compiled_function_gets_each_window_once(habit, chunk_size):
    def counts(self, y):
        self.count += len(y)
        return habit(self, y)

    layer, x = Layer(counts), torch.randn(2, 4, 12, 8)
    actual = compiled_map(layer, chunk_size)(x)
    assert layer.count == 6
    torch.testing.assert_close(actual, layer(x, None))


@pytest.mark.slow
def test_timms_drop_path():
    drop, x = need_library("timm.layers").DropPath(0.1).eval(), torch.randn(2, 8, 8, 8)
    assert torch.equal(mapped(x.clone(), lambda w, _: drop(w)), x)
    drop.train()
    with refused(x, ValueError, "DropPath"):
        mapped(x, lambda w, _: drop(w))


def test_batch_norm_is_refused_once_it_trains():
    layer, x = Layer(MIXING["batch norm"][0]).eval(), torch.randn(2, 8, 8, 8)
    torch.testing.assert_close(mapped(x.clone(), layer), layer(x.flatten(1, 2), None).view_as(x))
    with refused(x, ValueError, "batch norm"):
        mapped(x, layer.train())


@pytest.mark.parametrize("grad_mode", [False, True])
def test_function_that_counts_on_whole_samples_gets_all_windows(grad_mode):
    x, scales = torch.randn(3, 8, 8, 8), torch.randn(3, 1, 1)
    mapping._announced.clear()
    with torch.set_grad_enabled(grad_mode), pytest.warns(match="saves no memory.*extras"):
        y = mapped(x.clone(), lambda w, _: w * scales.repeat_interleave(len(w) // 3, 0))
    assert torch.equal(y, x * scales[..., None])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "habit",
    [
        lambda self, y: F.instance_norm(y.mT).mT,
        lambda self, y: F.dropout1d(y, 0.5),
        lambda self, y: y + torch.randn_like(y),
        lambda self, y: F.scaled_dot_product_attention(y, y, y, dropout_p=0.5),
        lambda self, y: F.rrelu(y, training=True),
    ],
)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_function_that_keeps_to_its_window_is_accepted(habit, mode):
    checks._verdicts.entries.clear()
    with mode():
        assert mapped(torch.randn(2, 8, 8, 8), Layer(habit)).isfinite().all()


def test_later_calls_read_no_value():
    layer = Layer(adds_to_a_namespace)
    for step, shape in enumerate([(2, 8, 8), (2, 8, 8), (2, 8, 8), (5, 12, 9)]):
        scale = torch.randn(8)
        with pytest.MonkeyPatch.context() as patch, torch.no_grad(), Reads() as reads:
            if step > 0:
                patch.setattr(checks, "compare_calls", None)
            mapped(torch.randn(*shape, 8), lambda w, m, scale=scale: layer(w, m) * scale)
        assert reads.count == 0


def adds_to_a_namespace(self, y):
    self.box.count += len(y)


def adds_to_a_defaultdict(self, y):
    self.tally["windows"] += len(y)


def adds_to_a_class(self, y):
    type(self).total += len(y)


def adds_to_a_global(self, y):
    global COUNT
    COUNT += len(y)


def adds_through_data(self, y):
    self.count.data += len(y)


def replaces_data(self, y):
    self.count.data = self.count.data + len(y)


def adds_to_an_array(self, y):
    self.array += len(y)


# Each counts windows, and says where to read the count.
COUNTERS = {
    "namespace": (adds_to_a_namespace, lambda self: self.box.count),
    "defaultdict": (adds_to_a_defaultdict, lambda self: self.tally["windows"]),
    "deque": (lambda self, y: self.recent.append(len(y)), lambda self: sum(self.recent)),
    "class": (adds_to_a_class, lambda self: Layer.total),
    "global": (adds_to_a_global, lambda self: COUNT),
    "global list": (lambda self, y: LOSSES.append(len(y)), lambda self: sum(LOSSES)),
    "buffer": (lambda self, y: y + 0 * self.count.add_(len(y)), lambda self: int(self.count)),
    ".data": (adds_through_data, lambda self: int(self.count)),
    "new .data": (replaces_data, lambda self: int(self.count)),
    "array": (adds_to_an_array, lambda self: int(self.array[0])),
}


@pytest.mark.parametrize("counter", COUNTERS)
@every_spelling
def test_each_window_is_counted_once_with_one_warning(counter, spelling):
    (habit, read), x = COUNTERS[counter], torch.randn(2, 8, 8, 8, requires_grad=True)
    layer = Layer(habit)
    start, expected = read(layer), torch.autograd.grad(layer.linear(x).tanh().sum(), x)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for step in (1, 2):
            grads = torch.autograd.grad(mapped(x.clone(), spelling(layer)).sum(), x)
            torch.testing.assert_close(grads, expected)
            assert read(layer) - start == 8 * step
    assert ["stores something" in str(warning.message) for warning in caught] == [True]


def test_hook_that_counts():
    layer, seen = Layer(lambda self, y: y), []
    layer.linear.register_forward_hook(lambda module, args, y: seen.append(len(y)))
    mapped(torch.randn(2, 8, 8, 8), layer).sum().backward()
    assert sum(seen) == 8


@pytest.mark.parametrize("source", ["iterator", "random", "numpy"])
def test_state_that_cannot_be_watched_gets_one_call(source):
    counter, x = itertools.count(1), torch.ones(2, 8, 8, 8, requires_grad=True)
    function = {
        "iterator": lambda w, _: w * next(counter),
        "random": lambda w, _: w * random.random(),
        "numpy": lambda w, _: w * np.random.rand(),
    }[source]
    with pytest.warns(match="saves no memory"):
        y = mapped(x.clone(), function)
    assert len(y.unique()) == 1
    assert torch.equal(torch.autograd.grad(y.sum(), x)[0], y)


@every_spelling
def test_statistic_keeps_no_earlier_step_alive(spelling):
    layer, marks = Layer(lambda self, y: setattr(self, "stat", y.square().mean())), []
    for _ in range(4):
        x = torch.randn(2, 8, 8, 8, requires_grad=True)
        marks.append(weakref.ref(x))
        mapped(x.clone(), spelling(layer)).sum().backward()
    gc.collect()
    assert [mark() is None for mark in marks] == [True, True, True, False]


@every_spelling
def test_outputs_that_are_stored_outside_the_function_keep_no_earlier_step_alive(spelling):
    layer, marks = Layer(lambda self, y: y), []
    for _ in range(4):
        x = torch.randn(2, 8, 8, 8, requires_grad=True)
        marks.append(weakref.ref(x))
        layer.last = mapped(x.clone(), spelling(layer))
    assert [mark() is None for mark in marks] == [True, True, True, False]


@every_spelling
@pytest.mark.parametrize("in_checkpoint", [False, True])
def test_auxiliary_losses(spelling, in_checkpoint):
    layer = Layer(lambda self, y: self.recent.append(y.square().sum()))
    x = torch.randn(2, 8, 8, 8, requires_grad=True)
    y = layer.linear(x).tanh()
    expected = (y.sum() + y.square().sum(), torch.autograd.grad(y.sum() + y.square().sum(), x))

    def loss_of(x):
        layer.recent.clear()
        return mapped(x.clone(), spelling(layer)).sum() + sum(layer.recent)

    for _ in range(2):
        loss = checkpoint(loss_of, x, use_reentrant=False) if in_checkpoint else loss_of(x)
        torch.testing.assert_close((loss, torch.autograd.grad(loss, x)), expected)


@every_spelling
def test_rare_dropout_from_a_generator_of_its_own(spelling):
    layer = Layer(lambda self, y: y * (torch.rand(y.shape, generator=self.generator) > 0.002))
    layer.generator = torch.Generator().manual_seed(0)
    for _ in range(10):
        y = mapped(torch.randn(2, 16, 16, 8), spelling(layer))
        expected = ((1 - y * y) * (y != 0)).sum((0, 1, 2))
        torch.testing.assert_close(torch.autograd.grad(y.sum(), layer.linear.bias)[0], expected)


@pytest.mark.parametrize(
    "write",
    [
        lambda scale: scale.data.clamp_(max=1),
        lambda scale: scale.detach().clamp_(max=1) if scale > 1 else None,
        lambda scale: setattr(scale, "data", scale.data.clamp(max=1)),
    ],
)
def test_write_to_a_half_precision_parameter(write):
    def function(windows, mask):
        write(scale)
        return windows * scale

    scale = nn.Parameter(torch.tensor([3.0]).bfloat16())
    y = map_windows_(torch.ones(1, 40, 40, 1).bfloat16(), 1, 0, function, chunk_size=10)
    y.sum().backward()
    assert (scale.item(), y.unique().item(), scale.grad.item()) == (1, 1, 1600)


@pytest.mark.filterwarnings("error")
@every_spelling
def test_unrelated_layers_and_dropout_cost_no_memory(spelling):
    def peak():
        return peak_bytes(lambda: mapped(x.clone(), spelling(layer), 512).sum().backward())

    layer = Layer(lambda self, y: F.dropout(y.repeat(1, 1, 8).sin(), 0.1)[..., :8])
    x = torch.randn(8, 32, 32, 8)
    alone = peak()
    layer.others = nn.ModuleList(nn.Linear(64, 64) for _ in range(300))
    layer.trainer = types.SimpleNamespace(batches=iter(range(9)), data=[[]] * 10**6)
    assert peak() <= alone < 6 * x.nbytes
