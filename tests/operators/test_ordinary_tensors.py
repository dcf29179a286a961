"""The short check for ordinary tensors declines whatever it does not know."""

import contextlib
import sys
import threading

import pytest
import torch
from helpers import need_torchscript, num_threads, run_python
from torch._dispatch.python import enable_pre_dispatch
from torch.overrides import TorchFunctionMode
from torch.utils.flop_counter import FlopCounterMode

import torch_roll_inplace as tri
from torch_roll_inplace import _functions
from torch_roll_inplace._operators import by_copy, choose, ordinary

KINDS = {
    "plain": (contextlib.nullcontext, lambda x: x),
    "parameter": (torch.no_grad, torch.nn.Parameter),
    "inference": (torch.inference_mode, torch.clone),
    "recorded": (contextlib.nullcontext, lambda x: x.requires_grad_().clone()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_everyday_calls_skip_the_full_choice(kind, monkeypatch):
    monkeypatch.setattr(_functions, "choose_strategy", None)
    mode, make = KINDS[kind]
    with mode():
        x = make(torch.arange(6.0).view(2, 3))
        version = None if x.is_inference() else x._version
        assert x.roll_(1, 1).roll_([1], (0,)).tolist() == [[5, 3, 4], [2, 0, 1]]
    assert version is None or x._version == version + 2


def test_profiler_sees_the_operator():
    x = torch.arange(3)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        x.roll_(1, 0)
    assert "torch_roll_inplace::_roll_one_dim" in [event.name for event in profile.events()]


@pytest.mark.parametrize("context", ["dispatch mode", "vmap", "tracer", "pre-dispatch"])
def test_short_check_declines_under(context):
    x, answers = torch.arange(3.0), []

    def ask(other):
        answers.append(ordinary.try_roll_(x, 1, 0, choose.rolled))
        return other + 1

    if context == "dispatch mode":
        with FlopCounterMode(display=False):
            ask(x)
    elif context == "vmap":
        torch.vmap(ask)(torch.ones(2))
    elif context == "tracer":
        need_torchscript("trace")
        torch.jit.trace(ask, torch.ones(2), check_trace=False)
    else:
        with enable_pre_dispatch():
            answers.append(ordinary.try_roll_(x, 1, 0, choose.rolled))
    assert (answers, x.tolist()) == ([False], [0, 1, 2])


def test_every_unknown_key_of_the_thread_keeps_native_code_out():
    x, tried = torch.arange(3.0), 0
    for name in ("Fake", "ZeroTensor", "AutogradOther", "TESTING_ONLY_GenericMode"):
        with contextlib.suppress(RuntimeError):  # this torch has no such key
            with torch._C._IncludeDispatchKeyGuard(torch._C._dispatch_key_parse(name)):
                answers = ordinary.try_roll_(x, 1, 0, choose.rolled), choose.choose_strategy(x)
            assert answers == (False, by_copy.with_builtins), name
            tried += 1
    assert tried > 1


@pytest.mark.slow
def test_real_tensor_under_fake_tensors_of_cpp():
    """From torch 2.16 on, this mode is only a dispatch key."""
    script = """if True:
        import torch, torch_roll_inplace
        ours, theirs = torch.arange(4.0), torch.arange(4.0)
        with torch._subclasses.FakeTensorMode(allow_non_fake_inputs=True):
            ours.roll_(1, 0)
            theirs.copy_(theirs.roll(1, 0))
        assert ours.tolist() == theirs.tolist() == [0, 1, 2, 3], ours
        """
    run_python("-c", script, env={"CPP_FAKETENSOR": "1"})


def test_each_thread_has_its_own_keys():
    x, answers = torch.arange(3.0), []

    def ask():
        with FlopCounterMode(display=False):
            answers.append(ordinary.try_roll_(x, 1, 0, choose.rolled))
        answers.append(ordinary.try_roll_(x, 1, 0, choose.rolled))

    thread = threading.Thread(target=ask)
    thread.start()
    thread.join()
    assert answers == [False, True]


def test_function_mode_sees_the_call():
    class Replaces(TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            return function

    x = torch.arange(3)
    with Replaces():
        seen = x.roll_(1, 0)
    assert (seen, x.tolist()) == (tri.roll_, [0, 1, 2])


@pytest.mark.parametrize("view", [lambda x: x, torch.Tensor.numpy], ids=["tensor", "array"])
def test_other_threads_run_during_a_roll(view):
    x, may_run, ran = view(torch.zeros(1 << 22)), threading.Event(), []
    thread = threading.Thread(target=lambda: ran.append(may_run.wait()))
    interval = sys.getswitchinterval()
    thread.start()
    sys.setswitchinterval(1000)  # so that the thread runs only if this one lets go of the GIL
    try:
        with num_threads(1):
            may_run.set()
            rolls_left = 2000
            while not ran and rolls_left:
                tri.roll_(x, 1, 0)
                rolls_left -= 1
            assert ran
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_no_reference_is_kept_or_lost():
    x, shifts, dims = torch.zeros(3, 4), [1000, 2000], (0, 1)
    array = x.numpy()
    objects = (x, array, shifts, dims, *shifts)
    before = list(map(sys.getrefcount, objects))
    for _ in range(100):
        tri.roll_(x.roll_(shifts, dims).numpy(), shifts[0], 0)
        tri.roll_(array, shifts[1])
        with pytest.raises(IndexError):
            x.roll_(shifts, (0, 2))
    assert list(map(sys.getrefcount, objects)) == before
