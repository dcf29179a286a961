"""A daemon thread that rolls neither aborts the process nor hangs it as Python exits."""

import sys

import numpy as np
import pytest
import torch
from helpers import run_python

import torch_roll_inplace as tri

CALLS = {
    "array": "tri.roll_(array, -512)",
    "tensor": "x.roll_(-512)",
    "recorded": "recorded.roll_(-512)",
    "fftshift_": "tri.fftshift_(x)",
    "roll_each_": "tri.roll_each_(x, shift, 0)",
}
TENSORS = """
import atexit, threading, time, numpy, torch
array, x, shift = numpy.zeros(48000, "f4"), torch.zeros(48000), torch.tensor(5)
recorded = torch.zeros(48000, requires_grad=True).clone()
"""


def test_daemon_threads_that_roll_while_python_exits():
    script = f"""{TENSORS}
import torch_roll_inplace as tri
def loop(call, has_started):
    while True:
        call()
        has_started.set()
for call in ({", ".join(f"lambda: {call}" for call in CALLS.values())}):
    has_started = threading.Event()
    threading.Thread(target=loop, args=(call, has_started), daemon=True).start()
    has_started.wait()
print("exits")
"""
    assert run_python("-c", script, timeout=120).stdout.endswith("exits\n")


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info >= (3, 14), reason="Python stops daemon threads safely")
@pytest.mark.parametrize("call", [CALLS[name] for name in ("tensor", "fftshift_", "roll_each_")])
def test_roll_under_way_finishes_and_no_other_starts(call, tmp_path):
    """Python starts to exit during `is_inference`, which releases the GIL before any byte moves."""
    file = tmp_path / "values.npy"
    np.save(file, np.arange(1000))
    script = f"""{TENSORS}
import torch_roll_inplace as tri
x = torch.from_numpy(numpy.load({str(file)!r}, mmap_mode="r+"))
def is_inference(tensor):
    is_in_roll.set()
    time.sleep(1)
    return False
def loop():
    while True:
        {call}
torch.Tensor.is_inference, is_in_roll = is_inference, threading.Event()
threading.Thread(target=loop, daemon=True).start()
is_in_roll.wait()
"""
    run_python("-c", script, timeout=120)
    x = torch.arange(1000)
    eval(call, {"tri": tri, "x": x, "shift": torch.tensor(5)})
    assert np.load(file).tolist() == x.tolist() != list(range(1000))


def test_exit_handler_may_wait_for_a_daemon_thread_that_rolls():
    script = """if True:
        import atexit, threading, torch
        def finish():
            exiting.set()
            thread.join()
            print(x.tolist())
        atexit.register(finish)
        import torch_roll_inplace
        x, exiting = torch.arange(3), threading.Event()
        thread = threading.Thread(target=lambda: exiting.wait() and x.roll_(1), daemon=True)
        thread.start()
        """
    assert run_python("-c", script, timeout=120).stdout.endswith("[2, 0, 1]\n")


@pytest.mark.slow
def test_threads_still_roll_after_the_exit_handlers_are_dropped():
    """`multiprocessing` drops them in a forked child."""
    script = """if True:
        import atexit, os, threading, torch, torch_roll_inplace
        atexit._clear()
        x = torch.arange(3)
        thread = threading.Thread(target=x.roll_, args=(1,), daemon=True)
        thread.start()
        thread.join()
        print(x.tolist(), flush=True)
        os._exit(0)
        """
    assert run_python("-c", script, timeout=120).stdout.endswith("[2, 0, 1]\n")
