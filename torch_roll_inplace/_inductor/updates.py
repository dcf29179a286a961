"""Finds, for `reinplace.py`, the writes by which a functional graph updates a buffer.

`cache[i].roll_(...)` arrives as a chain of new tensors, which ends in a write to the input:

    layer = select(cache, i)
    rolled = _rolled(layer)                  write 0, to cache[i]
    new = select_scatter(cache, rolled, i)   no write: `rolled` is there already
    copy_(cache, new)                        likewise

Each of these nodes gets a `Place`: where in the input its value would lie if the writes were made
in place, and after how many of them.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor
from torch.fx import Node

from .._arguments import share_storage
from . import nodes
from .nodes import aten, fake, first_input

# A step is a view op and its other arguments.
ViewStep = tuple[Any, tuple[Any, ...], dict[str, Any]]


class CannotReinplaceError(Exception):
    """The graph does something that this analysis does not follow, so it keeps its copies."""


@dataclass(frozen=True)
class Place:
    steps: tuple[ViewStep, ...]
    view: Tensor  # This is a fake tensor.
    version: int  # This counts the writes that the value has seen.
    holds: frozenset[int] = frozenset()  # These writes are known to lie within `view`.

    def viewed(self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Place":
        # The views of a complex tensor are extern ops, and Inductor loses track of their aliasing.
        if self.view.is_complex():
            raise CannotReinplaceError
        try:
            with self.view.fake_mode:  # type: ignore[attr-defined]
                view = op(self.view, *fake(args), **fake(kwargs))
        # Only the strides of the rolled copy allowed this view.
        except (RuntimeError, ValueError) as error:
            raise CannotReinplaceError from error
        if not share_storage(view, self.view):
            raise CannotReinplaceError
        whole = nodes.known_equal(view.numel(), self.view.numel())
        holds = self.holds if whole else frozenset()
        return Place((*self.steps, (op, args, kwargs)), view, self.version, holds)


@dataclass
class Updates:
    buffer: Node
    write_back: Node | None  # This is the final `copy_` into an input.
    places: dict[Node, Place] = field(default_factory=dict)
    # Each write comes with its destination.
    writes: list[tuple[Node, Place]] = field(default_factory=list)
    # Each read is a reader, and the node with a place that it reads.
    reads: list[tuple[Node, Node]] = field(default_factory=list)


def find_updates(buffer: Node, write_back: Node | None) -> Updates:
    updates = Updates(buffer, write_back, {buffer: Place((), fake(buffer), 0)})
    for node in buffer.graph.nodes:
        if nodes.is_input(node):
            if node is not buffer and nodes.aliases(node, buffer):
                raise CannotReinplaceError
        elif any(source in updates.places for source in node.all_input_nodes):
            _visit(updates, node)
    return updates


def _visit(updates: Updates, node: Node) -> None:
    places = updates.places
    first = node.args[0] if node.args else None
    place = places.get(first) if isinstance(first, Node) else None
    read = node.all_input_nodes
    if place is None:
        pass
    elif node.target in nodes.READS_NO_DATA:
        return
    elif node.target in nodes.VIEWS:
        places[node] = place.viewed(node.target, node.args[1:], node.kwargs)
        return
    elif _puts_back(node, places):
        places[node] = places[nodes.replacement_values(node)]  # type: ignore[index]
        return
    elif node.target is aten.copy.default:  # `copy` uses only the shape of its first argument.
        read = nodes.other_inputs(node)
    elif node.target in nodes.IN_PLACE:
        places[node] = _write(updates, node, place, place)
        read = nodes.other_inputs(node)
    elif node.target in nodes.VIEW_OF_SCATTER or node is updates.write_back:
        places[node] = _assign(updates, node, place)
        if not updates.writes or updates.writes[-1][0] is not node:
            return
        read = nodes.other_inputs(node)

    for source in (source for source in read if source in places):
        if node not in places and _depends_on_memory(node, source):
            raise CannotReinplaceError
        updates.reads.append((node, source))


def _puts_back(node: Node, places: dict[Node, Place]) -> bool:
    """Whether `node` copies values to the very place where they are."""
    values = nodes.replacement_values(node)
    return values in places and nodes.same_elements(
        places[values].view, places[first_input(node)].view
    )


def _assign(updates: Updates, node: Node, whole: Place) -> Place:
    """Return the place of `whole` after `node` has put its second argument into a part of it."""
    is_whole_slice = node.target is aten.slice_scatter.default and not (
        node.args[2:] or node.kwargs
    )
    if node is updates.write_back or is_whole_slice:
        part = whole
    else:
        part = whole.viewed(nodes.VIEW_OF_SCATTER[node.target], node.args[2:], node.kwargs)
    source = updates.places.get(node.args[1])  # type: ignore[arg-type]
    latest = len(updates.writes)
    if source and source.version == latest and nodes.same_elements(source.view, part.view):
        unseen = set(range(whole.version, latest))
        if part is whole or unseen <= source.holds:
            return replace(whole, version=latest, holds=whole.holds | source.holds)
    return _write(updates, node, replace(whole, version=latest) if part is whole else whole, part)


def _write(updates: Updates, node: Node, whole: Place, part: Place) -> Place:
    number = len(updates.writes)
    expanded = any(op is aten.expand.default for op, _, _ in part.steps)
    if whole.version != number or expanded or updates.write_back in updates.places:
        raise CannotReinplaceError  # The node changes a copy, so the input must not see this write.
    updates.writes.append((node, part))
    return replace(whole, version=number + 1, holds=whole.holds | {number})


def _depends_on_memory(node: Node, source: Node) -> bool:
    """Whether `node` does more with `source` than to read its values."""
    layout_ops = (aten.as_strided_scatter.default, aten.sym_storage_offset.default)
    return node.op != "output" and (
        nodes.aliases(node, source)
        or (nodes.has_effect(node) and not _only_copies_from(node, source))
        or node.target in (*layout_ops, aten.sym_stride.int)
    )


def _only_copies_from(node: Node, source: Node) -> bool:
    return node.target is aten.copy_.default and node.args[0] is not source
