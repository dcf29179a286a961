"""Answers what this thread is running under, and what kind of tensor it has been given.

`_operators/choose.py` and `swin/` decide from these answers how a call must go.
"""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from ._torch_private import dispatch, torchscript
from ._torch_private.dispatch import dual_level, keys_of_thread

# Every thread has these dispatch keys, unless it is in inference mode.
DEFAULT_KEYS = dispatch.key_bits("BackendSelect", "ADInplaceOrView")

is_tracing = torchscript.is_tracing
_graph_with_dual_level_exists = False


# All threads share torch's flags, so the next three also look at this thread's own stack.
def is_compiling() -> bool:
    if is_dynamo_compiling():
        return True
    compilers = (dispatch.DYNAMO_FRAMES, *dispatch.EXPORT_FRAMES)
    return torch.compiler.is_compiling() and _is_called_from(*compilers)


def is_exporting() -> bool:
    return torch.compiler.is_exporting() and _is_called_from(*dispatch.EXPORT_FRAMES)


def is_exporting_to_onnx() -> bool:
    return torchscript.may_be_exporting_to_onnx() and _is_called_from("torch.onnx.")


def calling_frames() -> Iterator[FrameType]:
    """Yield this thread's Python frames, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back


def _is_called_from(*modules: str) -> bool:
    names = (str(frame.f_globals.get("__name__")) for frame in calling_frames())
    return any(name.startswith(modules) for name in names)


def unseen_by_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do what `torch.compiler.disable` does, but do not import Dynamo, which is slow."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))
    return lambda *args: (disabled() if dispatch.DYNAMO in sys.modules else function)(*args)


@contextlib.contextmanager
def tracing_paused() -> Iterator[None]:
    """Keep `torch.jit.trace` from recording the block, in which sizes are then plain ints."""
    with contextlib.ExitStack() as stack:
        if is_tracing():
            stack.callback(torchscript.swap_tracer, torchscript.swap_tracer(None))
        yield


def added_keys() -> int:
    """Return the dispatch keys that modes, transforms and tracers have added to this thread."""
    return keys_of_thread().raw_repr() & ~DEFAULT_KEYS  # type: ignore[no-any-return]


def note_dual_level_in_graph() -> None:
    """Remember that a compiled graph may enter a dual level of forward-mode AD."""
    global _graph_with_dual_level_exists
    _graph_with_dual_level_exists |= dual_level() >= 0


def may_have_tangent(tensor: Tensor) -> bool:
    # In torch 2.14, a graph made by Dynamo enters a dual level without telling `forward_ad`.
    if _graph_with_dual_level_exists:
        with contextlib.suppress(RuntimeError):  # Some layouts cannot have a tangent.
            if forward_ad.unpack_dual(tensor, level=0).tangent is not None:
                return True
    return dual_level() >= 0  # type: ignore[no-any-return]


def intercepts(tensor: Tensor) -> bool:
    """Whether the class of `tensor` has a `__torch_dispatch__` of its own."""
    return type(tensor).__torch_dispatch__ is not dispatch.PLAIN_DISPATCH


def overrides_functions(tensor: Tensor) -> bool:
    """Whether the class of `tensor` has a `__torch_function__` that is not disabled."""
    return type(tensor).__torch_function__ is not dispatch.PLAIN_FUNCTIONS


def is_fake(tensor: Tensor) -> bool:
    """Whether a compiler or an exporter made `tensor`, which then has no values."""
    return isinstance(tensor, (dispatch.FakeTensor, dispatch.FunctionalTensor))


def version_of(tensor: Tensor) -> int | None:
    """Return the version, which an inference tensor lacks even after its `.data` is replaced."""
    try:
        return None if tensor.is_inference() else dispatch.read_version(tensor)
    except RuntimeError:
        return None


def base_of(view: Tensor) -> Tensor | None:
    base = getattr(view, dispatch.BASE)
    return getattr(view, dispatch.INFERENCE_BASE, None) if base is None else base
