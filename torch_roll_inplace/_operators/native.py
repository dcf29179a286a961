"""Calls the native operators that move bytes. Every eager roll of a tensor ends up here."""

import atexit
import sys
import threading
import time
from typing import Any

import torch

from .._torch_private.dispatch import call_boxed, handle_of

ROLL = handle_of(torch.ops.torch_roll_inplace._roll_eagerly.default)
ROLL_ONE_DIM = handle_of(torch.ops.torch_roll_inplace._roll_one_dim.default)
ROLL_EACH = handle_of(torch.ops.torch_roll_inplace._roll_each_eagerly.default)

_python_is_exiting = False


def call(operator: Any, *args: Any) -> None:
    """Call the dispatcher. Unlike `torch.ops`, this does not look for `__torch_function__`."""
    if _python_is_exiting:
        _pause_daemon_thread()
    call_boxed(operator, *args)


# Before 3.14, Python ends a daemon thread by unwinding its stack, which aborts the process if the
# thread is inside an operator (cpython#87135). So at exit we let the rolls that are under way
# finish, and have daemon threads wait outside the operator until Python ends them.
@atexit.register
def _wait_for_rolls() -> None:
    global _python_is_exiting
    _python_is_exiting = True
    while any(frame.f_code is call.__code__ for frame in sys._current_frames().values()):
        time.sleep(0.001)


def _pause_daemon_thread() -> None:
    # The pause has an end, since another exit handler may be waiting for this thread.
    if threading.current_thread().daemon:
        time.sleep(1)
