"""What this thread is running under, and what kind of tensor it has."""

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

from ._torch_private import front, script
from ._torch_private.front import bits_of, dual_level, keys_of_thread
from ._torch_private.inductor import DYNAMO

_EMPTY = torch.empty(0, device="cpu")  # whose sizes are tensors to the tracer
_graph_with_dual_level_exists = False

is_tracing: Callable[[], bool] = script.is_tracing or (lambda: isinstance(_EMPTY.numel(), Tensor))


# Some flags are shared by all threads, so these also ask what this thread is doing.
def is_compiling() -> bool:
    return is_dynamo_compiling() or (
        torch.compiler.is_compiling() and _is_called_from(script.DYNAMO, *script.EXPORTERS)
    )


def is_exporting() -> bool:
    return torch.compiler.is_exporting() and _is_called_from(*script.EXPORTERS)


def is_exporting_to_onnx() -> bool:
    return script.onnx_flag() and _is_called_from("torch.onnx.")


def unseen_by_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """Do what `torch.compiler.disable` does, but do not import Dynamo, which is slow."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))
    return lambda *args: (disabled() if DYNAMO in sys.modules else function)(*args)


def calling_frames() -> Iterator[FrameType]:
    """Yield this thread's Python frames, innermost first."""
    frame = sys._getframe(1)
    while frame is not None:
        yield frame
        frame = frame.f_back  # type: ignore[assignment]


def _is_called_from(*modules: str) -> bool:
    names = (str(frame.f_globals.get("__name__")) for frame in calling_frames())
    return any(name.startswith(modules) for name in names)


@contextlib.contextmanager
def tracing_paused() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if is_tracing():
            stack.callback(script.set_tracer, script.get_tracer())
            script.set_tracer(None)
        yield


def key_bits(*names: str) -> int:
    """Return the set of those of these dispatch keys that this torch has."""
    bits = 0
    for name in names:
        with contextlib.suppress(RuntimeError, TypeError):
            bits |= bits_of(front.KeySet(front.parse_key(name) or getattr(front.Key, name, None)))
    return bits


ALWAYS_ON = key_bits("BackendSelect", "ADInplaceOrView")


def added_keys() -> int:
    """Return the dispatch keys that modes, transforms and tracers have added to this thread."""
    return bits_of(keys_of_thread()) & ~ALWAYS_ON if keys_of_thread and bits_of else -1


def note_dual_level_in_graph() -> None:
    global _graph_with_dual_level_exists
    _graph_with_dual_level_exists |= dual_level() >= 0


def may_have_tangent(tensor: Tensor) -> bool:
    if _graph_with_dual_level_exists:  # in 2.14, Dynamo's graphs do not tell `forward_ad`
        with contextlib.suppress(RuntimeError):  # a layout that has no tangents
            if forward_ad.unpack_dual(tensor, level=0).tangent is not None:
                return True
    return dual_level() >= 0


def intercepts(tensor: Tensor) -> bool:
    """Whether the class of `tensor` sees each operator that is called on it."""
    return type(tensor).__torch_dispatch__ is not front.PLAIN_DISPATCH


def overrides_functions(tensor: Tensor) -> bool:
    return type(tensor).__torch_function__ is not front.PLAIN_FUNCTIONS


def is_fake(tensor: Tensor) -> bool:
    classes = (front.FakeTensor, front.FunctionalTensor)
    return intercepts(tensor) if None in classes else isinstance(tensor, classes)


def version_of(tensor: Tensor) -> int | None:
    """An inference tensor has none, even once its `.data` has been replaced."""
    try:
        return None if tensor.is_inference() else front.read_version(tensor)
    except RuntimeError:
        return None


def base_of(view: Tensor) -> Tensor | None:
    base = getattr(view, front.BASE, None)
    return getattr(view, front.INFERENCE_BASE, None) if base is None else base
