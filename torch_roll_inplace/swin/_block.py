"""The `forward` of a converted block, which runs either its plan or its stock code.

The subclass that `_convert.py` makes calls this. Compilers and exporters are sent to `_capture/`.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function

from .. import _context
from ._base.reasons import CannotChunkError, NotWantedError, announce
from ._capture import exports
from ._decide.plan import TOO_SMALL, Plan, Request, is_plain, is_small_inference
from ._recognize import calls
from ._run import rng
from ._run.block import Run, draw_scales, run_in_chunks
from ._run.geometry import of_fixed_size

_SMALL = NotWantedError(TOO_SMALL)


def forward(block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Run the block in chunks where that is known to give the same, and its own code elsewhere."""
    if not torch.compiler.is_dynamo_compiling():
        return _eagerly(block, stock_class, args, kwargs)
    from ._capture import dynamo

    output = dynamo.as_operator(block, args, kwargs)
    if output is dynamo.BREAK_THE_GRAPH:
        return torch.compiler.disable(_eagerly)(block, stock_class, args, kwargs)
    return stock_class.forward(block, *args, **kwargs) if output is None else output


@_context.unseen_by_dynamo
def _eagerly(block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    x = args[0] if args else next(iter(kwargs.values()), None)
    if isinstance(x, torch.fx.Proxy):
        return exports.trace_symbolically(block, stock_class, args, kwargs, x.tracer)
    is_traced = _context.is_tracing()
    is_captured = is_traced or _context.is_compiling()
    if is_captured and not exports.keeps_chunks(block):
        return stock_class.forward(block, *args, **kwargs)
    outcome: Plan | CannotChunkError = _SMALL
    if is_captured or not is_small_inference(block, x):
        try:
            with _context.tracing_paused():
                request = Request(block, args, kwargs, is_captured, is_traced)
                outcome = block._history.choose(request).outcome
        except CannotChunkError as reason:
            outcome = reason.without_frames()
    if isinstance(outcome, CannotChunkError):
        announce(block, outcome)
        return stock_class.forward(block, *args, **kwargs)
    announce(block, None)

    def run(x: Tensor) -> Tensor:
        return _run(outcome, request, x if is_plain(x) else x.as_subclass(Tensor), is_captured)

    # A tensor subclass gets to wrap the result, and so to pass on its metadata.
    x = request.x
    output = run(x) if is_plain(x) else handle_torch_function(run, (x,), x)
    count = outcome.recipe.layers.outputs
    return output if count is None else (output, *[None] * (count - 1))


def _run(plan: Plan, request: Request, x: Tensor, is_captured: bool) -> Tensor:
    call, recipe = plan.call, plan.recipe
    if call.is_flat and _context.is_tracing():
        # The trace must check the sizes that it is given, and not only their product.
        sizes = calls.given_sizes(request.block, request.values, call.size_slots)
        x = x.view(x.shape[0], *sizes, x.shape[-1])
    elif call.is_flat:
        x = x.unflatten(1, call.sizes)
    tokens = of_fixed_size(x)
    parts = recipe.layers.found_in(request.guards.modules)
    scales = draw_scales([(at, parts[path]) for at, path in recipe.layers.drops(parts)], tokens)
    seed = rng.read_seed(rng.new_seed()) if recipe.has_dropout and not is_captured else None
    run = Run(recipe, request.mask(recipe), scales, seed)
    output = run_in_chunks(run, parts, tokens, plan.tiling, request.needs_gradients)
    return output.flatten(1, -2) if call.is_flat else output
