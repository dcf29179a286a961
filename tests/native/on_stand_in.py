"""Tests that test_cuda_binding.py runs over the stand-in for CUDA.

The tensors are torch's real CUDA tensors and the library is the one that was built, but no kernel
runs, so values mean nothing. The library asks about each device only once, so the tests of what it
finds run alone.
"""

import contextlib
import ctypes
import itertools
import os
import runpy
import sys
import threading
import types
import warnings

import pytest
import stand_in
import torch
from helpers import ROOT, compiled

import torch_roll_inplace as tri
from torch_roll_inplace import __main__ as demo
from torch_roll_inplace._operators import choose, no_kernel, ordinary

OPS = torch.ops.torch_roll_inplace
OUT_OF_MEMORY, BUSY, TOO_MANY_RESOURCES = 2, 46, 701  # of cudaError_t

if not os.environ.get("KEEP_OWN_RUNTIME"):
    stand_in.connect()


def take_launches():
    return stand_in.take_events("roll")


def setting(name):
    return ctypes.c_int.in_dll(stand_in.runtime(), f"stand_in_{name}")


@contextlib.contextmanager
def settings(**values):
    for name, value in values.items():
        setting(name).value = value
    take_launches()
    try:
        yield
    finally:
        for name in values:
            setting(name).value = 0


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
    "older Inductor code": lambda x, _: OPS._roll(x, [1], [0], False),
    "older Inductor code for each": lambda x, shifts: OPS._roll_each(x, shifts, 1, False),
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
    assert all(lies_in(tensor, launch.data) and launch.size > 0 for launch in launches)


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
    (leaf, shifts), (grad, _) = operands(1, 150), operands(1, 150)
    with on_a_stream_of(1) as stream:
        y = leaf.requires_grad_().clone()
        roll(y, shifts)
        assert_launched(1, stream, y)
        before = allocations(1)
        (result,) = torch.autograd.grad(y, leaf, grad)
        made = allocations(1) - before
    if roll is ENTRY_POINTS["vmap"]:  # whose `copy_` adds a gradient of zeros
        assert made == 2
        assert {launch[:3] for launch in take_launches()} == {(1, 1, stream.cuda_stream)}
    else:
        assert made == 1
        assert_launched(1, stream, result)


@pytest.mark.parametrize("dims", [(), (1,), (0, 1)], ids=str)
def test_large_backward_is_torchs_one_pass_along_one_dim(dims):
    leaf, grad = operands(1)[0].requires_grad_(), operands(1)[0]
    with on_a_stream_of(1) as stream:
        y = leaf.clone().roll_((1, 2)[: len(dims) or 1], dims)
        take_launches()
        before = allocations(1)
        (result,) = torch.autograd.grad(y, leaf, grad)
        assert allocations(1) == before + 1
    if len(dims) > 1:
        assert_launched(1, stream, result)
    else:
        assert take_launches() == []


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
    failure = pytest.raises(RuntimeError, match=r"too many resources.* The tensor is unchanged")
    with settings(launch_error=TOO_MANY_RESOURCES), failure:
        x.roll_(3, 0, algorithm="reversal")
    assert (len(take_launches()), x._version, x.grad_fn) == (1, 0, history)
    x.roll_(3, 0, algorithm="reversal")  # is not blamed for that
    assert len(take_launches()) == 2


SEVERAL_LAUNCHES = {
    "ordinary": lambda x, _: x.roll_(1, 0),
    "reversal": lambda x, _: x.roll_(3, 1, algorithm="reversal"),
    "several plans": lambda x, _: x.t().roll_(12345),
    "columns": lambda x, shifts: tri.roll_each_(x, shifts, 0),
    "operator": lambda x, _: OPS.roll_(x, [1], [0]),
    "what TorchScript calls": lambda x, _: torch.ops.aten.roll_(x, [1], [0]),
}
with_several_launches = pytest.mark.parametrize(
    "roll", SEVERAL_LAUNCHES.values(), ids=SEVERAL_LAUNCHES
)


@with_several_launches
def test_full_device_is_found_out_before_the_first_launch(roll):
    x, shifts = operands(0, 2000)
    take_launches()
    roll(x, shifts)
    count, version = len(take_launches()), x._version
    assert count > 1
    failure = pytest.raises(RuntimeError, match=r"out of memory\. The tensor is unchanged")
    with settings(load_error=OUT_OF_MEMORY, loads_before_error=count - 1), failure:
        roll(x, shifts)
    assert (take_launches(), x._version) == ([], version)


@with_several_launches
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("requires_grad", [False, True])
def test_later_launch_that_fails_invites_no_retry(roll, mode, requires_grad):
    x, shifts = operands(0, 2000)
    x = x.requires_grad_(requires_grad).clone()
    failure = pytest.raises(RuntimeError, match="partly rolled")
    with settings(launch_error=OUT_OF_MEMORY, launches_before_error=1), mode(), failure as error:
        roll(x, shifts)
    assert "out of memory" not in str(error.value)
    assert (len(take_launches()), x._version > 0) == (2, True)


@every_entry_point
@pytest.mark.parametrize("differs", [False, True])
def test_device_is_set_only_if_it_differs(roll, differs):
    x, shifts = operands(1)
    with settings(devices_set=0, hides_torchs_device=differs), on_a_stream_of(1) as stream:
        roll(x, shifts)
        assert (setting("devices_set").value > 0) == differs
    assert_launched(1, stream, x)


def test_plain_tensor_is_ordinary():
    assert ordinary.try_roll_(operands(0, 8)[0], 1, 0, choose.rolled)


@pytest.mark.filterwarnings("error")
def test_alone_passing_error_is_forgotten():
    for device, error, text in ((0, BUSY, "busy"), (1, OUT_OF_MEMORY, "out of memory")):
        x, shifts = operands(device)
        for roll in (ENTRY_POINTS["roll_"], ENTRY_POINTS["rows"]):
            with settings(load_error=error), pytest.raises(RuntimeError, match=text):
                roll(x, shifts)
        assert (take_launches(), x._version) == ([], 0)
        x.roll_(1, 0)
        assert take_launches()


def test_alone_unknown_error_means_no_code():
    for device, error, text in ((0, 500, "named symbol not found"), (1, 999, "CUDA error 999")):
        x, _ = operands(device)
        no_kernel._warned_devices.clear()
        with settings(load_error=error, has_no_texts=device), pytest.warns(match=text):
            x.roll_(1, 0)
        assert (take_launches(), x._version) == ([], 1)


def test_demo_gets_as_far_as_comparing(capsys):
    with pytest.raises(SystemExit, match="disagree"):
        demo.check_gpus()
    assert capsys.readouterr().out.count("MISMATCH") == 2 * len(demo._self_check.CASES)


def test_sanitizers_get_each_kernel_variant_once():
    tool, kernels = runpy.run_path(str(ROOT / "tools/launch_kernels.py")), []
    for name, bits, check in tool["variants"]():
        take_launches()
        tool["launch"](bits, check)
        assert len(take_launches()) == (2 if name.startswith("Reverse") else 1), name
        kernels.append(ctypes.c_void_p.in_dll(stand_in.runtime(), "stand_in_last_kernel").value)
    assert len(kernels) == len(set(kernels)) == 42


def test_alone_fallback_fails_every_gpu_check(monkeypatch, capsys):
    setting("device_without_code").value = 1
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr(sys, "argv", ["script", "--device", "cuda"])
    with torch.cuda.device(1):
        assert not demo._self_check.check(torch.device("cuda", 1))
        assert " ok " not in capsys.readouterr().out
        for script in ("tools/launch_kernels.py", "benchmarks/roll.py"):
            with pytest.raises(SystemExit, match="our kernels do not run"):
                runpy.run_path(str(ROOT / script), run_name="__main__")
        set_up = runpy.run_path(str(ROOT / "tests/conftest.py"))["pytest_runtest_setup"]
        with pytest.raises(pytest.fail.Exception, match="there is a GPU, but"):
            set_up(types.SimpleNamespace(get_closest_marker=lambda name: name == "gpu"))


def test_benchmark_gets_as_far_as_comparing(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    arguments = ["--device", "cuda", "--filter", "one image", "--no-peers"]
    monkeypatch.setattr(sys, "argv", ["roll.py", *arguments])
    with pytest.raises(SystemExit, match="wrong result: auto"):
        runpy.run_path(str(ROOT / "benchmarks/roll.py"), run_name="__main__")


def extra_memory(roll, x, shifts):
    torch.cuda.reset_peak_memory_stats(x.device)
    roll(x, shifts)
    return torch.cuda.max_memory_allocated(x.device) - torch.cuda.memory_allocated(x.device)


def test_alone_fallback():
    has_old_driver = os.environ.get("KEEP_OWN_RUNTIME")
    setting("device_without_code").value = 1
    x, shifts = operands(1, 6000)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for mode in (torch.inference_mode, torch.enable_grad):
            for name, roll in reversed(ENTRY_POINTS.items()):
                with mode():
                    assert 0 < extra_memory(roll, x, shifts) <= 64 << 20 < x.nbytes, name
    (message,) = [str(w.message) for w in caught if "torch_roll_inplace" in str(w.message)]
    assert ("driver version is insufficient" if has_old_driver else "no kernel image") in message
    assert "9.0 in TORCH_CUDA_ARCH_LIST" in message
    assert take_launches() == []
    operands(0)[0].roll_(1, 0)
    assert bool(take_launches()) != bool(has_old_driver)


@pytest.mark.parametrize("name", ["rows", "columns"])
def test_alone_fallback_with_deterministic_algorithms(name):
    torch.use_deterministic_algorithms(True)
    try:
        assert 0 < extra_memory(ENTRY_POINTS[name], *operands(1, 3500)) <= 64 << 20
    finally:
        torch.use_deterministic_algorithms(False)


def fail_on_call(monkeypatch, number, name, error):
    method, calls = getattr(torch.Tensor, name), itertools.count(1)

    def failing(*args, **kwargs):
        if next(calls) == number:
            raise error
        return method(*args, **kwargs)

    monkeypatch.setattr(torch.Tensor, name, failing)


@pytest.mark.parametrize("name", [name for name in ENTRY_POINTS if name != "scripted"])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_alone_fallback_keeps_the_meaning_of_errors(name, mode, monkeypatch):
    x, shifts = operands(1, 3500)

    def roll():
        with mode():
            ENTRY_POINTS[name](x, shifts)
            for _ in range(2):  # an interrupt is raised at a jump
                pass

    fail_on_call(monkeypatch, 1, "new_empty", torch.OutOfMemoryError("out of memory"))
    with pytest.raises(torch.OutOfMemoryError, match="out of mem"):
        roll()
    # Under vmap, the roll and then its inverse are recorded.
    assert x._version == (2 if name == "vmap" else 0)

    fail_on_call(monkeypatch, 2, "copy_", torch.OutOfMemoryError("out of memory"))
    with pytest.raises(RuntimeError, match="partly rolled") as error:
        roll()
    assert "out of memory" not in str(error.value)
    version = x._version
    assert version > 0

    fail_on_call(monkeypatch, 2, "copy_", KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        roll()
    assert x._version > version
