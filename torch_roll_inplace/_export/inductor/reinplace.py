"""Rewrites `_rolled` to `_roll`: on the graph's input if it updates one, else on a private copy."""

import contextlib

import torch
from torch.fx import Graph, Node

from . import nodes
from .nodes import IN_PLACE_ROLLS, aten, emit, fake, first_input
from .order import Order
from .updates import CannotReinplaceError, Place, Updates, find_updates

# Extern kernels whose result is a buffer of its own. Others may be views, or parts of a `cat`.
_MAKES_A_BUFFER = {
    *(aten.mm.default, aten.addmm.default, aten.bmm.default, aten.baddbmm.default),
    aten.convolution.default,
}


def reinplace_rolls(graph: Graph) -> None:
    rolls = [node for node in graph.nodes if node.target in IN_PLACE_ROLLS]
    if not rolls or not all(hasattr(fake(roll), "fake_mode") for roll in rolls):
        return
    order, planned = Order(graph), []
    for write_back in graph.find_nodes(op="call_function", target=aten.copy_.default):
        if first_input(write_back).op not in ("placeholder", "get_attr"):
            continue
        with contextlib.suppress(CannotReinplaceError):
            updates = find_updates(write_back)
            if any(node.target in IN_PLACE_ROLLS for node, _ in updates.writes):
                _read_in_time(updates, order)
                planned.append(updates)
                continue
        _guard_write_back(write_back)
    order.apply()

    for updates in planned:
        _update_in_place(updates)
    private: set[Node] = set()
    for roll in [node for node in graph.nodes if node.target in IN_PLACE_ROLLS]:
        _roll_a_private_buffer(roll, private)


def _read_in_time(updates: Updates, order: Order) -> None:
    """Have each old value read before the next write, or failing that, copied before it."""
    graph = updates.input.graph
    for reader, source in updates.reads:
        version = updates.places[source].version
        write = updates.writes[version][0] if version < len(updates.writes) else None
        if reader.op == "output" and source is updates.write_back:
            continue
        # Any other output must not become an alias of the input.
        if reader.op != "output" and (write is None or order.try_to_put(reader, before=write)):
            continue
        with graph.inserting_before(reader):
            snapshot = emit(graph, aten.clone.default, source)
        if write is not None and not order.try_to_put(snapshot, before=write):
            raise CannotReinplaceError
        _replace_read(reader, source, snapshot, keep_first=reader in updates.places)


def _replace_read(reader: Node, old: Node, new: Node, keep_first: bool) -> None:
    first = reader.args[0]
    reader.replace_input_with(old, new)
    if keep_first:
        reader.update_arg(0, first)


def _update_in_place(updates: Updates) -> None:
    graph, places = updates.input.graph, updates.places

    def view_at(place: Place) -> Node:
        view = updates.input
        for op, args, kwargs in place.steps:
            view = emit(graph, op, view, *args, **kwargs)
        return view

    for node, part in updates.writes:
        with graph.inserting_before(node):
            if node.target in IN_PLACE_ROLLS:
                op, rest = IN_PLACE_ROLLS[node.target], _apart(node.args[1:], places, None)
            elif node.target is aten.index_put.default:
                op, rest = aten.index_put_.default, _apart(node.args[1:], places, None)
            else:
                op, rest = aten.copy_.default, _apart(node.args[1:2], places, part)
            emit(graph, op, view_at(part), *rest)
    # Inductor may copy a view to suit one of its users, so no two versions share a view node.
    for node, place in reversed(list(places.items())[1:]):
        if node.users:
            with graph.inserting_before(node):
                node.replace_all_uses_with(view_at(place))
        graph.erase_node(node)


def _guard_write_back(write_back: Node) -> None:
    """Keep the update of a rolled input right, where it is not made in place."""
    input = first_input(write_back)
    rolls = (node for node in input.graph.nodes if node.target in IN_PLACE_ROLLS)
    if any(nodes.base_of(first_input(roll)) is input for roll in rolls):
        whole = Place((), fake(input), 0)
        with input.graph.inserting_before(write_back):
            write_back.update_arg(1, _apart(write_back.args[1], {input: whole}, whole))


def _apart(arguments: torch.fx.node.Argument, places: dict[Node, Place], part: Place | None):
    """Finish computing any argument of a write that reads elsewhere in the memory it writes.

    Inductor would fuse the two into one loop, which overwrites what it has still to read.
    """

    def finished(node: Node) -> Node:
        if not _reads_elsewhere(node, places, part):
            return node
        copy = emit(node.graph, aten.clone.default, node)
        # Nothing fuses across an extern op, and a roll by 0 moves nothing.
        emit(node.graph, torch.ops.torch_roll_inplace._roll.default, copy, [0], None, False)
        return copy

    return nodes.map_arg(arguments, finished)


def _reads_elsewhere(source: Node, places: dict[Node, Place], part: Place | None) -> bool:
    """Whether an element of `source` may depend on another of the input than it is written to."""
    seen, stack = set(), [(source, True)]
    while stack:
        node, aligned = state = stack.pop()
        if state in seen or not isinstance(fake(node), (torch.Tensor, tuple, list)):
            continue
        seen.add(state)
        if node in places:
            if not (aligned and part and nodes.same_elements(places[node].view, part.view)):
                return True
        elif getattr(node.target, "namespace", "aten") in ("aten", "prims"):  # others never fuse
            stack += [(n, aligned and _is_aligned(node, n)) for n in node.all_input_nodes]
    return False


def _is_aligned(node: Node, source: Node) -> bool:
    """Whether each element of `node` reads only the same element of `source`."""
    if node.target in nodes.VIEW_OF_SCATTER:
        return source is not node.args[1]
    elementwise = torch.Tag.pointwise in getattr(node.target, "tags", ()) or node.target in (
        aten.copy.default,
        torch.ops.prims.convert_element_type.default,
    )
    return (
        elementwise
        and isinstance(fake(source), torch.Tensor)
        and nodes.known_equal(tuple(fake(source).shape), tuple(fake(node).shape))
    )


def _roll_a_private_buffer(roll: Node, private: set[Node]) -> None:
    """The clone costs nothing if it fuses with its producer, or takes over a dead buffer."""
    graph, target = roll.graph, first_input(roll)
    with graph.inserting_before(roll):
        if not _is_only_reader(roll, target, private):
            target = emit(graph, aten.clone.default, target)
            private.add(target)
        roll.replace_all_uses_with(target)
        emit(graph, IN_PLACE_ROLLS[roll.target], target, *roll.args[1:])
    graph.erase_node(roll)


def _is_only_reader(reader: Node, node: Node, private: set[Node]) -> bool:
    """Whether `node` is all of a buffer that nothing else reads, in the strides of a copy."""
    earlier_rolls = IN_PLACE_ROLLS.values()
    for user in node.users:
        rolled_before = user.target in earlier_rolls and user.args[1] is not node
        if not (user is reader or rolled_before or user.target in nodes.READS_NO_DATA):
            return False
    if node in private or node.target in _MAKES_A_BUFFER:
        return True
    return (
        node.target in (aten.view.default, aten.reshape.default, aten.permute.default)
        and nodes.aliases(node, node.args[0])
        and _is_only_reader(node, first_input(node), private)
    )
