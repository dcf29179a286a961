"""No fx pass loses a roll without saying so."""

import pytest
import torch
from helpers import need_library, need_torchscript, refused
from programs import Function, Halves, Method, assert_same_steps, twin_of
from torch import nn

import torch_roll_inplace as tri


class BufferTracer(torch.fx.Tracer):
    # Otherwise fx runs in-place ops on buffers, built-in ones too, instead of recording them.
    proxy_buffer_attributes = True


@pytest.mark.parametrize("program", [Method, Function, Halves])
def test_fx_with_buffers(program):
    module = program()
    assert_same_steps(torch.fx.GraphModule(module, BufferTracer().trace(module)), twin_of(program))


def test_fx_symbolic_trace():
    def function(x, shifts):
        x.roll_(1, 0)
        tri.roll_(x[1:], x.shape[1] // 2, 1)
        return tri.roll_each_(x, shifts, 1)

    x, shifts = torch.randn(3, 4), torch.tensor([0, 1, 2])
    expected = x.roll(1, 0)
    expected[1:] = expected[1:].roll(2, 1)
    expected = torch.stack([row.roll(i) for i, row in enumerate(expected)])
    assert torch.equal(torch.fx.symbolic_trace(function)(x, shifts), expected)


# Each is a statement whose result is ignored, with what it does to a (1, 2, 4, 4) tensor.
ROLLS = {
    "method": (lambda y: y.roll_(1, 2), lambda y: y.roll(1, 2)),
    "keywords": (lambda y: y.roll_(shift=1, axis=2), lambda y: y.roll(1, 2)),
    "flat": (lambda y: tri.roll_(y, 3), lambda y: y.roll(3)),
    "fftshift_": (tri.fftshift_, torch.fft.fftshift),
    "ifftshift_": (lambda y: tri.ifftshift_(y, 3), lambda y: torch.fft.ifftshift(y, 3)),
    "roll_each_": (lambda y: tri.roll_each_(y, torch.tensor(1), 2), lambda y: y.roll(1, 2)),
}
VIEWS = {
    "slice": lambda y: y[:, :, 1:],
    "attribute": lambda y: y.mT,
    "method": lambda y: y.transpose(1, 2),
    "function": lambda y: torch.narrow(y, 2, 1, 3),
    "chunk": lambda y: y.chunk(2, 1)[0],
}


class Between(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.first, self.last, self.step = nn.Conv2d(2, 2, 1), nn.Conv2d(2, 2, 1), step

    def forward(self, x):
        y = self.first(x)
        self.step(y)
        return self.last(y)


def expected_of(model, rolled, x, view=lambda y: y):
    y = model.first(x)
    view(y).copy_(rolled(view(y)))
    return model.last(y)


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("view", [lambda y: y, *VIEWS.values()], ids=["whole", *VIEWS])
@torch.no_grad()
def test_removing_dead_code_keeps_a_roll(name, view):
    ours, rolled = ROLLS[name]
    model, x = Between(lambda y: ours(view(y))), torch.randn(1, 2, 4, 4)
    traced = torch.fx.symbolic_trace(model)
    traced.graph.eliminate_dead_code()
    traced.recompile()
    assert torch.equal(traced(x), expected_of(model, rolled, x, view))


@pytest.mark.parametrize("name", ROLLS)
def test_graph_can_be_scripted(name):
    need_torchscript()
    model, x = Between(ROLLS[name][0]), torch.randn(1, 2, 4, 4)
    scripted = torch.jit.script(torch.fx.symbolic_trace(model))
    assert torch.equal(scripted(x), expected_of(model, ROLLS[name][1], x))


@pytest.mark.parametrize("kind", ["buffer", "attribute"])
def test_state_that_the_tracer_would_roll_only_once_is_refused(kind):
    model, state = Between(lambda y: state[1:].roll_(1)), torch.arange(4)
    model.register_buffer("state", state) if kind == "buffer" else setattr(model, "state", state)
    with refused(state, RuntimeError, "proxy_buffer_attributes"):
        torch.fx.symbolic_trace(model)
    constant = torch.fx.symbolic_trace(lambda x: x + torch.arange(3).roll_(1))
    assert constant(0).tolist() == [2, 0, 1]


def quantized(model, x):
    quantize_fx = need_library("torch.ao.quantization.quantize_fx")
    mapping = torch.ao.quantization.get_default_qconfig_mapping("qnnpack")
    prepared = quantize_fx.prepare_fx(model.eval(), mapping, (x,))
    prepared(x)
    return quantize_fx.convert_fx(prepared)


@pytest.mark.slow
@pytest.mark.parametrize("name", ROLLS)
@torch.no_grad()
def test_quantization_keeps_a_roll(name):
    model, x = Between(ROLLS[name][0]), torch.randn(1, 2, 4, 4)
    expected = expected_of(model, ROLLS[name][1], x)
    assert (expected - model.last(model.first(x))).abs().max() > 0.2
    torch.testing.assert_close(quantized(model, x)(x), expected, rtol=0, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
@torch.no_grad()
def test_quantization_refuses_only_a_roll_that_it_would_lose(view):
    class UsesTheView(Between):
        def forward(self, x):
            y = self.first(x)
            z = view(y)
            z.roll_(1, 2)
            return z.roll_(1, 3) * y.size(0)

    class ReadsAnOlderView(Between):
        def forward(self, x):
            y = self.first(x)
            z = view(y)[:]
            y.roll_(1, 2)
            return z

    x = torch.randn(1, 2, 4, 4)
    for model in (Between(lambda y: view(y).roll_(1, 2)), ReadsAnOlderView(None)):
        with pytest.raises(RuntimeError, match=r"Use torch\.roll"):
            quantized(model, x)
    model = UsesTheView(None)
    expected = view(model.first(x)).roll((1, 1), (2, 3))
    torch.testing.assert_close(quantized(model, x)(x), expected, rtol=0, atol=0.03)
