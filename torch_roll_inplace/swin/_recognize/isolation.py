"""Keeps the checks from changing, or depending on, anything that other threads share.

`verdicts.py` and `_windows/checks.py` run their checks through `isolated`.
"""

import contextlib
import random
import re
import sys
import threading
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import torch

from ... import _context
from ..._torch_private import dispatch
from ..._torch_private import swin as private
from .._base.checkpoints import may_be_in_checkpoint
from .._base.reasons import CannotChunkError, NotCheckedError, TransientError
from .._run.conditions import is_capturing
from .._run.rng import drawing_from

Result = TypeVar("Result")

DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")  # These types of device have autocast.
_PYTHON_GENERATOR = random.random.__self__  # type: ignore[attr-defined]
# This matches torch's C++ functions that choose kernels or their precision.
_SETS_KERNELS = re.compile("_set_.*(sdp|tf32|precision)")
_DRAWS = (
    "draws random numbers in {}. Only dropout of each element, and stochastic depth in a module "
    "whose class is named DropPath, can be done in chunks"
)
_KERNELS = (
    "sets the precision or the kernels of its layers in {}. Put that inside the layer that it "
    "concerns"
)


def isolated(check: Callable[[], Result], device: torch.device) -> Result:
    """Run `check` where nothing is known of the caller's autocast, modes, tracer or transforms.

    That is a new thread, or the caller's own if it is as plain and has to serve: no thread can be
    started at exit, one would wait for ever for a module that the caller is importing, and on a
    GPU it would get a cuBLAS workspace, which torch never frees.
    """
    if is_capturing(device):
        raise NotCheckedError("cannot be checked during stream capture. Call it once before that")
    with contextlib.ExitStack() as stack:
        for kind in filter(torch.is_autocast_enabled, DEVICE_TYPES):
            stack.enter_context(torch.autocast(kind, enabled=False))
        for _ in range(private.function_modes()):
            stack.callback(private.push_function_mode, private.pop_function_mode())
        return _in_a_plain_thread(check, device)


def _in_a_plain_thread(check: Callable[[], Result], device: torch.device) -> Result:
    pool, future = ThreadPoolExecutor(1), None
    is_importing = _is_importing(sys._getframe())
    has_mode = _context.added_keys() or torch.overrides.has_torch_function((device,))
    in_function = may_be_in_checkpoint() and not torch.is_inference_mode_enabled()
    is_plain = not (has_mode or in_function or sys.getprofile() or dispatch.dual_level() >= 0)
    if has_streams := device.type not in ("cpu", "meta"):
        # A new thread has another stream, so the weights must be ready.
        torch.accelerator.synchronize(device)
    try:
        with contextlib.suppress(RuntimeError):
            if not (is_plain and (is_importing or has_streams)):
                thread = pool.submit(threading.get_ident).result()
                future = pool.submit(torch.no_grad()(check))
        if future is None and is_plain:
            with torch.inference_mode(False), torch.no_grad():
                return check()
        while future and is_importing and wait([future], 0.1).not_done:
            frame = sys._current_frames()[thread]
            if frame.f_code.co_name == "acquire" and _is_importing(frame):
                future = None  # The check is waiting for an import that this thread has begun.
        if future is None:
            raise NotCheckedError("cannot be checked under a mode, in an import or at exit")
        return future.result()
    except (MemoryError, Warning) as error:
        raise TransientError(f"could not be checked ({error!r})") from error
    finally:
        pool.shutdown(wait=future is not None)
        future = None  # An error in the future would otherwise form a cycle with this frame.


@contextlib.contextmanager
def forbid_global_rng(
    where: str, generator: torch.Generator | None = None, may_choose_kernels: bool = False
) -> Iterator[None]:
    """Raise just before this thread draws a random number. With `generator`, torch draws from that.

    Comparing states before and after would also see the draws of other threads.
    """
    refusals = []

    def refuse(reason: str) -> Any:
        refusals.append(reason.format(where))
        raise CannotChunkError(refusals[0])

    def profile(frame: types.FrameType, event: str, builtin: Any) -> None:
        if event == "c_call":
            owner = getattr(builtin, "__self__", None)
            reseeds = owner is torch.default_generator and "seed" in builtin.__name__
            if (owner is _PYTHON_GENERATOR or reseeds) and not _is_importing(frame):
                refuse(_DRAWS)
            if not may_choose_kernels and _SETS_KERNELS.match(getattr(builtin, "__name__", "")):
                refuse(_KERNELS)
        elif event == "call" and _names_numpy_random(frame) and not _is_importing(frame):
            refuse(_DRAWS)

    before = sys.getprofile()
    with drawing_from(lambda: generator or refuse(_DRAWS)):
        sys.setprofile(profile)
        try:
            yield
        finally:
            sys.setprofile(before)
    if refusals:  # The block has caught our error, so raise it again.
        raise CannotChunkError(refusals[0])


def _names_numpy_random(frame: types.FrameType) -> bool:
    """Whether a frame's code names `numpy.random`, whose functions make no profile event."""
    module = sys.modules.get("numpy.random")
    if module is None or frame.f_globals.get("__name__", "").startswith(("torch.", "torch_roll")):
        return False
    names = frame.f_code.co_names
    generator = getattr(getattr(module, "rand", 0), "__self__", module)
    return any(
        value is module
        or (value is sys.modules["numpy"] and "random" in names)
        or (callable(value) and getattr(value, "__self__", None) is generator)
        for value in map(frame.f_globals.get, names)
    )


def _is_importing(frame: Any) -> bool:
    """Whether `frame` is within an import, but for one that began before the running check."""
    frame = frame.f_back
    while frame and frame.f_code is not _in_a_plain_thread.__code__:
        if frame.f_globals.get("__name__") in ("importlib._bootstrap", "_frozen_importlib"):
            return True
        frame = frame.f_back
    return False
