import collections
import contextlib

import pytest
import torch
import torch.nn.functional as F
from helpers import allocations, peak_bytes, refused, slow
from hypothesis import given, settings
from hypothesis import strategies as st
from window_sequences import SPELLINGS, run, window_by_window

from torch_roll_inplace.swin import map_windows_


def attend(windows, mask):
    return F.scaled_dot_product_attention(windows, windows, windows.sin() + 1, mask)


@settings(max_examples=150)
@given(data=st.data())
def test_equals_a_loop_over_windows(device, data):
    sizes = data.draw(st.lists(st.integers(1, 9), min_size=1, max_size=3))
    windows = [data.draw(st.integers(2, 5)) for _ in sizes]
    shifts = [data.draw(st.integers(0, window - 1)) for window in windows]
    chunk_size, shift_short_dims = (
        data.draw(st.none() | st.integers(1, 300)),
        data.draw(st.booleans()),
    )
    options = {"chunk_size": chunk_size, "shift_short_dims": shift_short_dims}
    shape = (data.draw(st.integers(1, 3)), *sizes, 3)
    x = torch.randn(shape, dtype=torch.float64, device=device, requires_grad=True)
    expected = window_by_window(x, windows, shifts, attend, shift_short_dims)

    with torch.no_grad():
        buffer = x.clone()
        assert map_windows_(buffer, windows, shifts, attend, **options) is buffer
    torch.testing.assert_close(buffer, expected)

    actual = map_windows_(x.clone(), windows, shifts, attend, **options)
    torch.testing.assert_close(actual, expected)
    grad = torch.randn_like(x)
    torch.testing.assert_close(*(torch.autograd.grad(y, x, grad) for y in (actual, expected)))


@torch.no_grad()
def test_chunks_are_bounded_within_one_image():
    x, seen = torch.randn(1, 61, 200, 32), []

    def function(windows, mask):
        seen.append(windows.shape[0] * windows.shape[1])
        return windows + 1

    expected = x + 1
    with allocations() as sizes:
        map_windows_(x, 4, 2, function, chunk_size=320)
    assert torch.equal(x, expected)
    assert max(seen) <= 320
    assert sum(seen) == 64 * 200
    assert max(sizes) <= 320 * 32 * 4


def test_backward_repeats_random_draws_and_reaches_captured_parameters(device):
    x = torch.ones(2, 8, 8, 4, device=device, requires_grad=True)
    scale = torch.ones((), device=device, requires_grad=True)
    y = map_windows_(x.clone(), 4, 1, lambda w, _: F.dropout(w, 0.5) * scale, chunk_size=16)
    y.sum().backward()
    assert 0 < y.count_nonzero() < y.numel()
    assert torch.equal(x.grad, y)
    assert scale.grad == y.sum()


@pytest.mark.parametrize(
    ("window", "shift", "options", "error", "match"),
    [
        ((4, 4, 4), 0, {}, ValueError, "2 spatial dims"),
        (4, 4, {}, ValueError, "shift_size < window_size"),
        (0, 0, {}, ValueError, "shift_size < window_size"),
        (4.0, 0, {}, TypeError, "window_size"),
        (4, 2, {"chunk_size": 0}, ValueError, "chunk_size"),
    ],
)
def test_bad_arguments(window, shift, options, error, match):
    x = torch.randn(1, 8, 8, 2)
    with refused(x, error, match):
        map_windows_(x, window, shift, attend, **options)


@pytest.mark.parametrize("grad_mode", [False, True])
def test_function_that_changes_the_shape(grad_mode):
    x = torch.randn(1, 8, 8, 2)
    original = x.clone()
    with torch.set_grad_enabled(grad_mode), pytest.raises(ValueError, match="keep the windows"):
        map_windows_(x, 4, 2, lambda windows, _: windows[..., :1])
    assert torch.equal(x, original)


class Mixer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.linear, self.dropout = torch.nn.Linear(3, 3), torch.nn.Dropout(0.5)

    def attend(self, windows, mask):
        return attend(self.dropout(self.linear(windows)), mask)

    forward = attend


@pytest.mark.parametrize("spelling", SPELLINGS.values(), ids=SPELLINGS)
def test_backward_sees_a_module_as_forward_did(spelling):
    x = torch.randn(2, 8, 9, 3, requires_grad=True)
    module = Mixer()
    weight = module.linear.weight

    def gradients(change):
        torch.manual_seed(1)
        y = map_windows_(x.clone(), 4, 2, spelling(module), chunk_size=32)
        change()
        return torch.autograd.grad(y.square().sum(), (x, weight))

    expected = gradients(lambda: None)
    changed = gradients(lambda: setattr(module.eval(), "linear", torch.nn.Linear(3, 3)))
    torch.testing.assert_close(changed, expected)


def test_weight_that_is_changed_in_place_is_caught_where_plain_code_catches_it():
    def change_then_differentiate(x):
        y = map_windows_(x, 4, 2, lambda *args: module(*args), chunk_size=32)
        expected = torch.autograd.grad(y.sum(), module.linear.bias, retain_graph=True)
        module.linear.weight.detach().mul_(1.01)
        torch.testing.assert_close(torch.autograd.grad(y.sum(), inputs)[:1], expected)

    module, x = Mixer().eval(), torch.randn(2, 8, 9, 3)
    inputs = [module.linear.bias]
    change_then_differentiate(x.clone())
    inputs.append(x.requires_grad_())  # Its gradient needs the weight.
    with pytest.raises(RuntimeError, match="has changed since"):
        change_then_differentiate(x.clone())


def test_lambdas_made_in_a_loop_each_keep_their_layer():
    layers, x = [Mixer().eval() for _ in range(3)], torch.randn(2, 64, 64, 3, requires_grad=True)
    y = expected = x.clone()
    for layer in layers:
        expected = map_windows_(expected.clone(), 4, 2, layer)
    for layer in layers:
        y = map_windows_(y, 4, 2, lambda w, m: layer(w, m) * y.size(0) / 2)  # noqa: B023
    torch.testing.assert_close(*(torch.autograd.grad(t.sum(), x) for t in (y, expected)))


@pytest.mark.parametrize("backend", slow("eager", "aot_eager", "inductor"))
@pytest.mark.parametrize("grad_mode", [False, True])
@pytest.mark.parametrize("is_module", [False, True])
def test_compiled(backend, grad_mode, is_module):
    function = Mixer().eval() if is_module else attend

    def block(x):
        return map_windows_(x * 2, 4, 2, function, chunk_size=100).sin()

    def step(block):
        with torch.set_grad_enabled(grad_mode):
            y = block(x)
        return y, grad_mode and torch.autograd.grad(y.square().sum(), x)

    torch.compiler.reset()
    compiled = torch.compile(block, backend=backend, fullgraph=True)
    for shape in [(2, 9, 8), (3, 6, 8)][: 1 if backend == "inductor" else 2]:
        x = torch.randn(*shape, 3, requires_grad=True)
        with pytest.warns(match="saves no memory") if grad_mode else contextlib.nullcontext():
            torch.testing.assert_close(step(compiled), step(block), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("grad_mode", [False, True])
def test_compiled_saving(grad_mode):
    def peak(chunk_size):
        function = torch.compiler.disable(map_windows_) if grad_mode else map_windows_
        block = torch.compile(
            lambda x: function(x * 2, 8, 4, attend, chunk_size=chunk_size), backend="aot_eager"
        )
        step = (lambda: block(x).sum().backward()) if grad_mode else lambda: block(x)
        with torch.set_grad_enabled(grad_mode):
            step()
            return peak_bytes(step)

    x = torch.randn(4, 16, 16, 4, requires_grad=True)
    assert peak(256) < 0.6 * peak(1024)


@pytest.mark.parametrize("is_module", [False, True])
def test_hook_that_rounds_what_is_saved_hides_no_change(is_module):
    module, x = Mixer().eval(), torch.randn(2, 8, 9, 3, requires_grad=True)
    function = module if is_module else lambda *args: module(*args)
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.half, torch.Tensor.float):
        y = map_windows_(x.clone(), 4, 2, function, chunk_size=32).sum()
    exact = torch.autograd.grad(map_windows_(x.clone(), 4, 2, function).sum(), x)
    torch.testing.assert_close(torch.autograd.grad(y, x, None, True), exact, rtol=0, atol=1e-2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.nn.Dropout, "forward", lambda self, t: -t)
        with pytest.raises(RuntimeError, match="has changed since"):
            y.backward()


class Passes(torch.nn.Module):
    """One layer leaves a value for the next, in a container that both hold."""

    def __init__(self, shared, then=None):
        super().__init__()
        self.shared, self.then = shared, then

    def forward(self, windows, mask):
        if self.then is None:
            return windows * self.shared.pop(0) if self.shared else windows
        if isinstance(self.shared, list):
            self.shared.append(windows)
        else:
            self.shared[0] = windows
        return self.then(windows.sin(), mask)


@pytest.mark.parametrize("kind", [dict, collections.OrderedDict, list])
def test_layers_that_share_an_empty_container(kind):
    shared, x = kind(), torch.randn(2, 8, 8, 3, requires_grad=True)
    y = map_windows_(x.clone(), 4, 2, Passes(shared, Passes(shared)), chunk_size=32)
    torch.testing.assert_close(y, x * x.sin())
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], x.sin() + x * x.cos())


@pytest.mark.parametrize("seed", range(20))
def test_generated_modules_that_keep_state(seed):
    assert run(seed) > 0


class Router(Mixer):
    loss = 0

    def attend(self, windows, mask):
        y = self.linear(windows)
        self.loss = self.loss + y.square().sum()
        return y


def test_stored_loss_reaches_the_user_with_its_gradient():
    module, x = Router(), torch.randn(2, 8, 8, 3, requires_grad=True)
    y, expected = map_windows_(x.clone(), 4, 2, module.attend, chunk_size=32), module.linear(x)
    loss, inputs = module.loss, (x, module.linear.weight)
    torch.testing.assert_close(
        torch.autograd.grad(y.sum() + loss, inputs),
        torch.autograd.grad(expected.sum() + expected.square().sum(), inputs),
        rtol=1e-4,
        atol=1e-4,
    )
    assert module.loss is loss


def test_large_weight_that_is_changed_in_place_is_caught():
    module = Mixer().eval()
    module.linear = torch.nn.Linear(128, 128)
    y = map_windows_(torch.randn(1, 8, 8, 128), 4, 2, module, chunk_size=32)
    module.linear.weight.detach().mul_(1 + 1e-7)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_container_that_a_module_shares_with_a_closure():
    shared, x = {}, torch.randn(2, 8, 8, 3, requires_grad=True)
    module = Passes(shared, lambda windows, _: windows * shared[0])
    y = map_windows_(x.clone(), 4, 2, module, chunk_size=32)
    torch.testing.assert_close(y, x * x.sin())
    torch.testing.assert_close(torch.autograd.grad(y.sum(), x)[0], x.sin() + x * x.cos())


@pytest.mark.parametrize("shape", [(2, 3136, 8), (2, 16, 8, 4), (1, 8, 8, 4), (3, 8, 2)], ids=str)
@pytest.mark.parametrize("grad_mode", [False, True])
@pytest.mark.parametrize("factor", [1, 2])
def test_function_that_works_in_place_or_returns_its_input(shape, grad_mode, factor):
    x = torch.randn(shape, requires_grad=True)
    with torch.set_grad_enabled(grad_mode):
        y = map_windows_(x.clone(), 8, 4, lambda w, _: w if factor == 1 else w.mul_(factor))
    assert torch.equal(y, x * factor)
    assert not grad_mode or torch.autograd.grad(y.sum(), x)[0].eq(factor).all()


@pytest.mark.parametrize("grad_mode", [False, True])
@pytest.mark.parametrize("shift", [0, 2])
def test_expanded_input(grad_mode, shift):
    x = torch.randn(1, 8, 8, 2).expand(3, -1, -1, -1)
    with torch.set_grad_enabled(grad_mode), refused(x, RuntimeError, "single memory location"):
        map_windows_(x, 4, shift, lambda windows, _: windows * 2, chunk_size=64)


@pytest.mark.parametrize("grad_mode", [False, True])
def test_function_that_returns_a_tuple(grad_mode):
    x, attention = torch.randn(1, 8, 8, 2), torch.nn.MultiheadAttention(2, 1, batch_first=True)
    with torch.set_grad_enabled(grad_mode), pytest.raises(TypeError, match="returned a tuple"):
        map_windows_(y := x.clone(), 4, 2, lambda w, _: attention(w, w, w))
    assert torch.equal(x, y)


def parametrized():
    return torch.nn.utils.parametrizations.weight_norm(torch.nn.Linear(3, 3))


@pytest.mark.parametrize(
    ("make", "context"),
    [
        (lambda: torch.nn.LazyLinear(3), contextlib.nullcontext),
        (parametrized, torch.nn.utils.parametrize.cached),
        (parametrized, contextlib.nullcontext),
    ],
    ids=["lazy", "cached", "parametrized"],
)
def test_layers_that_set_themselves_up(make, context):
    def two_steps(mapping):
        torch.manual_seed(1)
        layer, grads = make(), []
        for _ in range(2):
            with context():
                y = mapping(x.clone(), lambda windows, _: layer(windows).sin())
            grads += torch.autograd.grad(y.sum(), [x, *layer.parameters()])
        return grads

    x = torch.randn(2, 8, 8, 3, requires_grad=True)
    actual = two_steps(lambda t, function: map_windows_(t, 4, 2, function, chunk_size=32))
    torch.testing.assert_close(actual, two_steps(lambda t, function: function(t, None)))


@pytest.mark.filterwarnings("error")
def test_meta_tensors():
    module, x = Mixer().to("meta"), torch.empty(2, 80, 80, 3, device="meta", requires_grad=True)
    map_windows_(x.clone(), 4, 2, module).sum().backward()
    assert (x.grad.shape, module.linear.weight.grad.shape) == (x.shape, (3, 3))


def test_torch_func_gets_plain_code():
    x = torch.randn(2, 8, 8, 3)
    with pytest.warns(match="torch.func"):
        grad = torch.func.grad(lambda t: map_windows_(t * 1, 4, 2, lambda w, _: w.sin()).sum())(x)
    torch.testing.assert_close(grad, x.cos())


@pytest.mark.slow
@pytest.mark.filterwarnings("error:map_windows_ (?!saves no memory under torch.compile)")
@pytest.mark.parametrize("grad_mode", [False, True])
def test_compiled_function_that_breaks_the_graph_runs_eagerly(grad_mode):
    def function(windows, mask):
        torch._dynamo.graph_break()
        assert len(windows) <= 2
        return windows.sin()

    torch.compiler.reset()
    x = torch.randn(2, 8, 8, 3)
    step = torch.compile(
        lambda t: map_windows_(t * 2, 4, 2, function, chunk_size=32), backend="eager"
    )
    with torch.set_grad_enabled(grad_mode):
        torch.testing.assert_close(step(x), (2 * x).sin())
