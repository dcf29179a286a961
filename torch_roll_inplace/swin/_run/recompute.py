"""Maps chunks for autograd without keeping their intermediates, which backward computes again."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint

from ... import _context
from ..._torch_private import swin as private
from .._base.snapshot import snapshot, tensor_slots
from . import buffer
from .conditions import Conditions
from .draws import Rewind
from .geometry import Chunk, Tiling
from .job import NARROW, Job, ModulesFunction, UnlistedTensorError, is_ordinary
from .samples import require_same, sample_of, with_sources

_MAX_COPIED_BYTES = 32 << 10


def map_recomputing(
    input: Tensor, tiling: Tiling, function: ModulesFunction, modules: Any
) -> Tensor:
    """Return the mapped tensor. Changing `input` before backward is an error.

    `modules` is a snapshot. `function` keeps no state, and does not use the global generators.
    """
    job = Job(tiling, function, modules, Conditions(input.device))
    try:
        done = job.forward(input, [tensor.requires_grad for tensor in job.tensors])
    except UnlistedTensorError:
        job.bind(job.tensors)
        return map_with_checkpoints(input, tiling, function, modules, has_state=False)
    output: Tensor = _Recompute.apply(job, done, input, *job.tensors)
    return output


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, done: Any, input: Tensor, *tensors: Tensor) -> Tensor:
        output, saved = done
        # Changing a tensor that the ops save is an error, as ever. Small others may change freely.
        saved.update(i for i, t in enumerate(tensors) if t.nbytes > _MAX_COPIED_BYTES)
        ctx.save_for_backward(input, *(t for i, t in enumerate(tensors) if i in saved))
        ctx.copies = {i: t.clone() for i, t in enumerate(tensors) if i not in saved}
        ctx.originals = {i: tensors[i] for i in ctx.copies}
        # A reentrant checkpoint runs backward at once, and in a pass of its own for each block.
        ctx.has_hooks = private.top_hooks() is not None
        sample = with_sources(job.sample, input, tensors) if ctx.has_hooks else job.sample
        ctx.sample = sample if private.backward_id() < 0 else None
        ctx.job, job.tensors = job, []
        ctx.lock = threading.RLock()  # threads may share a graph, and a job has one set of tensors
        return output  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        input, *saved = ctx.saved_tensors
        needs, by_reference, tensors = ctx.needs_input_grad[3:], iter(saved), []
        for i, need in enumerate(needs):
            if i not in ctx.copies:
                tensors.append(next(by_reference))
            elif need and torch.is_grad_enabled():  # the old values, with the original's history
                tensors.append(ctx.copies[i] + (ctx.originals[i] - ctx.originals[i].detach()))
            else:
                tensors.append(ctx.copies[i])
        with ctx.lock:
            grads = ctx.job.backward(grad, input, tensors, needs)
            sample = ctx.job.sample
        if ctx.sample is not None:
            sample = with_sources(sample, input, tensors) if ctx.has_hooks else sample
            require_same(ctx.sample, sample)
        return None, None, *grads


def map_with_checkpoints(
    input: Tensor, tiling: Tiling, function: ModulesFunction, modules: Any, has_state: bool = True
) -> Tensor:
    """The same for a function that may use any tensor, and may store what it computes.

    Forward is recorded, and runs on `modules` themselves. Backward gets copies of them as they were
    before each chunk. If anything else has changed, it can only raise.
    """
    conditions = Conditions(input.device)
    is_narrow = input.dtype in NARROW and tiling.count > 1
    wide_sums: Any = _WideSums() if is_narrow else contextlib.nullcontext()

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        samples, rewind = list[Tensor](), Rewind(input, has_state)
        as_before = _as_now(modules) if has_state else lambda: modules

        def checked(tokens: Tensor) -> Tensor:
            draws = rewind.for_now() if samples else contextlib.nullcontext()
            used = as_before() if samples else modules
            with draws, conditions.restored(), wide_sums:
                result = function(used, tokens, chunk)
            samples.append(with_sources(sample_of(result), tokens, ()))
            if len(samples) > 1:
                require_same(samples[0], samples.pop())
            return result

        with checkpoint.set_checkpoint_early_stop(False):
            result: Tensor = checkpoint.checkpoint(
                checked, tokens, use_reentrant=False, preserve_rng_state=False
            )
        rewind.keep_if_drawn(lambda: function(as_before(), tokens.clone(), chunk))
        return result

    return buffer.map_for_autograd(input, tiling, on_chunk)


def _as_now(modules: Any) -> Callable[[], Any]:
    """Return what makes a copy of `modules` as they are now. Running it changes nothing."""

    def copy_of(modules: Any) -> tuple[Any, list[Tensor]]:
        twin, shared = snapshot(modules, with_hooks=True), []
        for holder, key in tensor_slots(twin):
            if is_ordinary(t := holder[key]) and t.numel() * t.itemsize <= _MAX_COPIED_BYTES:
                holder[key] = t.clone()
            else:
                shared.append(t)
        return twin, shared

    twin, shared = copy_of(modules)
    versions = list(map(_context.version_of, shared))

    def again() -> Any:
        if versions != list(map(_context.version_of, shared)):
            raise RuntimeError(
                "Backward cannot compute the windows again: a large tensor of their module has "
                "been modified by an inplace operation. Assign a new tensor instead."
            )
        return copy_of(twin)[0]

    return again


class _WideSums(TorchFunctionMode):
    """Has each use of a half-precision parameter go through one copy of it in float32."""

    def __init__(self) -> None:
        super().__init__()
        self._wide: dict[Tensor, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_aggregate((args, kwargs or {}), self._through_copy)
        return func(*args, **kwargs)

    def _through_copy(self, value: Any) -> Any:
        is_parameter = isinstance(value, Tensor) and value.is_leaf and value.requires_grad
        if not (is_parameter and value.dtype in NARROW and torch.is_grad_enabled()):
            return value
        if value not in self._wide:
            self._wide[value] = value.float()
        return self._wide[value].to(value.dtype)
