"""Maps chunks for autograd without keeping their intermediates, which backward computes again."""

import contextlib
import functools
import threading
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode
from torch.utils import checkpoint

from ... import _torch_private
from . import buffer
from .conditions import Conditions
from .draws import Rewind
from .geometry import Chunk, Tiling
from .job import NARROW, Job, ModulesFunction, UnlistedTensorError
from .samples import require_same, sample_of, with_sources

_MAX_COPIED_BYTES = 32 << 10


def map_recomputing(
    input: Tensor, tiling: Tiling, function: ModulesFunction, modules: Any, may_draw: bool = False
) -> Tensor:
    """Return the mapped tensor. Changing `input` before backward is an error.

    `modules` is a snapshot. `may_draw` says that `function` may use the global generators.
    """
    job, rewind = Job(tiling, function, modules, Conditions(input.device)), Rewind(input, may_draw)
    on_chunk = functools.partial(function, modules)

    def again() -> None:
        for chunk in tiling.chunks():
            on_chunk(chunk.take_from_unshifted(input).clone(), chunk)

    try:
        output: Tensor = _Recompute.apply(job, rewind, input, *job.tensors)
    except UnlistedTensorError:
        job.bind(job.tensors)
        rewind.keep_if_drawn(again)
        rewind.for_good()
        return map_with_checkpoints(input, tiling, on_chunk, may_draw)
    rewind.keep_if_drawn(again)
    return output


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, rewind: Rewind, input: Tensor, *tensors: Tensor) -> Tensor:
        output, saved = job.forward(input, ctx.needs_input_grad[3:])
        # Changing a tensor that the ops save is an error, as ever. Small others may change freely.
        saved.update(i for i, t in enumerate(tensors) if t.nbytes > _MAX_COPIED_BYTES)
        ctx.save_for_backward(input, *(t for i, t in enumerate(tensors) if i in saved))
        ctx.copies = {i: t.clone() for i, t in enumerate(tensors) if i not in saved}
        ctx.originals = {i: tensors[i] for i in ctx.copies}
        # A reentrant checkpoint runs backward at once, and in a pass of its own for each block.
        ctx.has_hooks = _torch_private.has_saved_tensors_hooks()
        sample = with_sources(job.sample, input, tensors) if ctx.has_hooks else job.sample
        ctx.sample = sample if _torch_private.backward_id() is None else None
        ctx.job, ctx.rewind, job.tensors = job, rewind, []
        ctx.lock = threading.RLock()  # threads may share a graph, and a job has one set of tensors
        return output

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
        with ctx.lock, ctx.rewind.for_now():
            grads = ctx.job.backward(grad, input, tensors, needs)
            sample = ctx.job.sample
        if ctx.sample is not None:
            sample = with_sources(sample, input, tensors) if ctx.has_hooks else sample
            require_same(ctx.sample, sample)
        return None, None, *grads


def map_with_checkpoints(
    input: Tensor, tiling: Tiling, function: buffer.ChunkFunction, may_draw: bool
) -> Tensor:
    """The same for a function that may use any tensor. If it changes, backward can only raise."""
    conditions = Conditions(input.device)
    is_narrow = input.dtype in NARROW and tiling.count > 1
    wide_sums: Any = _WideSums() if is_narrow else contextlib.nullcontext()

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        samples, rewind = list[Tensor](), Rewind(input, may_draw)

        def checked(tokens: Tensor) -> Tensor:
            draws = rewind.for_now() if samples else contextlib.nullcontext()
            with draws, conditions.restored(), wide_sums:
                result = function(tokens, chunk)
            samples.append(with_sources(sample_of(result), tokens, ()))
            if len(samples) > 1:
                require_same(samples[0], samples.pop())
            return result

        with checkpoint.set_checkpoint_early_stop(False):
            result: Tensor = checkpoint.checkpoint(
                checked, tokens, use_reentrant=False, preserve_rng_state=False
            )
        rewind.keep_if_drawn(lambda: function(tokens.clone(), chunk))
        return result

    return buffer.map_for_autograd(input, tiling, on_chunk)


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
