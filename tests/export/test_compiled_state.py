"""Compiled steps that update several pieces of state, and what the Inductor pass may move."""

import copy

import pytest
import torch
from helpers import allocated_by, compiled
from torch._inductor import config
from torch.fx import traceback
from torch.fx.experimental.proxy_tensor import make_fx

import torch_roll_inplace as tri
from torch_roll_inplace._inductor import order, reinplace

pytestmark = pytest.mark.slow

OPS = torch.ops.torch_roll_inplace


def hands_on(last, queue):
    out = last * 2
    last.copy_(queue[0])
    queue.roll_(-1, 0)
    return queue.sum(0) + out


def hands_on_backwards(queue, last):
    return hands_on(last, queue)


@pytest.mark.parametrize("order", [1, -1])
def test_state_that_is_handed_on(order):
    last, queue = torch.full((2,), 100.0), torch.arange(6.0).view(3, 2)
    step = compiled()(hands_on if order == 1 else hands_on_backwards)
    assert step(*(last, queue)[::order]).tolist() == [206, 209]
    assert step(*(last, queue)[::order]).tolist() == [6, 11]
    assert (last.tolist(), queue.tolist()) == ([2, 3], [[4, 5], [0, 1], [2, 3]])


def doubles_in_place(tensor):
    tensor.mul_(2)


def graph_of(function, *inputs):
    return make_fx(function, tracing_mode="fake")(*inputs)


@pytest.mark.parametrize("op", [torch.ops.aten.mul_.Scalar, torch.ops.aten.mul_, doubles_in_place])
def test_reader_does_not_pass_another_passes_mutation(op):
    def step(queue, x):
        scaled = x + 1
        rolled = OPS._rolled(queue, [1], [0], False)
        scaled.mul_(2)
        out = queue[0] * scaled
        queue.copy_(rolled)
        return out

    inputs = [torch.arange(6.0).view(3, 2) + 1, torch.ones(2)]
    module, copies = graph_of(step, *inputs), [x.clone() for x in inputs]
    (mutation,) = (node for node in module.graph.nodes if node.name == "mul_")
    mutation.replace_all_uses_with(mutation.args[0])
    mutation.target, mutation.args = op, mutation.args[: 1 if op is doubles_in_place else 2]
    reinplace.reinplace_rolls(module.graph)
    module.recompile()
    torch.testing.assert_close((module(*inputs), inputs), (step(*copies), copies))


def test_order_that_breaks_the_rule_keeps_the_copy(monkeypatch):
    def careless(self, first, *, before):
        self._after[before] += [first] * (first is not before)
        return True

    monkeypatch.setattr(order.Order, "try_to_put", careless)
    with config.patch(force_disable_caches=True):
        step = compiled()(hands_on)
        assert step(torch.full((2,), 100.0), torch.arange(6.0).view(3, 2)).tolist() == [206, 209]


def test_emitted_nodes_keep_stream_pool_and_source(monkeypatch):
    context, seen = {"stream": 1, "mempool": 2, "mempool_device": 0}, []

    def step(cache, last, x):
        with traceback.annotate(context):
            last.copy_(cache[1, 0])
            cache.mul_(2)[1].roll_(1, 0)
            y = x.sin()
            y[0].roll_(1, 0)
            return tri.fftshift_(y.flip(0)), cache[0] + 1

    def rewrite_and_stop(graph):
        old = set(graph.nodes)
        for node in old:  # as newer torch does for the final copies
            if node.target is torch.ops.aten.copy_.default:
                node.meta |= {"custom": context, "stack_trace": "epilogue"}
        reinplace.reinplace_rolls(graph)
        seen.extend((node.target, dict(node.meta)) for node in graph.nodes if node not in old)
        raise InterruptedError

    options = {"post_grad_custom_post_pass": rewrite_and_stop, "force_disable_caches": True}
    with config.patch(options), pytest.raises(Exception, match="InterruptedError"):
        compiled()(step)(torch.randn(2, 3, 4), torch.randn(4), torch.randn(3, 4))
    assert [target for target, _ in seen].count(OPS._roll_eagerly.default) >= 3
    assert all(
        context.items() <= meta["custom"].items() and meta["stack_trace"] for _, meta in seen
    )


def stream_planes(f):
    for i in range(9):
        f[i].roll_(i + 1, 0)
    return f


STEPS = {
    "update, then roll": lambda f: stream_planes(f.mul_(0.9)).sum(),
    "roll, then update": lambda f: stream_planes(f).mul_(0.9).sum(),
    "twice": lambda f: stream_planes(stream_planes(f.mul_(0.9)).add_(1)).sum(),
    "the whole": lambda f: f.mul_(0.9).roll_(1, 1).sum(),
}


@pytest.mark.parametrize(
    ("name", "dynamic"), [*((name, False) for name in STEPS), ("update, then roll", True)]
)
def test_lattice_step_allocates_not_even_a_plane(name, dynamic):
    f = torch.rand(9, 40, 50)
    assert allocated_by(STEPS[name], f, dynamic=dynamic) < f[0].nbytes / 4


@pytest.mark.parametrize("dynamic", [False, True])
def test_lattice_step_that_returns_a_new_state_holds_one_tensor(dynamic):
    f = torch.randn(9, 40, 50)
    assert allocated_by(lambda f: stream_planes(f * 0.9), f, dynamic=dynamic) == f.nbytes


class Streaming(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = torch.nn.Conv2d(4, 4, 3, padding=1)
        self.register_buffer("frames", torch.randn(3, 2, 4, 5, 6))
        self.register_buffer("before", torch.randn(2, 4, 5, 6))
        self.register_buffer("after", torch.randn(2, 4, 5, 6))

    def forward(self, x):
        fused = self.conv(self.frames.roll_(1, 0)[0]).relu() + self.conv((x * 2).roll_(1, 2))
        outputs = fused, self.conv(self.before), self.conv(self.after.roll_(1, 3))
        self.before.roll_(1, 3)
        return outputs


@torch.no_grad()
def test_frozen_convolutions_of_rolled_buffers():
    model, x = Streaming().eval(), torch.randn(2, 4, 5, 6)
    step = compiled()(copy.deepcopy(model))
    with config.patch(freezing=True):
        for _ in range(3):
            torch.testing.assert_close(step(x), model(x))
