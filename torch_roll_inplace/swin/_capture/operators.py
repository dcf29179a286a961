"""A block's forward and backward passes as two operators, which compilers cannot look into.

A checkpoint would not do: a compiled backward recomputes all blocks before its first gradient.
Both operators are pure. Their random draws come in as scales and a seed.

`dynamo.py` puts the forward operator into the graph.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.reasons import CannotChunkError, announce
from .._base.recipe import Slot
from .._base.snapshot import snapshot
from .._base.state import owner_of
from .._decide.plan import Request
from .._run import buffer, rng, samples
from .._run.block import Run
from .._run.conditions import is_capturing
from .._run.geometry import Axis, Chunk, Tiling
from .._run.job import Job, ModulesFunction
from .call_sites import BY_KEY, CallSite

# Both operators take the arguments of `_Pass`, and which of `tensors` need gradients.
_INPUTS = (
    "Tensor x, Tensor[] tensors, Tensor[] scales, Tensor? mask, Tensor? seed, Tensor tag, "
    "SymInt[] sizes, SymInt[] scaled, bool[] needs"
)
# The operators run between CUDA graphs, not in them, since they keep tensors and read their seed on
# the host.
_TAGS = (torch.Tag.cudagraph_unsafe,)


@torch.library.custom_op(
    "torch_roll_inplace_swin::forward",
    mutates_args=(),
    schema=f"({_INPUTS}, bool trains, str key) -> (Tensor, Tensor)",
    tags=_TAGS,
)
def forward(x: Tensor, tensors: list[Tensor], *args: Any) -> tuple[Tensor, Tensor]:
    """Return the output, and a sample with which backward can check what it recomputes."""
    scales, mask, seed, tag, sizes, scaled, needs, trains, key = args
    call_site = BY_KEY[key]
    call_site.refresh(tag)
    call = _Pass(call_site, trains, x, tensors, scales, mask, seed, tag, sizes, scaled)
    announce(call.block, call.reason)
    if trains:
        # Leaving inference mode also turns autograd on again inside an operator.
        with torch.inference_mode(False):
            job = call.job()
            output, _ = job.forward(call.tokens, call.in_order_of(job, needs))
        sample = samples.with_sources(job.sample.to(call_site.dtype), x, tensors)
    else:
        with torch.inference_mode(torch.is_inference_mode_enabled()), torch.no_grad():
            with call_site.conditions.restored():
                function = functools.partial(call.function, call.block)
                output = buffer.map_in_one_buffer(call.tokens, call.tiling, function)
            sample = x.new_zeros(3 * samples.SIZE, dtype=call_site.dtype)
    # Autograd would refuse an in-place op on a view, and a saved-tensor hook might round floats.
    return output.to(call_site.dtype).view(x.shape).detach(), sample.view(torch.uint8)


@forward.register_fake
def _(x: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
    dtype = BY_KEY[args[-1]].dtype
    sample = x.new_empty(3 * samples.SIZE * dtype.itemsize, dtype=torch.uint8)
    return x.new_empty(x.shape, dtype=dtype), sample


def _gradients(
    grad: Tensor, sample: Tensor, x: Tensor, tensors: list[Tensor], *args: Any
) -> list[Tensor]:
    """Return the gradient of `x`, and then those of the tensors that `needs` asks for."""
    *others, needs, key = args
    call_site, differentiable = BY_KEY[key], torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(differentiable):
        call = _Pass(call_site, True, x, tensors, *others)
        job = call.job()
        grad = grad.reshape(call.tokens.shape)
        x_grad, *found = job.backward(grad, call.tokens, job.tensors, call.in_order_of(job, needs))
    assert x_grad is not None
    # The compiler may give the sample's memory to another tensor before the pass ends.
    again = samples.with_sources(job.sample.to(call_site.dtype), x, tensors)
    samples.require_same(sample.clone().view(call_site.dtype), again)
    by_id = dict(zip(map(id, job.tensors), found, strict=True))
    grads = [(by_id.get(id(t)), t) for t in itertools.compress(call.tensors, needs)]
    dense = (t.new_zeros(t.shape) if g is None else g for g, t in grads)
    return list(_unaliased_contiguous([x_grad.to(x.dtype).reshape(x.shape), *dense]))


def _unaliased_contiguous(tensors: list[Tensor]) -> Iterator[Tensor]:
    """Yield the tensors as an operator's outputs must be: contiguous, and sharing no memory."""
    seen: list[torch.UntypedStorage] = []
    for tensor in tensors:
        storage = tensor.untyped_storage()
        is_own = storage.nbytes() == tensor.nbytes and not any(storage is s for s in seen)
        seen.append(storage)
        is_dense = is_own and tensor.is_contiguous()
        yield tensor if is_dense else tensor.clone(memory_format=torch.contiguous_format)


_backward = torch.library.custom_op(
    "torch_roll_inplace_swin::backward",
    _gradients,
    mutates_args=(),
    schema=f"(Tensor grad, Tensor sample, {_INPUTS}, str key) -> Tensor[]",
    tags=_TAGS,
)


@_backward.register_fake
def _(grad: Tensor, sample: Tensor, x: Tensor, tensors: list[Tensor], *args: Any) -> list[Tensor]:
    return [t.new_empty(t.shape) for t in (x, *itertools.compress(tensors, args[-2]))]


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    x, tensors, scales, mask, seed, tag, ctx.sizes, ctx.scaled, ctx.needs, _, ctx.key = inputs
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(output[1], x, mask, seed, tag, *tensors, *scales)


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Any, ...]:
    sample, x, mask, seed, tag, *rest = ctx.saved_tensors
    tensors, scales = rest[: len(ctx.needs)], rest[len(ctx.needs) :]
    # Only a backend that leaves the graph as it is can ask for a second derivative.
    gradients = _gradients if torch.is_grad_enabled() else _backward
    constants = (ctx.sizes, ctx.scaled, ctx.needs, ctx.key)
    grads = iter(gradients(grad, sample, x, tensors, scales, mask, seed, tag, *constants))
    x_grad, others = next(grads), [next(grads) if need else None for need in ctx.needs]
    # Autograd takes an empty list of any type for a list of tensors, and expects one back.
    lists: list[Any] = [None if numbers else [] for numbers in constants[:3]]
    return x_grad, others, [None] * len(scales), None, None, None, *lists, None, None


forward.register_autograd(_differentiate, setup_context=_save)


class _Pass:
    """One run of a call site on its inputs, as a function and the chunks to run it on."""

    def __init__(
        self,
        call_site: CallSite,
        trains: bool,
        x: Tensor,
        tensors: Sequence[Tensor],
        scales: Sequence[Tensor],
        mask: Tensor | None,
        seed: Tensor | None,
        tag: Tensor,
        sizes: Sequence[int],
        scaled: Sequence[int],
    ) -> None:
        # Each alias is a distinct object, so that a shared weight gets each part of its gradient
        # once.
        self.tensors = [t.view_as(t) if torch.is_grad_enabled() else t.detach() for t in tensors]
        self.block, self._values = call_site.call(tag, self.tensors, sizes)
        self._values |= {Slot.TOKENS: x, Slot.MASK: mask}
        self._call_site, self._tag, self.tokens = call_site, tag, x
        self._scales = dict(zip(scaled, scales, strict=True))
        if seed is not None and is_capturing(x.device):
            raise RuntimeError("a compiled Swin block with dropout cannot run in a CUDA graph")
        self._seed = None if seed is None else rng.read_seed(seed)
        self.function: ModulesFunction
        self.reason = None
        try:
            request = call_site.arguments.call(
                lambda *a, **k: Request(self.block, a, k), self._values
            )
            request.trains = trains or request.is_training
            plan = request.plan(self.block._chunk_size)
            drops = plan.recipe.layers.drops(request.guards.modules)
            if drops != call_site.drops or (plan.recipe.has_dropout and seed is None):
                raise CannotChunkError("has other random layers than when it was compiled")
        except CannotChunkError as reason:
            self.reason, self.function = reason.without_frames(), self._stock_code
            self.tiling = Tiling(len(x), [Axis(n, n, 0, n) for n in x.shape[1:-1]], x.numel())
        else:
            self.tokens, self.tiling = x.reshape(len(x), *plan.call.sizes, -1), plan.tiling
            shaped = {p: _per_sample(s, self.tokens) for p, s in self._scales.items()}
            run = Run(plan.recipe, request.mask(plan.recipe), shaped, self._seed)
            parts = plan.recipe.layers.found_in(request.guards.modules)
            self.function = lambda _, *args: run(parts, *args)

    def job(self) -> Job:
        return Job(self.tiling, self.function, self.block, self._call_site.conditions)

    def in_order_of(self, job: Job, needs: Sequence[bool]) -> list[bool]:
        wanted = set(map(id, itertools.compress(self.tensors, needs)))
        if any(t.requires_grad and not any(t is own for own in self.tensors) for t in job.tensors):
            raise RuntimeError("a Swin block has got a new parameter. Compile the model again.")
        return [id(tensor) in wanted for tensor in job.tensors]

    def _stock_code(self, block: Any, tokens: Tensor, chunk: Chunk) -> Tensor:
        """Run the stock code with the graph's random draws, if chunks are refused at run time."""
        block, drops, one = snapshot(block), self._call_site.drops, tokens.new_ones(1)
        for path in {path for _, path in drops}:
            scales = [self._scales.get(position, one) for position, same in drops if same == path]
            block.get_submodule(path).forward = _scaling_by(itertools.cycle(scales))
        own_forward = functools.partial(block._stock_class.forward, block)
        values = self._values | {Slot.TOKENS: tokens.clone()}
        drawing: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
        if not torch.is_inference_mode_enabled():
            seed = self._seed
            drawing = rng.forbidden() if seed is None else rng.seeded(seed, tokens.device)
        with drawing:
            output = self._call_site.arguments.call(own_forward, values)
        original = owner_of(self._tag).block()
        # Some blocks fit their window and shift to the input, and must remember that.
        for name in ("window_size", "shift_size"):
            if original is not None and name in vars(block):
                vars(original)[name] = vars(block)[name]
        return output[0] if isinstance(output, tuple) else output  # type: ignore[no-any-return]


def _per_sample(scale: Tensor, x: Tensor) -> Tensor:
    return scale.view(-1, *[1] * (x.dim() - 1))


def _scaling_by(scales: Iterator[Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: x * _per_sample(next(scales), x).to(x.dtype)
