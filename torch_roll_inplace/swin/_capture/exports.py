"""Tells `_block.py` whether an export, a trace or an fx graph holds chunks or stock code."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import fx

from ... import _context
from .._base.reasons import warn_once

_REMEDY = "Convert it with chunk_when_captured=True to keep the saving, for one image size"


def keeps_chunks(block: Any) -> bool:
    """Whether the export or trace that is running is to hold the ops of each chunk."""
    is_exporting, is_tracing = _context.is_exporting(), _context.is_tracing()
    if is_tracing and _context.is_exporting_to_onnx():
        say_it_holds_stock_code(block, "An ONNX model with dynamo=False", "Leave that option out")
    elif is_exporting or is_tracing:
        if block._chunk_when_captured:
            return True
        say_it_holds_stock_code(block, "An exported or traced model", _REMEDY)
    return False


def say_it_holds_stock_code(
    block: Any, what: str, remedy: str = "Run the converted model itself to keep the saving"
) -> None:
    if vars(block).get("_chunk_when_captured") is not False:
        text = f"{what} holds the stock code of each Swin block, and so saves no memory. {remedy}."
        warn_once(block, what, f"{text} chunk_when_captured=False turns this warning off.")


def trace_symbolically(
    block: Any, stock_class: Any, args: Sequence[Any], kwargs: dict[str, Any], tracer: Any
) -> Any:
    """Trace the stock code, since a feature extractor may be asked for any of its nodes.

    torchvision removes dead code once it has chosen its outputs. A block that has none of those
    within it then becomes one call of the module.
    """
    graph = tracer.graph
    last = next(reversed(graph.nodes))
    output = stock_class.forward(block, *args, **kwargs)
    is_extracted = hasattr(tracer, "node_to_qualname") and block is not tracer.root
    if not (is_extracted and isinstance(output, fx.Proxy)):
        say_it_holds_stock_code(block, "An fx graph", "Make the blocks leaf modules of its tracer")
        return output
    nodes = list(graph.nodes)
    inner, call = nodes[nodes.index(last) + 1 :], tracer.create_arg((tuple(args), kwargs))
    traced = vars(graph).setdefault("_swin_blocks", [])
    traced.append(_Traced(block, tracer.path_of_module(block), call, inner, output.node))
    graph.eliminate_dead_code = functools.partial(_collapse_and_eliminate, graph, traced)
    return output


@dataclass
class _Traced:
    block: Any
    path: str
    call: tuple[Any, Any]
    inner: list[fx.Node]
    output: fx.Node


def _collapse_and_eliminate(graph: Any, blocks: list[_Traced], *args: Any) -> Any:
    del graph.eliminate_dead_code, graph._swin_blocks
    constants = {}
    # The last block goes first, since its arguments may be an earlier one's output.
    for traced in reversed(blocks):
        within = set(traced.inner)
        if not all(within.issuperset(node.users) for node in within - {traced.output}):
            remedy = "That is only so for the blocks within which it has a return node"
            say_it_holds_stock_code(traced.block, "A feature extractor", remedy)
        elif vars(traced.block).get("_chunk_when_captured") is not False:
            with graph.inserting_after(traced.inner[-1]):
                call = graph.call_module(traced.path, *traced.call)
            traced.output.replace_all_uses_with(call)
            constants[call] = [str(node.target) for node in traced.inner if node.op == "get_attr"]
            for node in reversed(traced.inner):
                graph.erase_node(node)
    result = graph.eliminate_dead_code(*args)
    # The tracer's own constants are part of an extractor's state_dict, so they stay.
    for call in [node for node in graph.nodes if node in constants]:
        with graph.inserting_before(call):
            for name in (name for name in constants[call] if "." not in name):
                graph.get_attr(name)
    return result
