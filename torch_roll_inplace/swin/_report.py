"""`swin.report`, which shows for one call which blocks saved memory and where the peak was."""

import contextlib
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx.node import map_aggregate

from .._torch_private import swin as private
from ._base import reasons
from ._base.guards import is_scripted
from ._base.state import Cache
from ._convert import why_not_convertible
from ._recognize.structure import attention_path
from ._run.job import nodes_of

_MARK = "swin.report:"
_LOG_LEVEL = "KINETO_LOG_LEVEL"


@dataclass(frozen=True, repr=False)
class Report:
    # For each block's name, this says why it was not chunked, or is None if it was.
    blocks: dict[str, str | None]
    peak_mib: float | None  # This is None if torch reported no allocation.
    peak_module: str  # This is a module's name, which is empty for the model itself, or "backward".
    device: str

    def __repr__(self) -> str:
        rows = [("block", "chunked")]
        for name, why in self.blocks.items():
            rows.append((name or "the model", "yes" if why is None else f"no: it {why}"))
        width = max(len(name) for name, _ in rows)
        peak = "peak: torch reported no allocation"
        if self.peak_mib is not None:
            peak = f"peak: {self.peak_mib:.1f} MiB on {self.device}, in "
            peak += self.peak_module or "the model's own forward"
        return "\n".join([*(f"{name:{width}}  {text}" for name, text in rows), peak])


def report(model: nn.Module, /, *args: Any, **kwargs: Any) -> Report:
    """Call `model(*args, **kwargs)` once, in the modes that are set, and say what that saved.

    With grad mode on, a backward pass from the outputs follows. It leaves each `.grad` as it was.
    The result prints as a table. The peak counts the tensors that the call allocates, on the device
    where that is most. It is measured with the profiler, so no other may be running.

    Example:
        >>> with torch.no_grad():
        ...     swin.report(torch.nn.Linear(8, 1024), torch.ones(1024, 8)).peak_mib
        4.0
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    if private.is_profiling():
        raise RuntimeError("cannot measure memory while another profiler is running")
    modules, running = dict(model.named_modules()), [""]
    blocks = {name: module for name, module in modules.items() if attention_path(module)}
    # The keys are tags, since the copies of a compiled block share theirs.
    heard: dict[object, str | None] = {}

    def listen(block: Any, reason: str | None) -> None:
        heard[block._tag] = heard.get(block._tag) or reason

    def mark(entered: str | None, *_: Any) -> None:
        if not torch.compiler.is_dynamo_compiling():
            running[:] = [*running, entered] if entered else running[:-1] or [""]
            with torch.profiler.record_function(_MARK + running[-1]):
                pass

    def step() -> None:
        outputs = _tensors_in(model(*args, **kwargs))
        if losses := [t.sum().abs() for t in outputs if t.requires_grad]:
            del outputs
            mark("backward")
            _backward(sum(losses[1:], losses[0]), model)

    # The arguments are detached, so that backward stops at them.
    args, kwargs = _cut_off((args, kwargs))
    # A hook on a block's layer would make the block run its stock code.
    layers = {id(m) for block in blocks.values() for m in block.modules() if m is not block}
    with contextlib.ExitStack() as stack:
        reasons.listeners.append(listen)
        stack.callback(reasons.listeners.remove, listen)
        for name, module in modules.items():
            if name and id(module) not in layers and not is_scripted(module):
                enter, leave = functools.partial(mark, name), functools.partial(mark, None)
                stack.enter_context(module.register_forward_pre_hook(enter))
                stack.enter_context(module.register_forward_hook(leave, always_call=True))
        with _quiet_profiler(), torch.autograd.profiler.profile(profile_memory=True) as profile:
            step()

    held, peak, current = dict[str, int](), (0, "", ""), ""
    results: Any = profile.kineto_results
    for event in sorted(results.events(), key=lambda event: event.start_ns()):
        name, kind = event.name(), event.device_type().name.lower()
        device = kind if kind == "cpu" else f"{kind}:{event.device_index()}"
        size = event.nbytes() if name == "[memory]" else 0
        if name.startswith(_MARK):
            current = name.removeprefix(_MARK)
        held[device] = held.get(device, 0) + size
        if held[device] > peak[0]:
            peak = (held[device], current, device)
    known = Cache()
    reasons_by_block = {
        name: _why_not_chunked(block, heard, known) for name, block in blocks.items()
    }
    return Report(reasons_by_block, peak[0] / 2**20 or None, *peak[1:])


@contextlib.contextmanager
def _quiet_profiler() -> Iterator[None]:
    """Turn off the profiler's log, unless the user has set its level. Kineto reads that once."""
    is_ours = _LOG_LEVEL not in os.environ
    os.environ.setdefault(_LOG_LEVEL, "6")
    try:
        yield
    finally:
        if is_ours:
            del os.environ[_LOG_LEVEL]


def _cut_off(value: Any) -> Any:
    if not any(tensor.grad_fn for tensor in _tensors_in(value)):
        return value
    if type(value) is dict:
        return {key: _cut_off(item) for key, item in value.items()}
    if type(value) in (tuple, list):
        return type(value)(map(_cut_off, value))
    return value.detach().requires_grad_() if isinstance(value, Tensor) else value


def _tensors_in(output: Any) -> list[Tensor]:
    found: list[Any] = []
    map_aggregate(vars(output) if is_dataclass(output) else output, found.append)
    return [value for value in found if isinstance(value, Tensor)]


def _backward(loss: Tensor, model: nn.Module) -> None:
    nodes = nodes_of(loss)
    leaves = [node.variable for node in nodes if hasattr(node, "variable")]
    grads = {tensor: tensor.grad for tensor in (*leaves, *model.parameters())}
    try:
        for tensor in grads:
            tensor.grad = None
        # Only `backward` runs a reentrant checkpoint, but it also runs an optimizer's hooks.
        if any("Checkpoint" in node.name() for node in nodes):
            loss.backward()
        else:
            torch.autograd.grad(loss, leaves, allow_unused=True)
    finally:
        for tensor, grad in grads.items():
            tensor.grad = grad


def _why_not_chunked(block: Any, heard: dict[object, str | None], known: Cache) -> str | None:
    if hasattr(block, "_stock_class"):
        return heard.get(block._tag, "was not called, or was compiled as stock code")
    obstacle = why_not_convertible(block, known)
    return "was never converted" + (f", and {obstacle}" if obstacle else "")
