"""Features that watch or replay operators, each run with our functions and their built-in twins.

Where the twin is right, ours must be. Where the twin raises, ours raises or is right.
"""

import contextlib
import functools
import signal

import pytest
import torch
from helpers import need, refused
from torch import func
from torch.autograd import forward_ad, graph
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing._internal.two_tensor import TwoTensor
from torch.utils import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torch_roll_inplace as tri

W = torch.arange(5.0)
OPS = torch.ops.torch_roll_inplace

# Each with the shift that it makes on five elements.
FUNCTIONS = {
    "roll_": (lambda x: x.roll_(1, 0), 1),
    "operator": (lambda x: OPS.roll_(x, [1]), 1),
    "fftshift_": (tri.fftshift_, 2),
    "ifftshift_": (tri.ifftshift_, -2),
    "roll_each_": (lambda x: tri.roll_each_(x, torch.tensor(3), 0), 3),
}
FEATURES = {}


def dispatch_mode():
    return FlopCounterMode(display=False)


def feature(must_work=False):
    """The function takes a roll, and uses only its result, so an out-of-place one is the truth."""
    return lambda function: FEATURES.setdefault(function, must_work) and function


def loss(roll):
    return lambda x: roll(x * 1) ** 2 @ (W + 1)


def gradient(function):
    x = W.clone().requires_grad_()
    function(x).backward()
    return x.grad


def selective(roll, saves):
    def policy(ctx, op, *args, **kwargs):
        options = checkpoint.CheckpointPolicy
        return options.MUST_SAVE if saves(op) else options.PREFER_RECOMPUTE

    contexts = functools.partial(checkpoint.create_selective_checkpoint_contexts, policy)
    options = {"use_reentrant": False, "context_fn": contexts}
    return gradient(lambda x: checkpoint.checkpoint(loss(roll), x, **options))


@feature()
def checkpoint_that_saves_all_but_pointwise_ops(roll):
    return selective(roll, lambda op: torch.Tag.pointwise not in op.tags)


@feature(must_work=True)
def checkpoint_that_saves_all_that_does_not_mutate_or_multiply(roll):
    return selective(roll, lambda op: "roll" in op.__name__)


@feature()
def checkpoint_that_saves_everything(roll):
    return selective(roll, lambda op: True)


@feature(must_work=True)
def plain_checkpoint(roll):
    return [
        gradient(functools.partial(checkpoint.checkpoint, loss(roll), use_reentrant=reentrant))
        for reentrant in (False, True)
    ]


@feature(must_work=True)
def save_on_cpu(roll):
    with graph.save_on_cpu():
        return gradient(loss(roll))


def rolls_what_was_saved(roll):
    def function(x):
        y = x * 1
        z = (y * y).sum()
        roll(y)
        return z

    return function


@feature(must_work=True)
def allow_mutation_on_saved_tensors(roll):
    with graph.allow_mutation_on_saved_tensors():
        return gradient(rolls_what_was_saved(roll))


@feature()
def saved_tensor(roll):
    return gradient(rolls_what_was_saved(roll))


@feature(must_work=True)
def linearize(roll):
    _, linear = func.linearize(lambda x: roll(x * 1) ** 2, W)
    return [linear(torch.ones(5)), linear(W)]


@feature(must_work=True)
def graph_from_make_fx(roll):
    modes = [{}, {"pre_dispatch": True}, {"tracing_mode": "symbolic"}]
    return [
        gradient(make_fx(lambda x: roll(x * 1).square().cumsum(0).sum(), **m)(W)) for m in modes
    ]


@feature()
def graph_from_make_fx_on_a_saved_tensor(roll):
    traced = make_fx(lambda x: roll(x))(W.clone())
    return gradient(rolls_what_was_saved(lambda y: traced(y.detach())))


def uses_then_rolls_a_captured_tensor(roll):
    captured = W + 1
    return lambda x: [(x * captured).sum(), roll(captured)][0]


@feature()
def captured_tensor_under_grad(roll):
    return func.grad(uses_then_rolls_a_captured_tensor(roll))(W)


@feature()
def captured_tensor_under_vmap_of_grad(roll):
    return func.vmap(func.grad(uses_then_rolls_a_captured_tensor(roll)))(torch.stack([W, -W]))


@feature()
def outer_tensor_under_nested_grad(roll):
    def outer(x):
        y = x * 2
        return func.grad(lambda t: [(t * y).sum(), roll(y)][0])(x).square() @ W

    return func.grad(outer)(W)


@feature(must_work=True)
def transforms_under_a_dispatch_mode(roll):
    with dispatch_mode():
        batch = func.vmap(func.grad(loss(roll)), 1)(torch.stack([W, -W], 1))
        return [batch, func.hessian(loss(roll))(W)]


@feature(must_work=True)
def batched_gradients_of_a_graph(roll):
    traced = make_fx(lambda x: roll(x * 1) ** 2)(W)
    return torch.autograd.functional.jacobian(traced, W, vectorize=True)


@feature(must_work=True)
def tangent_without_grad_mode(roll):
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(W.clone().requires_grad_(), W + 1) * 1
        with torch.no_grad():
            return list(forward_ad.unpack_dual(roll(dual)))


@feature(must_work=True)
def anomaly_mode_and_hooks(roll):
    seen = []

    def function(x):
        y = x * 1
        y.register_hook(seen.append)
        y = roll(y)
        y.register_hook(seen.append)
        return y @ W

    with torch.autograd.set_detect_anomaly(True):
        return [gradient(function), *seen]


@feature(must_work=True)
def wrapper_subclass(roll):
    pair = roll(TwoTensor(W.clone(), -W))
    return [pair.a, pair.b]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("run", FEATURES)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_right_or_raises_like_its_twin(run, name):
    roll, shift = FUNCTIONS[name]
    truth = run(lambda x: x.roll(shift, 0))
    try:
        actual = run(roll)
    except RuntimeError as error:
        assert not FEATURES[run], error  # noqa: PT017
        with pytest.raises(RuntimeError) as twin:
            run(lambda x: x.copy_(x.roll(shift, 0)))
        assert str(error)[:40] == str(twin.value)[:40]  # noqa: PT017
    else:
        torch.testing.assert_close(actual, truth)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_saved_tensor_hooks_hide_a_mistake_as_they_do_for_any_op(name):
    roll, shift = FUNCTIONS[name]
    with graph.save_on_cpu():
        ours = gradient(rolls_what_was_saved(roll))
        twin = gradient(rolls_what_was_saved(lambda x: x.copy_(x.roll(shift, 0))))
    assert torch.equal(ours, twin)
    assert not torch.equal(ours, 2 * W)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("requires_grad", [False, True])
def test_interrupt_leaves_bytes_version_and_history_in_step(name, requires_grad):
    need(hasattr(signal, "setitimer"), "SIGALRM, which Windows lacks")
    roll = FUNCTIONS[name][0]
    leaf = torch.arange(float(1 << 23), requires_grad=requires_grad)
    expected, interrupted = roll(leaf.detach().clone()), 0
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        for attempt in range(1, 21):  # each is sooner, until one comes within the roll
            x = leaf.clone()
            with contextlib.suppress(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.001 / attempt)
                roll(x)
                signal.setitimer(signal.ITIMER_REAL, 0)
                continue
            if torch.equal(x, expected):
                interrupted += 1
                assert x._version > 0
                assert not requires_grad or torch.equal(torch.autograd.grad(x, leaf, x)[0], leaf)
                break
    finally:
        signal.signal(signal.SIGALRM, previous)
    assert interrupted


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("context", [contextlib.nullcontext, forward_ad.dual_level, dispatch_mode])
def test_freed_storage_stays_out_of_the_history(name, context):
    y = W.clone().requires_grad_() * 2
    history, version = y.grad_fn, y._version
    y.untyped_storage().resize_(0)
    with context(), pytest.raises(RuntimeError, match="its storage has 0"):
        FUNCTIONS[name][0](y)
    assert (y.grad_fn, y._version) == (history, version)


def test_misaligned_shifts_stay_out_of_the_history():
    y = torch.randn(2, 5, requires_grad=True) * 2
    shifts, history = torch.frombuffer(bytearray(17), dtype=torch.int64, offset=1), y.grad_fn
    with refused(y, RuntimeError, "not aligned"):
        tri.roll_each_(y, shifts, 1)
    assert y.grad_fn is history


@pytest.mark.parametrize("context", [contextlib.nullcontext, forward_ad.dual_level, dispatch_mode])
def test_lists_that_change_before_backward(context):
    x, shifts, dims = torch.randn(5, 5, requires_grad=True), [1], [0]
    with context():
        y = x.clone().roll_(shifts, dims)
    shifts[0], dims[0] = 2, 1
    assert torch.equal(torch.autograd.grad(y, x, y)[0], x)


@pytest.mark.parametrize("context", [contextlib.nullcontext, forward_ad.dual_level, dispatch_mode])
def test_empty_dims_that_grow_before_backward(context):
    x, dims = torch.randn(5, 5, requires_grad=True), []
    with context():
        y = x.clone().roll_(1, dims)
    dims.append(0)
    assert torch.equal(torch.autograd.grad(y, x, y)[0], x)


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: OPS.roll_(x, [3]),
        lambda x: torch.ops.aten.roll_(x, [3]),
        lambda x: OPS.ifftshift_(x),
        lambda x: OPS.fftshift_(x, [0, 0, 0, 0]),
        lambda x: OPS.roll_each_(x, torch.tensor(3), 0),
        lambda x: OPS.roll_each_v2_(x, torch.tensor(3), 0),
    ],
)
@pytest.mark.parametrize("mode", [contextlib.nullcontext, dispatch_mode])
def test_operators_move_the_version_in_inference_mode(operator, mode):
    x = W.clone()
    with torch.inference_mode(), mode():
        operator(x)
    assert torch.equal(x, W.roll(3))
    assert x._version > 0
