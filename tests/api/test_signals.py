"""A signal that ends the process waits for the roll of a mapped file."""

import signal

import numpy as np
import pytest
from helpers import need_linux, run_python, slow

# The main thread rolls, or waits for the thread that does. Another one sends the signal as soon as
# it sees that the middle of the file has changed or that its first element has.
SCRIPT = """if True:
    import os, signal, sys, threading, numpy as np, torch, torch_roll_inplace as tri
    torch.set_num_threads(1)
    signal.signal(signal.{name}, signal.SIG_DFL)  # nohup would have it ignored.
    grid = np.load("grid.npy", mmap_mode="r+")

    def send():
        while not (grid[0, 0] or grid[-1, -1] != grid.size - 1):
            pass
        os.kill(os.getpid(), signal.{name})

    def in_thread(call):
        threading.Thread(target=call).start()

    in_thread(send)
    {roll}
    threading.Event().wait(60)
    """
ROLLS = {
    "memmap": "tri.roll_(grid, (5, 7), (0, 1))",
    "plain view": "tri.roll_(np.asarray(grid), (5, 7), (0, 1), algorithm='reversal')",
    "thread": "in_thread(lambda: tri.roll_(grid, (5, 7), (0, 1)))",
    "tensor": "torch.from_numpy(grid).roll_((5, 7), (0, 1))",
    "roll_each_": "tri.roll_each_(grid, np.full(4096, 5), 0)",
    "small tensor": "torch.from_numpy(grid).roll_((5, 7), (0, 1))",
    "small tensor, vmap": "torch.vmap(tri.roll_)(torch.from_numpy(grid)[None], shifts=(5, 7))",
    "small roll_each_": "tri.roll_each_(torch.from_numpy(grid), torch.full([4096], 5), 0)",
}


@pytest.mark.parametrize(
    ("roll", "name"),
    [
        ("memmap", "SIGTERM"),
        *slow(("memmap", "SIGHUP"), *((r, "SIGTERM") for r in list(ROLLS)[1:])),
    ],
)
def test_roll_finishes_and_then_the_process_dies_of_the_signal(roll, name, tmp_path):
    need_linux("POSIX signals")
    grid = np.arange(3 << 20 if "small" in roll else 1 << 25, dtype=np.int32).reshape(-1, 4096)
    np.save(tmp_path / "grid.npy", grid)
    result = run_python("-c", SCRIPT.format(name=name, roll=ROLLS[roll]), cwd=tmp_path, check=False)
    assert result.returncode == -getattr(signal, name), result.stdout
    expected = np.roll(grid, (5, 0 if "roll_each_" in roll else 7), (0, 1))
    assert np.array_equal(np.load(tmp_path / "grid.npy"), expected)


def test_handlers_are_left_as_they_were(tmp_path):
    need_linux("/proc/self/status")
    script = """if True:
        import os, re, signal, numpy as np, torch_roll_inplace as tri
        caught = lambda: re.findall("Sig(?:Cgt|Ign).*", open("/proc/self/status").read())
        signal.signal(signal.SIGTERM, lambda *_: print("the program's own"))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        before = caught()
        tri.roll_(np.memmap("file", mode="w+", shape=100), 1)
        assert caught() == before
        os.kill(os.getpid(), signal.SIGTERM)
        """
    assert "the program's own" in run_python("-c", script, cwd=tmp_path).stdout
