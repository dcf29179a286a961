import numpy as np
import pytest
import torch
from helpers import allocated_by, allocations, need_inductor, slow
from programs import assert_same_steps, every_program, twin_of
from torch._dynamo.testing import CompileCounterWithBackend
from torch.utils.checkpoint import checkpoint

import torch_roll_inplace as tri

both_spellings = pytest.mark.parametrize(
    "roll", [lambda x, *args: x.roll_(*args), tri.roll_], ids=["method", "function"]
)


@pytest.fixture(autouse=True)
def _forget_compiled_code():
    torch.compiler.reset()


@pytest.mark.slow
@every_program
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_programs_compile_once_for_all_sizes(program, mode):
    # The modes differ before code generation, which is slow, so one of them skips it.
    counter = CompileCounterWithBackend("aot_eager" if mode is torch.no_grad else "inductor")
    module = torch.compile(program(), backend=counter, fullgraph=True, dynamic=True)
    twin = twin_of(program)
    with mode():
        assert_same_steps(module, twin, batches=(9, 8, 11), gradients=mode is torch.enable_grad)
    assert counter.frame_count == 1


@both_spellings
def test_changing_shift_does_not_recompile(roll):
    counter = CompileCounterWithBackend("aot_eager")
    step = torch.compile(
        lambda x, shift: roll(x * 2, shift, 0), backend=counter, fullgraph=True, dynamic=True
    )
    for size, shift in [(5, 2), (9, 3), (6, -4), (7, 100), (4, 0), (4, 1)]:
        x = torch.randn(size, 3, requires_grad=True)
        y = step(x, shift)
        assert torch.equal(y, (x * 2).roll(shift, 0))
        assert torch.equal(torch.autograd.grad(y, x, y)[0], 4 * x)
    assert counter.frame_count == 1


@both_spellings
@pytest.mark.parametrize("shift", [np.int64(2), torch.tensor(2)], ids=["numpy", "tensor"])
def test_shift_that_is_not_a_python_int(roll, shift):
    step = torch.compile(lambda x: roll(x * 2, shift, 0), backend="aot_eager", fullgraph=True)
    assert step(torch.arange(3)).tolist() == [2, 4, 0]


@both_spellings
def test_gradient_through_a_rolled_input(roll):
    @torch.compile(fullgraph=True, backend="aot_eager")
    def step(y):
        roll(y, 1, 0)
        return y, y.sin()

    x, weights = torch.randn(5, requires_grad=True), torch.randn(5)
    y = x * 2
    same, sine = step(y)
    assert same is y
    loss = (sine + y) @ weights
    rolled = (x * 2).roll(1)
    expected = (rolled.sin() + rolled) @ weights
    torch.testing.assert_close(torch.autograd.grad(loss, x), torch.autograd.grad(expected, x))


@pytest.mark.slow
@both_spellings
@pytest.mark.parametrize("compiled", [False, True])
def test_activation_checkpointing(roll, compiled):
    def step(x):
        return checkpoint(lambda t: roll(t.sin(), 2, 1).exp() * t, x, use_reentrant=False)

    x = torch.randn(3, 5, requires_grad=True)
    actual = (torch.compile(step, fullgraph=True) if compiled else step)(x).sum()
    expected = (x.sin().roll(2, 1).exp() * x).sum()
    torch.testing.assert_close(torch.autograd.grad(actual, x), torch.autograd.grad(expected, x))


class KVCache(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("keys", torch.randn(2, 512, 16))

    def forward(self, key, values):
        self.keys.roll_(-1, 1)
        self.keys[:, -1] = key
        tri.roll_(values, -1, 1)
        values[:, -1] = key
        return self.keys.sum(1) + values.sum(1)


@pytest.mark.parametrize("mode", [torch.no_grad, *slow(torch.inference_mode)])
@pytest.mark.parametrize("dynamic", [False, *slow(True)])
def test_kv_cache_step_allocates_no_copy(mode, dynamic):
    need_inductor()
    cache, key = KVCache(), torch.randn(2, 16)
    values = cache.keys.clone()
    expected = torch.cat([values[:, 2:], key[:, None], key[:, None]], 1)
    step = torch.compile(cache, fullgraph=True, dynamic=dynamic)
    with mode():
        step(key, values)
        with allocations() as sizes:
            step(key, values)
    assert torch.equal(cache.keys, expected)
    assert torch.equal(values, expected)
    assert 0 < sum(sizes) < values.nbytes / 8


def returns_the_cache(cache, key):
    cache.roll_(-1, -2)[..., -1, :] = key
    return cache


def returns_a_layer(cache, key):
    cache[1].roll_(-1, 1)[:, -1] = key
    return cache[1], cache[2, 1:]


def writes_by_index(cache, key):
    evicted = cache[..., 0, :] * 2
    tri.roll_each_(cache, torch.full((1,) * (cache.dim() - 1), -1), 2)
    cache[:, :, torch.arange(1) + 255] = key.unsqueeze(-2)
    return cache @ key[0].new_ones(32, 1), evicted


def decays(cache, key):
    tri.fftshift_(cache, 2).mul_(0.5)
    return key + 1


def each_layer(cache, key):
    sums = []
    for i in range(3):
        cache[i].roll_(-1, 1)
        cache[i][:, -1] = key
        sums.append(cache[i].sum(1))
        key = key + cache[i].amax(1)
    return torch.stack(sums)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step", [returns_the_cache, returns_a_layer, writes_by_index, decays, each_layer]
)
@pytest.mark.parametrize("dynamic", [False, True])
def test_other_steps_allocate_not_even_a_layer(step, dynamic):
    cache, key = torch.randn(3, 2, 256, 32), torch.randn(2, 32)
    if step is writes_by_index:
        key = torch.randn(3, 2, 32)
    assert allocated_by(step, cache, key, dynamic=dynamic) < cache[0].nbytes / 4


def halves(buffer, row):
    for view in (*buffer.chunk(2, 1), *buffer.split([100, 156]), *buffer.tensor_split(2)):
        view.roll_(1, 0)
    for view in buffer.view(2, 128, -1).unbind():
        view.roll_(1, 1)
    return row + 1


def returns_the_oldest(buffer, row):
    buffer.roll_(-1, 0)
    buffer[-1] = row
    return buffer[0].clone()


def scatters(buffer, row):
    index = torch.arange(row.size(0))[None]
    buffer.roll_(-1, 0).scatter_(0, index, row[None]).scatter_add_(0, index + 1, row[None])
    return buffer.scatter_(0, index + 2, 1.0).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize("step", [halves, returns_the_oldest, scatters])
@pytest.mark.parametrize("dynamic", [False, True])
def test_everyday_steps_allocate_only_rows(step, dynamic):
    buffer, row = torch.randn(256, 64), torch.randn(64)
    assert allocated_by(step, buffer, row, dynamic=dynamic) <= 8 * row.nbytes


INTERMEDIATES = {
    "pointwise": lambda x: (x * 2).roll_(1, 0).roll_(3, 1),
    "matmul": lambda x: (x @ x).view(8, -1, 64).roll_((1, 2), (0, 1)),
    "cat": lambda x: torch.cat([x[1:] * 2, x[:1]]).roll_(1, 1),
    "fft": lambda x: tri.fftshift_(torch.fft.ifft(torch.view_as_complex(x.view(64, -1, 2)))),
    "softmax": lambda x: x.softmax(1).t().roll_(1, 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", INTERMEDIATES)
@pytest.mark.parametrize("dynamic", [False, True])
def test_intermediate_is_not_copied(name, dynamic):
    x = torch.randn(64, 64)
    assert x.nbytes <= allocated_by(INTERMEDIATES[name], x, dynamic=dynamic) < 1.25 * x.nbytes


FIRST_CALLS = {
    "roll_": lambda x, _: x.roll_(-1, 0),
    "a view": lambda x, _: x[1:, ::2].roll_(3, 1),
    "a reshaped view": lambda x, _: x.view(-1)[5:].roll_(-1, 0),
    "fftshift_": lambda x, _: tri.fftshift_(x),
    "ifftshift_": lambda x, _: tri.ifftshift_(x, 1),
    "roll_each_": lambda x, shifts: tri.roll_each_(x, shifts, 1),
}


@pytest.mark.parametrize("name", ["roll_", *slow(*list(FIRST_CALLS)[1:])])
@pytest.mark.parametrize("dynamic", [False, *slow(True)])
def test_first_call_allocates_no_copy(name, dynamic):
    need_inductor()
    x, shifts = torch.randn(512, 1024), torch.arange(512)
    expected = FIRST_CALLS[name](x.clone(), shifts)
    step = torch.compile(FIRST_CALLS[name], fullgraph=True, dynamic=dynamic)
    with allocations() as sizes:
        actual = step(x, shifts)
    assert torch.equal(actual, expected)
    assert sum(sizes) < x.nbytes / 64


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
@torch.no_grad()
def test_values_of_a_decode_step(mode, device):
    def step(cache, key, shifts):
        cache[1].roll_(-1, 1)[:, -1] = key
        tri.fftshift_(tri.roll_each_(cache[0], shifts, 1), 2)
        return cache.sum(2)

    cache, compiled = torch.randn(2, 4, 300, 64, device=device), torch.compile(step, mode=mode)
    torch._dynamo.mark_static_address(cache)
    expected = cache.clone()
    for number in range(5):  # a graph is warmed up, recorded and replayed
        key, shifts = torch.randn(4, 64, device=device), torch.full((4, 1), number, device=device)
        expected[1] = torch.cat([expected[1, :, 1:], key[:, None]], 1)
        expected[0] = expected[0].roll((number, 32), (1, 2))
        torch.testing.assert_close(compiled(cache, key, shifts), expected.sum(2), rtol=0, atol=1e-3)
        assert torch.equal(cache, expected)
