"""The `extras` of `map_windows_`, in the blocks that need them, beside plain code."""

import pytest
import torch
import torch.nn.functional as F
from helpers import allocations, need_torchscript, peak_bytes, refused, slow
from own_blocks import from_windows, to_windows
from torch import nn
from window_sequences import window_by_window

from torch_roll_inplace.swin import map_windows_

pytestmark = pytest.mark.filterwarnings(
    "error:map_windows_ (?!saves no memory under torch.compile)", "ignore:.*[tT]race"
)
WIDTH, WINDOW, SHIFT = 16, 4, 2


def plain(x, window, shift, function, extras=(), chunk_size=None):
    """Pad and roll everything, and call `function` once."""
    batch, height, width, _ = x.shape
    padding = (0, 0, 0, -width % window, 0, -height % window)

    def cut(t):
        t = F.pad(t.expand(batch, height, width, -1), padding)
        return to_windows(t.roll((-shift, -shift), (1, 2)), window)

    rows, columns = height + padding[5], width + padding[3]
    sides = 2 * (torch.arange(rows) < shift)[:, None] + (torch.arange(columns) < shift)
    sides = to_windows(sides.expand(batch, -1, -1)[..., None].roll((-shift,) * 2, (1, 2)), window)
    count = len(sides) // batch
    others = [
        t.flatten(1, 2).expand(batch, -1, -1).repeat_interleave(count, 0)
        if t.shape[1:3] == (1, 1)
        else cut(t)
        for t in extras
    ]
    y = from_windows(function(cut(x), sides == sides.mT, *others), window, rows, columns)
    return x.copy_(y.roll((shift, shift), (1, 2))[:, :height, :width])


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.q, self.kv = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, 2 * WIDTH)
        self.mlp = nn.Sequential(
            nn.Linear(WIDTH, 4 * WIDTH), nn.GELU(), nn.Linear(4 * WIDTH, WIDTH)
        )
        self.bias_by_latitude = nn.Parameter(torch.randn(16, WINDOW**2, WINDOW**2))

    def attend(self, windows, mask, source=None):
        key, value = self.kv(windows if source is None else source).chunk(2, -1)
        return self.mlp(F.scaled_dot_product_attention(self.q(windows), key, value, mask))

    def conditioned(self, windows, mask, condition):
        scale, shift = condition.chunk(2, -1)
        return self.attend(F.layer_norm(windows, [WIDTH]) * (1 + scale) + shift, mask)

    def stochastic_depth(self, windows, mask, keep):
        return windows + keep * self.attend(windows, mask)

    def padding_mask(self, windows, mask, is_real):
        return self.attend(windows, mask & (is_real.mT | ~is_real))

    def pangu(self, windows, _, row):
        """Longitude wraps round without a mask, and each band of latitude has its own bias."""
        has_wrapped = (row > 0) & (row <= SHIFT)
        bias = self.bias_by_latitude[row[:, 0, 0] // WINDOW]
        return self.attend(windows, bias.masked_fill(has_wrapped != has_wrapped.mT, -100))


def with_grad(*shape):
    return torch.randn(shape, requires_grad=True)


# Each has its method, and makes its extra for a batch, a height and a width.
USES = {
    "conditioning": ("conditioned", lambda b, h, w: with_grad(b, 1, 1, 2 * WIDTH)),
    "stochastic depth": ("stochastic_depth", lambda b, h, w: torch.rand(b, 1, 1, 1).round() * 2),
    "padding mask": ("padding_mask", lambda b, h, w: torch.rand(b, h, w, 1) > 0.3),
    "cross-attention": ("attend", lambda b, h, w: with_grad(b, h, w, WIDTH)),
    "Pangu": ("pangu", lambda b, h, w: torch.arange(1, h + 1).view(1, h, 1, 1)),
}
every_use = pytest.mark.parametrize("use", USES)


class Model(nn.Module):
    def __init__(self, block, use, mapping, chunk_size=None):
        super().__init__()
        self.block, self.name, self.mapping, self.chunk_size = (
            block,
            USES[use][0],
            mapping,
            chunk_size,
        )

    def forward(self, x, extra):
        function = getattr(self.block, self.name)
        return self.mapping(
            x * 2, WINDOW, SHIFT, function, extras=[extra], chunk_size=self.chunk_size
        )


def models(use, chunk_size=None):
    block = Block()
    return [Model(block, use, mapping, chunk_size) for mapping in (map_windows_, plain)]


def inputs_for(use, *shape):
    return with_grad(*shape, WIDTH), USES[use][1](*shape)


def results(model, inputs, parameters=()):
    y, wanted = model(*inputs), [t for t in (*inputs, *parameters) if t.requires_grad]
    if not y.requires_grad:
        return y
    return y, torch.autograd.grad(y.sin().sum(), wanted, materialize_grads=True)


def assert_same(ours, theirs, inputs, parameters=()):
    actual, expected = (results(model, inputs, parameters) for model in (ours, theirs))
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


@every_use
@pytest.mark.parametrize("grad_mode", [False, True])
@pytest.mark.parametrize("chunk_size", [16, 100, 400, None])
def test_values_and_gradients(use, grad_mode, chunk_size):
    (ours, theirs), inputs = models(use, chunk_size), inputs_for(use, 3, 10, 13)
    original = inputs[1].clone()
    with torch.set_grad_enabled(grad_mode):
        assert_same(ours, theirs, inputs, list(ours.parameters()))
    assert torch.equal(inputs[1], original)


@every_use
@pytest.mark.parametrize("grad_mode", [False, True])
def test_memory_on_the_first_call(use, grad_mode):
    inputs = inputs_for(use, 8, 60, 60)
    with torch.set_grad_enabled(grad_mode):
        ours, theirs = (peak_bytes(lambda m=model: results(m, inputs)) for model in models(use))
    assert ours < (0.5 if grad_mode else 0.25) * theirs


@pytest.mark.parametrize("shape", [(8, 1, 1, 64), (1, 60, 1, 64), (1, 1, 60, 64)], ids=str)
@pytest.mark.parametrize("grad_mode", [False, True])
def test_no_extra_is_expanded(shape, grad_mode):
    x, extra = torch.randn(8, 60, 60, 1), with_grad(*shape)
    with torch.set_grad_enabled(grad_mode), allocations() as sizes:
        y = map_windows_(x, 4, 2, lambda w, _, t: w + t.mean(2, True), extras=[extra])
        if grad_mode:
            y.sum().backward()
    assert max(sizes) < 64 * x.nbytes / 8


@pytest.mark.parametrize("grad_mode", [False, True])
def test_function_may_overwrite_its_extras(grad_mode):
    x, extras = torch.ones(1, 4, 4, 1), [torch.ones(1, 1, 1, 1), torch.ones(1, 4, 4, 1)]
    with torch.set_grad_enabled(grad_mode):
        map_windows_(x, 4, 0, lambda w, _, a, b: w + a.mul_(2) + b.mul_(3), extras=extras)
    assert (x.unique().tolist(), [extra.unique().item() for extra in extras]) == ([6], [1, 1])


@pytest.mark.parametrize("route", ["no_grad", "grad", *slow("compiled")])
def test_extra_in_the_memory_of_the_input(route):
    def step(x):
        return map_windows_(x, 4, 2, lambda w, _, t: w * t, extras=[x[..., :1]], chunk_size=32)

    x = torch.randn(2, 8, 8, 3)
    step = torch.compile(step, backend="aot_eager", fullgraph=True) if route == "compiled" else step
    with torch.set_grad_enabled(route == "grad"):
        torch.testing.assert_close(step(x.clone()), x * x[..., :1])


def test_two_streams_that_attend_to_each_other():
    def step(mapping):
        a, b = (x * 2 for x in inputs)
        mapping(a, WINDOW, SHIFT, block.attend, extras=[b], chunk_size=32)
        mapping(b, WINDOW, SHIFT, block.attend, extras=[a], chunk_size=32)
        return torch.autograd.grad((a * b).sum(), inputs)

    block, inputs = Block(), inputs_for("cross-attention", 2, 8, 8)
    torch.testing.assert_close(step(map_windows_), step(plain))


def test_half_precision_gradient_of_an_extra_is_summed_without_loss():
    x, scale = (
        torch.ones(1, 40, 40, 1).bfloat16(),
        torch.ones(1, 1, 1, 1).bfloat16().requires_grad_(),
    )
    map_windows_(x, 1, 0, lambda w, _, t: w * t, extras=[scale], chunk_size=3).sum().backward()
    assert scale.grad.item() == 1600


def test_three_spatial_dims():
    x, extras = torch.randn(2, 5, 6, 7, 2), [torch.randn(1, 5, 1, 7, 2), torch.randn(2, 1, 1, 1, 1)]
    arguments = ((2, 3, 4), (1, 2, 1), lambda w, _, a, b: w.cumsum(1) * a.flip(1) + b)
    expected = window_by_window(x, *arguments, extras=extras)
    torch.testing.assert_close(map_windows_(x, *arguments, extras=extras, chunk_size=50), expected)


@pytest.mark.parametrize(
    ("extras", "error", "match"),
    [
        ([torch.ones(2, 3)], ValueError, r"extras\[0\] has shape \(2, 3\).*\(2, 8, 8, 3\)"),
        ([torch.ones(1, 1, 1, 1), torch.ones(2, 4, 8, 3)], ValueError, r"\[1\].*\(2, 4, 8, 3\)"),
        ([torch.ones(4, 1, 1, 3)], ValueError, r"\(4, 1, 1, 3\)"),
        ([torch.ones(())], ValueError, r"shape \(\)"),
        (torch.ones(2, 1, 1, 3), TypeError, "list or tuple of tensors, not Tensor"),
        ([None], TypeError, "must be a Tensor"),
    ],
)
def test_bad_extras(extras, error, match):
    x = torch.randn(2, 8, 8, 3)
    with refused(x, error, match):
        map_windows_(x, 4, 2, lambda w, *_: w + 1, extras=extras)


@every_use
@pytest.mark.parametrize("route", ["trace", "trace of one sample", *slow("export")])
def test_file_serves_any_batch(use, route):
    (ours, theirs), example = models(use), inputs_for(use, 1 if "one" in route else 2, 7, 10)
    if route == "export":
        batch = {0: torch.export.Dim("batch")}
        shapes = (batch, None if use == "Pangu" else batch)
        file = torch.export.export(ours, example, dynamic_shapes=shapes).module()
    else:
        need_torchscript("trace")
        file = torch.jit.trace(ours, example)
    for batch in (1, 2, 5):
        assert_same(file, theirs, inputs_for(use, batch, 7, 10))


@every_use
@pytest.mark.slow
@pytest.mark.parametrize(("grad_mode", "backend"), [(False, "inductor"), (True, "aot_eager")])
def test_compiled(use, grad_mode, backend):
    torch.compiler.reset()
    (ours, theirs), inputs = models(use, 100), inputs_for(use, 2, 7, 10)
    with torch.set_grad_enabled(grad_mode):
        assert_same(torch.compile(ours, backend=backend, fullgraph=True), theirs, inputs)
