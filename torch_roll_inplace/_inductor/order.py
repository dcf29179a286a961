"""Orders a graph so that old values are read before they are overwritten, for `reinplace.py`.

The rule: **no node passes one that has an effect, and random ops keep their order.** Any other node
only computes its result from its inputs, so it may run as soon as those exist.
"""

import bisect
import contextlib
import itertools
from collections import defaultdict
from collections.abc import Iterator

from torch.fx import Graph, Node

from .nodes import has_effect


class Order:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._effects = list(filter(has_effect, graph.nodes))
        self._after: dict[Node, list[Node]] = defaultdict(list)
        draws = [node for node in graph.nodes if node.is_impure() and not has_effect(node)]
        for earlier, later in itertools.pairwise(draws):
            self._after[later].append(earlier)

    def try_to_put(self, first: Node, *, before: Node) -> bool:
        """Ask for an order, unless the rule forbids it or `first` needs the result of `before`."""
        if first is before:
            return True
        if self._segment(first) > self._segment(before) or self._needs(first, before):
            return False
        self._after[before].append(first)
        return True

    @contextlib.contextmanager
    def undoing_on_error(self) -> Iterator[None]:
        before = {node: list(earlier) for node, earlier in self._after.items()}
        try:
            yield
        except Exception:
            self._after = defaultdict(list, before)
            raise

    def apply(self) -> bool:
        """Move nodes up as requested and return True, unless that would break the rule."""
        position: dict[Node, int] = {}
        for root in self._graph.nodes:
            stack = [root]
            while stack:
                waiting = [node for node in self._sources(stack[-1]) if node not in position]
                if waiting:
                    stack += reversed(waiting)
                else:
                    position.setdefault(stack.pop(), len(position))
        segments = list(map(self._segment, position))
        if segments != sorted(segments):
            return False
        for previous, node in itertools.pairwise(position):
            if previous.next is not node:
                previous.append(node)
        return True

    def _segment(self, node: Node) -> int:
        """Return the node's segment. Each effect is one, and so are the nodes between two."""
        return bisect.bisect_left(self._effects, node) + bisect.bisect_right(self._effects, node)

    def _sources(self, node: Node) -> list[Node]:
        return [*node.all_input_nodes, *self._after.get(node, ())]

    def _needs(self, node: Node, other: Node) -> bool:
        seen, stack = set(), [node]
        while stack and other not in seen:
            new = [source for source in self._sources(stack.pop()) if source not in seen]
            seen.update(new)
            stack += new
        return other in seen
