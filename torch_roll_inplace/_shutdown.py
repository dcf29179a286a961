"""Keeps a daemon thread that rolls from aborting the process as Python exits.

Before 3.14, Python ends such a thread by unwinding its stack, which aborts the process if the
thread is in a function of torch that has released the GIL (cpython#87135). So once all exit
handlers have run, we let the rolls that are under way finish, and block those that start later.
Each public function in `_functions.py` first checks `exiting_thread`.
"""

import atexit
import sys
import threading
import time
import traceback
from types import FrameType

# A roll may never finish, for instance if it waits for a rank that has died.
_MAX_WAIT_SECONDS = 30

exiting_thread: int | None = None


def block_unless_exiting_thread() -> None:
    """Never return on a daemon thread, as Python itself does from 3.14 on."""
    if threading.get_ident() != exiting_thread:
        threading.Event().wait()


def _wait_for_rolls() -> None:
    global exiting_thread
    exiting_thread = threading.get_ident()
    deadline = time.monotonic() + _MAX_WAIT_SECONDS
    while any(map(_is_rolling, sys._current_frames().values())) and time.monotonic() < deadline:
        time.sleep(0.001)


def _is_rolling(innermost: FrameType) -> bool:
    """Whether a thread is in one of the public functions, and has not been blocked there."""
    modules = {frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(innermost)}
    return f"{__package__}._functions" in modules and __name__ not in modules


class _WaitsWhenDropped:
    """An exit handler that acts after all others, which may need a daemon thread to roll.

    `atexit` has no way to order handlers last, but it drops them only once all have run.
    """

    def __call__(self) -> None:
        pass

    def __del__(self) -> None:
        # `multiprocessing` drops the handlers in a child too, whose main thread is still running.
        if not threading.main_thread().is_alive():
            _wait_for_rolls()


if sys.version_info < (3, 14):
    atexit.register(_WaitsWhenDropped())
