"""Maps chunks without keeping their intermediates, which backward computes again."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.utils import checkpoint

from ... import _torch_private
from ..._arguments import share_storage
from .._snapshot import snapshot, tensor_slots
from . import buffer
from .geometry import Chunk, Tiling

# Takes the modules to use, then what a `ChunkFunction` takes.
ModulesFunction = Callable[[Any, Tensor, Chunk], Tensor]

_SAMPLES_PER_CHUNK = 61
_MAX_COPIED_BYTES = 32 << 10


def map_recomputing(
    input: Tensor, tiling: Tiling, function: ModulesFunction, modules: Any, copy_input: bool
) -> Tensor:
    """Return the mapped tensor. Backward sees `modules` as they are now, whatever happens to them.

    Without `copy_input`, changing `input` before backward is an error.
    """
    job = _Job(tiling, function, modules, input.device)
    try:
        output: Tensor = _Recompute.apply(job, input.clone() if copy_input else input, *job.tensors)
    except _UnlistedTensorError:
        job.restore_random_state()
        return map_with_checkpoints(input, tiling, functools.partial(function, modules))
    return output


def map_with_checkpoints(input: Tensor, tiling: Tiling, function: buffer.ChunkFunction) -> Tensor:
    """The same for a function that may use any tensor. If it changes, backward can only raise."""

    def checkpointed(tokens: Tensor, chunk: Chunk) -> Tensor:
        if _torch_private.is_compiling():  # a compiled graph cannot change
            return checkpoint.checkpoint(function, tokens, chunk, use_reentrant=False)
        samples: list[Tensor] = []

        def checked(tokens: Tensor) -> Tensor:
            result = function(tokens, chunk)
            samples.append(_sample(result))
            if len(samples) > 1:
                _require_same(samples[0], samples.pop())
            return result

        with checkpoint.set_checkpoint_early_stop(False):
            result: Tensor = checkpoint.checkpoint(checked, tokens, use_reentrant=False)
        return result

    return buffer.map_for_autograd(input, tiling, checkpointed)


class _UnlistedTensorError(Exception):
    """The function needs the gradient of a tensor that its modules do not hold."""


class _Job:
    """All that it takes to repeat a forward pass, but for the values of its tensors."""

    def __init__(
        self, tiling: Tiling, function: ModulesFunction, modules: Any, device: torch.device
    ) -> None:
        self.tiling, self._function, self._device = tiling, function, device
        self._modules = snapshot(modules)
        self._slots = [(c, key, id(c[key])) for c, key in tensor_slots(self._modules)]
        by_id = {identity: c[key] for c, key, identity in self._slots}
        self._ids, self.tensors = list(by_id), list(by_id.values())
        self._autocast = (
            torch.is_autocast_enabled(device.type),
            torch.get_autocast_dtype(device.type),
        )
        self._random_state = self._get_random_state()

    def bound_to(self, tensors: Sequence[Tensor]) -> buffer.ChunkFunction:
        by_id = dict(zip(self._ids, tensors, strict=True))
        for container, key, identity in self._slots:
            container[key] = by_id[identity]
        return functools.partial(self._function, self._modules)

    def restore_random_state(self) -> None:
        self._set_random_state(self._random_state)

    @contextlib.contextmanager
    def replay(self) -> Iterator[None]:
        now = self._get_random_state()
        self.restore_random_state()
        try:
            with torch.enable_grad():
                yield
        finally:
            self._set_random_state(now)

    def autocast(self) -> torch.autocast:
        enabled, dtype = self._autocast
        return torch.autocast(self._device.type, dtype, enabled, cache_enabled=False)

    def _get_random_state(self) -> list[Tensor]:
        if self._device.type == "cpu":
            return [torch.get_rng_state()]
        device_state = torch.get_device_module(self._device).get_rng_state(self._device)
        return [torch.get_rng_state(), device_state]

    def _set_random_state(self, state: list[Tensor]) -> None:
        torch.set_rng_state(state[0])
        if state[1:]:
            torch.get_device_module(self._device).set_rng_state(state[1], self._device)


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: _Job, input: Tensor, *tensors: Tensor) -> Tensor:
        leaves = _leaves(tensors, ctx.needs_input_grad[2:])
        function, samples, saved = job.bound_to(leaves), list[Tensor](), set[int]()

        def note_saved(tensor: Tensor) -> None:
            if not samples:
                saved.update(i for i, leaf in enumerate(leaves) if share_storage(tensor, leaf))

        def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
            tokens = tokens.detach().requires_grad_()
            # In grad mode, so that the same kernels and random draws are used as in backward.
            with torch.enable_grad(), saved_tensors_hooks(note_saved, lambda _: _), job.autocast():
                result = function(tokens, chunk)
            if not samples and not _uses_only(result, [tokens, *leaves]):
                raise _UnlistedTensorError
            samples.append(_sample(result))
            return result.detach()

        output = buffer.map_in_one_buffer(input, job.tiling, on_chunk)
        # Changing a tensor that the ops save is an error, as ever. Small others may change freely.
        saved.update(i for i, t in enumerate(tensors) if t.nbytes > _MAX_COPIED_BYTES)
        ctx.save_for_backward(input, *(t for i, t in enumerate(tensors) if i in saved))
        ctx.copies = {i: t.detach().clone() for i, t in enumerate(tensors) if i not in saved}
        ctx.originals = {i: tensors[i] for i in ctx.copies}
        ctx.job, ctx.samples, job.tensors = job, torch.cat(samples), []
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        input, *saved = ctx.saved_tensors
        needs, by_reference = ctx.needs_input_grad[2:], iter(saved)
        differentiable = torch.is_grad_enabled()
        tensors = []
        for i in range(len(needs)):
            if i not in ctx.copies:
                tensors.append(next(by_reference))
            elif differentiable and needs[i]:  # the old values, with the history of the original
                tensors.append(ctx.copies[i] + (ctx.originals[i] - ctx.originals[i].detach()))
            else:
                tensors.append(ctx.copies[i])
        is_batched = _torch_private.is_legacy_batched(grad) or _torch_private.functorch_is_active()
        backward = _backward_at_once if differentiable or is_batched else _backward_in_one_buffer
        with ctx.job.replay():
            grads, samples = backward(ctx.job, grad, input, tensors, needs, differentiable)
        _require_same(ctx.samples, torch.cat(samples))
        return None, *grads


Gradients = tuple[list[Tensor | None], list[Tensor]]  # and the samples of the recomputed chunks


def _backward_in_one_buffer(
    job: _Job, grad: Tensor, input: Tensor, tensors: list[Tensor], needs: Sequence[bool], _: bool
) -> Gradients:
    leaves = _leaves(tensors, needs)
    function, samples = job.bound_to(leaves), []

    def on_chunk(output_grad: Tensor, chunk: Chunk) -> Tensor:
        tokens = chunk.take_from_unshifted(input.detach()).requires_grad_()
        with job.autocast():
            result = function(tokens, chunk)
        samples.append(_sample(result))
        result.backward(output_grad, inputs=[tokens, *(t for t in leaves if t.requires_grad)])
        return torch.zeros_like(tokens) if tokens.grad is None else tokens.grad

    input_grad = buffer.map_in_one_buffer(grad.detach(), job.tiling, on_chunk)
    grads = [leaf.grad for leaf in leaves]
    for leaf in leaves:  # the job outlives this call, and autograd copies a gradient that is shared
        leaf.grad = None
    return [input_grad, *grads], samples


def _backward_at_once(
    job: _Job,
    grad: Tensor,
    input: Tensor,
    tensors: list[Tensor],
    needs: Sequence[bool],
    differentiable: bool,
) -> Gradients:
    """Hold the whole graph, as a second derivative needs."""
    # Aliases, so that the hooks of the originals do not hear of this inner pass.
    input, *tensors = (
        t.view_as(t) if t.requires_grad and need else t.detach().requires_grad_(need)
        for t, need in zip([input, *tensors], [True, *needs], strict=True)
    )
    function, samples = job.bound_to(tensors), []

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        result = function(tokens, chunk)
        samples.append(_sample(result))
        return result

    with job.autocast():
        output = buffer.map_for_autograd(input, job.tiling, on_chunk)
    wanted = [t for t in (input, *tensors) if t.requires_grad]
    grads = iter(
        torch.autograd.grad(output, wanted, grad, create_graph=differentiable, allow_unused=True)
    )
    return [next(grads) if t.requires_grad else None for t in (input, *tensors)], samples


def _leaves(tensors: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor]:
    return [t.detach().requires_grad_(need) for t, need in zip(tensors, needs, strict=True)]


def _uses_only(result: Tensor, leaves: Sequence[Tensor]) -> bool:
    allowed, seen, stack = set(map(id, leaves)), set(), [result.grad_fn]
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            if hasattr(node, "variable") and id(node.variable) not in allowed:
                return False
            stack += [source for source, _ in node.next_functions]
    return True


def _sample(result: Tensor) -> Tensor:
    values = result.detach().flatten()
    return values[:: len(values) // _SAMPLES_PER_CHUNK | 1].clone()


def _require_same(first: Tensor, second: Tensor) -> None:
    # Kernels that are not deterministic differ in their last bits.
    tolerance = min(64 * torch.finfo(first.dtype).eps, 0.02) * first.nan_to_num(0, 0, 0).abs().max()
    if first.dtype != second.dtype or ((first - second).abs() > tolerance).any():
        raise RuntimeError(
            "Backward computed the windows again and got other values than forward did. Something "
            "that they depend on has changed since, such as a weight, a mode or a method."
        )
