"""Adds our pass and the lowerings of its ops to Inductor, which has no public hook for either."""

import functools
from collections.abc import Callable
from typing import Any

from torch.fx import Graph

from .._torch_private import inductor
from .nodes import IN_PLACE_ROLLS
from .reinplace import reinplace_rolls


@functools.cache
def add_pass() -> None:
    """Run our pass just before Inductor's own, which is where graphs may begin to mutate."""
    ops = IN_PLACE_ROLLS.values()
    for op in ops:
        inductor.make_fallback(op, inductor.constrain_to_fake_tensors, warn=False)
        inductor.lowerings[op] = functools.partial(_lower, inductor.lowerings[op])
    post_grad: Any = inductor.post_grad
    inductors_pass = post_grad.reinplace_inplaceable_ops

    @functools.wraps(inductors_pass)
    def both_passes(*args: Any, **kwargs: Any) -> Any:
        for graph in (arg for arg in args if isinstance(arg, Graph)):
            reinplace_rolls(graph)
            if any(node.target in ops for node in graph.nodes):
                _update_fake_values(graph, args[0])
        return inductors_pass(*args, **kwargs)

    post_grad.reinplace_inplaceable_ops = both_passes


def _lower(as_extern_call: Callable[..., Any], input: Any, *args: Any, **kwargs: Any) -> Any:
    """Realize all that reads `input` before the roll. Inductor would do so only after it."""
    input.realize()
    graph = inductor.V.graph
    # A view as another dtype is a buffer of its own, with its own readers (pytorch#198101).
    names = [input.get_name()]
    for buffer in graph.buffers:
        if set(buffer.get_inputs_that_alias_output()).intersection(names):
            names.append(buffer.get_name())
    for name in names:
        graph.mark_buffer_mutated(name)
    return as_extern_call(input, *args, **kwargs)


def _update_fake_values(graph: Graph, updater: Any) -> None:
    """Refresh the graph's fake values, but for fused ops, which raise if an input is new."""
    fused = {node: node.target for node in graph.nodes if hasattr(node.target, inductor.IS_FUSED)}
    if fused and all(hasattr(updater, name) for name in ("processed_hashes", "hash_node")):
        for node in fused:
            node.target = functools.partial(lambda value, /, *_, **__: value, node.meta.get("val"))
        updater.incremental_update()
        for node, target in fused.items():
            node.target = target
            if isinstance(updater.processed_hashes, dict):
                updater.processed_hashes[node] = updater.hash_node(node)
            else:
                updater.processed_hashes.add(updater.hash_node(node))
