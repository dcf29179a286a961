"""Maps chunks for autograd without keeping their intermediates, which backward computes again.

`block.py` calls this when a converted block needs gradients.
"""

import functools
import threading
from typing import Any

import torch
from torch import Tensor

from ..._torch_private import swin as private
from . import buffer
from .checkpoint import Checkpoint, summing_in_float32
from .conditions import Conditions
from .geometry import Chunk, Tiling
from .job import MAX_COPIED_BYTES, Job, ModulesFunction, UnlistedTensorError
from .samples import require_same, with_sources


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
        return _map_with_checkpoints(input, tiling, functools.partial(function, modules))
    output: Tensor = _Recompute.apply(job, done, input, *job.tensors)
    return output


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, done: Any, input: Tensor, *tensors: Tensor) -> Tensor:
        output, saved = done
        # Changing a tensor that the ops save must raise in backward, as it does in the stock block.
        # The others may change freely, so we copy them if they are small.
        saved.update(i for i, t in enumerate(tensors) if t.nbytes > MAX_COPIED_BYTES)
        ctx.save_for_backward(input, *(t for i, t in enumerate(tensors) if i in saved))
        ctx.copies = {i: t.clone() for i, t in enumerate(tensors) if i not in saved}
        ctx.originals = {i: tensors[i] for i in ctx.copies}
        # Under saved-tensor hooks, the sample also covers the inputs, which a hook may round.
        # Inside a backward pass we take none, since a reentrant checkpoint differentiates at once.
        ctx.has_hooks = private.top_hooks() is not None
        sample = with_sources(job.sample, input, tensors) if ctx.has_hooks else job.sample
        ctx.sample = sample if private.backward_id() < 0 else None
        ctx.job, job.tensors = job, []
        # Threads may share a graph, but a job has only one set of tensors.
        ctx.lock = threading.RLock()
        return output  # type: ignore[no-any-return]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        input, *saved = ctx.saved_tensors
        needs, by_reference, tensors = ctx.needs_input_grad[3:], iter(saved), []
        for i, need in enumerate(needs):
            if i not in ctx.copies:
                tensors.append(next(by_reference))
            # This tensor has the old values and the original's history.
            elif need and torch.is_grad_enabled():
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


def _map_with_checkpoints(input: Tensor, tiling: Tiling, function: buffer.ChunkFunction) -> Tensor:
    """Record each chunk, which takes more memory but reaches any tensor that needs a gradient."""
    conditions, wide_sums = Conditions(input.device), summing_in_float32(input, tiling.count)

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        checkpoint = Checkpoint(lambda tokens: function(tokens, chunk), [tokens], conditions)
        with wide_sums:
            result = checkpoint.forward([tokens])
        checkpoint.release([tokens])
        return result

    return buffer.map_for_autograd(input, tiling, on_chunk)
