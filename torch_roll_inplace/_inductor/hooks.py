"""Where we join Inductor, which has no public place for either."""

import contextlib
import functools
import sys
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch.fx import Graph

from .._torch_private import find, inductor


def extend_cache_key(key_of: Callable[[Any], str | None], key: str) -> None:
    """Add `key_of(module)` to the cache key of each graph, or failing that, `key` to all."""
    details = find(inductor.CACHE_KEY)
    if details is None:
        if key not in torch.compiler.config.cache_key_tag:
            torch.compiler.config.cache_key_tag += key
    elif getattr(details.__init__, "key_of", None) is not key_of:
        initialise = details.__init__

        @functools.wraps(initialise)
        def extended(self: Any, gm: Any, *args: Any, **kwargs: Any) -> None:
            initialise(self, gm, *args, **kwargs)
            if addition := key_of(gm):
                self.torch_roll_inplace = addition

        extended.key_of = key_of  # type: ignore[attr-defined]
        details.__init__ = extended


def add_pass(graph_pass: Callable[[Graph], None], ops: Collection[Any]) -> None:
    """Run `graph_pass`, which emits the mutating `ops`, where Inductor first allows mutation."""
    reinplace = find(inductor.IN_PLACE_PASS) if inductor.COMPILER in sys.modules else None
    if reinplace is None or getattr(reinplace, "preceded_by", None) is graph_pass:
        return
    parts = list(map(find, inductor.LOWERING))
    if any(part is None for part in parts):
        return
    realize_readers, current, make_fallback, keep_strides, lowerings = parts

    def lower(as_extern_call: Callable[..., Any], input: Any, *args: Any, **kwargs: Any) -> Any:
        # Inductor does this only after it has scheduled the call, so they would read too late.
        input.realize()
        # A view as another dtype is a buffer of its own, with its own readers (pytorch#198101).
        names = [input.get_name()]
        for buffer in current.graph.buffers:
            if set(buffer.get_inputs_that_alias_output()).intersection(names):
                names.append(buffer.get_name())
        for name in names:
            realize_readers(current.graph, name)
        return as_extern_call(input, *args, **kwargs)

    @functools.wraps(reinplace)
    def both(*args: Any, **kwargs: Any) -> Any:
        for graph in (arg for arg in args if isinstance(arg, Graph)):
            graph_pass(graph)
            if any(node.target in ops for node in graph.nodes):
                _update_fake_values(graph, args[0])
        return reinplace(*args, **kwargs)

    with contextlib.suppress(TypeError):  # a changed signature
        for op in ops:
            make_fallback(op, keep_strides, warn=False)
            lowerings[op] = functools.partial(lower, lowerings[op])
        both.preceded_by = graph_pass  # type: ignore[attr-defined]
        module, _, name = inductor.IN_PLACE_PASS.partition(":")
        setattr(sys.modules[module], name, both)


def _update_fake_values(graph: Graph, updater: Any) -> None:
    """Inductor raises if a fused op gets another input, so run its update past those ops."""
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
