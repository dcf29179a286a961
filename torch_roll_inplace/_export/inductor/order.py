"""Orders a functional graph so that old values are read before they are overwritten."""

import itertools
from collections import defaultdict

from torch.fx import Graph, Node


class Order:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._after: dict[Node, list[Node]] = defaultdict(list)

    def try_to_put(self, first: Node, *, before: Node) -> bool:
        """Ask for an order, unless `first` needs the result of `before`."""
        if first is before:
            return True
        if first.op == "output" or self._needs(first, before):
            return False
        self._after[before].append(first)
        return True

    def apply(self) -> None:
        """Move up what has to come earlier, and keep the order of everything else."""
        done: dict[Node, None] = {}
        for root in self._graph.nodes:
            stack = [root]
            while stack:
                waiting = [node for node in self._sources(stack[-1]) if node not in done]
                if waiting:
                    stack += reversed(waiting)
                else:
                    done.setdefault(stack.pop())
        for previous, node in itertools.pairwise(done):
            if previous.next is not node:
                previous.append(node)

    def _sources(self, node: Node) -> list[Node]:
        return [*node.all_input_nodes, *self._after.get(node, ())]

    def _needs(self, node: Node, other: Node) -> bool:
        seen, stack = set(), [node]
        while stack and other not in seen:
            new = [source for source in self._sources(stack.pop()) if source not in seen]
            seen.update(new)
            stack += new
        return other in seen
