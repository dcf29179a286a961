"""Keeps the checks from changing, or depending on, anything that other threads share."""

import contextlib
import random
import sys
import types
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch

from ... import _torch_private
from .._base.reasons import CannotChunkError, NotCheckedError, TransientError
from .._run.conditions import is_capturing

Result = TypeVar("Result")

_PYTHON_GENERATOR = random.random.__self__  # type: ignore[attr-defined]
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

    That is a new thread. But none may be left at exit, and one that imports would wait for ever
    for an import that the caller is in. Then the caller's own thread serves, if it is as plain.
    """
    if is_capturing(device):
        raise NotCheckedError("cannot be checked during stream capture. Call it once before that")
    if device.type not in ("cpu", "meta"):
        torch.accelerator.synchronize(device)  # that thread has another stream
    try:
        with ThreadPoolExecutor(1) as thread:
            future = None
            with contextlib.suppress(RuntimeError):
                future = None if _is_importing() else thread.submit(torch.no_grad()(check))
            if future is not None:
                return future.result()
        with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, None, False):
            if sys.getprofile() is None and _torch_private.thread_is_plain():
                return check()
        raise NotCheckedError("cannot be checked in an import or at exit, under a mode")
    except (MemoryError, Warning) as error:
        raise TransientError(f"could not be checked ({error!r})") from error
    finally:
        future = None  # its error would hold this frame


@contextlib.contextmanager
def keeping_to_itself(
    where: str, generator: torch.Generator | None = None, may_choose_kernels: bool = False
) -> Iterator[None]:
    """Stop this thread just before it draws a random number, but for torch's from `generator`.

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
            if (owner is _PYTHON_GENERATOR or reseeds) and not _is_importing(frame, isolated):
                refuse(_DRAWS)
            if not may_choose_kernels and _torch_private.chooses_kernels(builtin):
                refuse(_KERNELS)
        elif event == "call" and _names_numpy_random(frame) and not _is_importing(frame, isolated):
            refuse(_DRAWS)

    before = sys.getprofile()
    with _torch_private.drawing_from(lambda: generator or refuse(_DRAWS)):
        sys.setprofile(profile)
        try:
            yield
        finally:
            sys.setprofile(before)
    if refusals:  # the block has caught it
        raise CannotChunkError(refusals[0])


def _names_numpy_random(frame: types.FrameType) -> bool:
    """NumPy's functions make no profile event, so the code that would call them is read."""
    module = sys.modules.get("numpy.random")
    if module is None or frame.f_globals.get("__name__", "").startswith(("torch.", "torch_roll")):
        return False
    names, generator = (
        frame.f_code.co_names,
        getattr(getattr(module, "rand", 0), "__self__", module),
    )
    return any(
        value is module
        or (value is sys.modules["numpy"] and "random" in names)
        or (callable(value) and getattr(value, "__self__", None) is generator)
        for value in map(frame.f_globals.get, names)
    )


def _is_importing(frame: Any = None, since: Any = None) -> bool:
    frame, first = frame or sys._getframe(), since and since.__code__
    while frame and frame.f_code is not first and frame.f_code.co_name != "_find_and_load":
        frame = frame.f_back
    return frame is not None and frame.f_code is not first
