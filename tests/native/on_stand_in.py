"""Tests that test_cuda_binding.py runs with stand_in_runtime.cpp preloaded.

The tensors are torch's real CUDA tensors and the library is the one that was built, but no kernel
runs, so values mean nothing.
"""

import contextlib
import ctypes
import os
import runpy
import sys
import threading
import warnings
from collections import namedtuple

import pytest
import torch
from helpers import ROOT, compiled

import torch_roll_inplace as tri
from torch_roll_inplace import __main__ as demo
from torch_roll_inplace import _library

STAND_IN = ctypes.CDLL(os.environ["LD_PRELOAD"])
OPS = torch.ops.torch_roll_inplace
Launch = namedtuple("Launch", "device_of_torch device stream data blocks")

if not os.environ.get("KEEP_OWN_RUNTIME"):
    names = ("set_device", "get_attributes", "launch")
    table = (ctypes.c_void_p * 3).in_dll(_library._cuda, "torch_roll_inplace_runtime")
    table[:] = [ctypes.cast(STAND_IN[f"stand_in_{name}"], ctypes.c_void_p).value for name in names]


def take_launches():
    rows = (ctypes.c_int64 * 100_000)()
    return [Launch(*rows[i : i + 5]) for i in range(0, STAND_IN.stand_in_take_launches(rows), 5)]


def setting(name):
    return ctypes.c_int.in_dll(STAND_IN, f"stand_in_{name}")


def lies_in(tensor, address):
    storage = tensor.untyped_storage()
    return 0 <= address - storage.data_ptr() < storage.nbytes()


def allocations(device):
    return torch.cuda.memory_stats(device)["allocation.all.allocated"]


def scripted(x, shifts):
    return torch.jit.CompilationUnit("def f(x):\n return x.roll_(1, 0)\n").f(x)


ENTRY_POINTS = {
    "roll_": lambda x, _: x.roll_((3, 5), (0, 1)),
    "flat": lambda x, _: tri.roll_(x, 12345),
    "reversal": lambda x, _: x.roll_(3, 1, algorithm="reversal"),
    "fftshift_": lambda x, _: tri.fftshift_(x),
    "ifftshift_": lambda x, _: tri.ifftshift_(x, 1),
    "rows": lambda x, shifts: tri.roll_each_(x, shifts, 1),
    "columns": lambda x, shifts: tri.roll_each_(x, shifts, 0),
    "operator": lambda x, _: OPS.roll_(x, [1], [0]),
    "operator for each": lambda x, shifts: OPS.roll_each_(x, shifts, 1),
    "what Inductor calls": lambda x, _: OPS._roll(x, [1], [0], False),
    "what Inductor calls for each": lambda x, shifts: OPS._roll_each(x, shifts, 1, False),
    "vmap": lambda x, _: torch.vmap(lambda row: row.roll_(1, 0))(x),
    **({"scripted": scripted} if hasattr(torch.jit, "CompilationUnit") else {}),
}
every_entry_point = pytest.mark.parametrize("roll", ENTRY_POINTS.values(), ids=ENTRY_POINTS)


@contextlib.contextmanager
def on_a_stream_of(device):
    """Yield a stream that is current for `device`, while the other device is the current one."""
    stream = torch.cuda.Stream(device)
    with torch.cuda.stream(stream), torch.cuda.device(1 - device):
        take_launches()
        yield stream
        assert torch.cuda.current_device() == 1 - device


def assert_launched(device, stream, tensor):
    launches = take_launches()
    assert {launch[:3] for launch in launches} == {(device, device, stream.cuda_stream)}
    assert all(lies_in(tensor, launch.data) and launch.blocks > 0 for launch in launches)


def operands(device, size=300):
    return torch.empty(size, size, device=device), torch.arange(size).to(device)


@every_entry_point
@pytest.mark.parametrize("device", [0, 1])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_forward(roll, device, mode):
    x, shifts = operands(device)
    with on_a_stream_of(device) as stream, mode():
        before = allocations(device)
        roll(x, shifts)
        assert allocations(device) == before
    assert_launched(device, stream, x)


@every_entry_point
def test_backward(roll):
    (leaf, shifts), (grad, _) = operands(1), operands(1)
    with on_a_stream_of(1) as stream:
        y = leaf.requires_grad_().clone()
        roll(y, shifts)
        assert_launched(1, stream, y)
        before = allocations(1)
        (result,) = torch.autograd.grad(y, leaf, grad)
        assert allocations(1) == before + 1
    assert_launched(1, stream, result)


def test_compiled():
    x, _ = operands(1)
    step = compiled(backend="aot_eager")(lambda t: t.roll_(1, 0))
    with on_a_stream_of(1) as stream:
        step(x)
    assert {launch[:3] for launch in take_launches()} == {(1, 1, stream.cuda_stream)}


def test_new_thread():
    x, _ = operands(1)
    thread = threading.Thread(target=x.roll_, args=(1, 0))
    take_launches()
    thread.start()
    thread.join()
    assert_launched(1, torch.cuda.default_stream(1), x)


@pytest.mark.parametrize("requires_grad", [False, True])
def test_failed_launch(requires_grad):
    x = operands(0)[0].requires_grad_(requires_grad).clone()
    history = x.grad_fn
    take_launches()
    setting("launch_error").value = 701
    try:
        with pytest.raises(RuntimeError, match="launch failed: too many resources"):
            x.roll_(3, 0, algorithm="reversal")
    finally:
        setting("launch_error").value = 0
    assert (len(take_launches()), x._version, x.grad_fn) == (1, 0, history)
    x.roll_(3, 0, algorithm="reversal")  # is not blamed for that
    assert len(take_launches()) == 2


def test_demo_gets_as_far_as_comparing(capsys):
    with pytest.raises(SystemExit, match="disagree"):
        demo.check_gpus()
    assert capsys.readouterr().out.count("MISMATCH") == 2 * len(demo._self_check.CASES)


def test_benchmark_gets_as_far_as_comparing(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    arguments = ["--device", "cuda", "--filter", "one image", "--no-peers"]
    monkeypatch.setattr(sys, "argv", ["roll.py", *arguments])
    with pytest.raises(SystemExit, match="wrong result: auto"):
        runpy.run_path(str(ROOT / "benchmarks/roll.py"), run_name="__main__")


def test_fallback():
    """Runs alone, since the library asks about each device only once."""
    has_old_driver = os.environ.get("KEEP_OWN_RUNTIME")
    setting("device_without_code").value = 1
    x, shifts = operands(1, 6000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for mode in (torch.inference_mode, torch.enable_grad):
            for name, roll in reversed(ENTRY_POINTS.items()):
                torch.cuda.reset_peak_memory_stats(1)
                with mode():
                    roll(x, shifts)
                extra = torch.cuda.max_memory_allocated(1) - torch.cuda.memory_allocated(1)
                assert 0 < extra <= 64 << 20 < x.nbytes, name
    (message,) = [str(w.message) for w in caught if "torch_roll_inplace" in str(w.message)]
    assert ("driver version is insufficient" if has_old_driver else "no kernel image") in message
    assert "8.0 in TORCH_CUDA_ARCH_LIST" in message
    assert take_launches() == []
    operands(0)[0].roll_(1, 0)
    assert bool(take_launches()) != bool(has_old_driver)
