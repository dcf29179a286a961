"""Rewrites the ops that return several views as one slice or select for each that is used.

`reinplace.py` does this first, since it follows only ops that return one view.
"""

import operator
from typing import Any

from torch.fx import Graph, Node

from .nodes import aten, emit, fake

_SPLITS = (aten.split.Tensor, aten.split_with_sizes.default, aten.unbind.int)


def take_views_one_by_one(graph: Graph) -> None:
    for split in [node for node in graph.nodes if node.target in _SPLITS]:
        if split.kwargs or any(user.target is not operator.getitem for user in split.users):
            continue
        for user in list(split.users):
            view = _view(split, user.args[1] % len(fake(split)), user)
            view.meta["val"] = fake(user)
            user.replace_all_uses_with(view)
            graph.erase_node(user)
        graph.erase_node(split)


def _view(split: Node, index: int, before: Node) -> Node:
    if split.target is aten.unbind.int:
        input, dim, *_ = (*split.args, 0)
        return emit(before, aten.select.int, input, dim, index)
    input, given, dim, *_ = (*split.args, 0)
    sizes: Any = given if isinstance(given, (list, tuple)) else [given] * len(fake(split))
    start = 0
    for size in sizes[:index]:
        start = _sum(start, size, before)
    end = None if index == len(sizes) - 1 else _sum(start, sizes[index], before)
    return emit(before, aten.slice.Tensor, input, dim, start, end)


def _sum(a: Any, b: Any, before: Node) -> Any:
    if not isinstance(a, Node) and not isinstance(b, Node):
        return a + b
    with before.graph.inserting_before(before):
        node = before.graph.call_function(operator.add, (a, b))
    node.meta["val"] = fake(a) + fake(b)
    return node
