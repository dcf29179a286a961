"""The forward pass of a converted block: who is calling, and then its plan or its stock code."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function

from .. import _torch_private
from . import _captured
from ._chunking import draws
from ._chunking.run import Run, draw_scales, run_in_chunks
from ._plan import Plan, Request, is_plain, is_small_inference
from ._recipe import CannotChunkError, SettlingError


def forward(block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Run the block in chunks where that is known to give the same, and its own code elsewhere."""
    if torch.compiler.is_dynamo_compiling():
        from ._compiled import front

        return front.forward(block, stock_class, args, kwargs)
    return uncompiled(block, stock_class, args, kwargs)


@_torch_private.unseen_by_dynamo
def uncompiled(block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    first = args[0] if args else next(iter(kwargs.values()), None)
    if isinstance(first, torch.fx.Proxy):
        return _captured.trace_symbolically(block, stock_class, args, kwargs, first.tracer)
    is_traced = _torch_private.is_tracing()
    is_captured = is_traced or _torch_private.is_compiling()
    if not _captured.keeps_chunks(block) if is_captured else is_small_inference(block, first):
        return stock_class.forward(block, *args, **kwargs)
    try:
        with _torch_private.tracing_paused():
            request = Request(block, args, kwargs)
            plan = request.plan_here(is_captured) if is_captured else request.decide()
    except CannotChunkError as reason:
        say_why(block, reason)
        plan = None
    if plan is None:
        return stock_class.forward(block, *args, **kwargs)

    def run(x: Tensor) -> Tensor:
        return _run(plan, request, x if is_plain(x) else x.as_subclass(Tensor), is_captured)

    # A subclass gets to wrap the result, and so to pass on its metadata.
    x = request.x
    return as_returned(
        run(x) if is_plain(x) else handle_torch_function(run, (x,), x), plan.recipe.layers.outputs
    )


def _run(plan: Plan, request: Request, x: Tensor, is_captured: bool) -> Tensor:
    call, recipe = plan.call, plan.recipe
    tokens = x.unflatten(1, call.sizes) if call.is_flat else x
    if _torch_private.is_tracing():
        with _torch_private.tracing_paused():
            shape = tuple(tokens.shape)
        for dim, size in enumerate(shape):
            tokens = tokens.unflatten(dim, (size,))  # the trace raises at any other size
    parts = recipe.layers.found_in(request.block)
    drops = [(position, parts[path]) for position, path in recipe.layers.stochastic_depth(parts)]
    scales = draw_scales(drops, tokens)
    seed = draws.read_seed(draws.new_seed()) if recipe.has_dropout and not is_captured else None
    run = Run(recipe, plan.mask(request.block, request.values), scales, seed)
    output = run_in_chunks(run, parts, tokens, plan.tiling, request.needs_gradients)
    return output.flatten(1, -2) if call.is_flat else output


def as_returned(output: Tensor, count: int | None) -> Any:
    return output if count is None else (output, *[None] * (count - 1))


def say_why(block: Any, reason: CannotChunkError) -> None:
    if not isinstance(reason, SettlingError) and str(reason) not in block._reasons_given:
        block._reasons_given.add(str(reason))
        warnings.warn(
            f"A converted {type(block).__name__} runs its own code, and so saves no memory, "
            f"because it {reason}.",
            stacklevel=2,
        )
