"""Rewrites `_rolled` to `_roll`: on the graph's input if it updates one, else on a private copy."""

import contextlib
from collections.abc import Container
from typing import Any

import torch
from torch.fx import Graph, Node, map_arg

from ..._torch_private import is_alias_of_input
from . import nodes
from .fences import writes_that_need_a_fence
from .nodes import IN_PLACE_ROLLS, aten, emit, fake, first_input
from .order import Order
from .updates import CannotReinplaceError, Place, Updates, find_updates

_IN_PLACE = {**IN_PLACE_ROLLS, aten.index_put.default: aten.index_put_.default}
# Inductor may make these in place, in their first argument.
_UPDATES = {*nodes.SCATTERS, aten.index_put.default}
# Extern kernels whose result is a buffer of its own. Others may be lowered to views.
_MAKES_A_BUFFER = {
    *(aten.mm.default, aten.addmm.default, aten.bmm.default, aten.baddbmm.default),
    aten.convolution.default,
}


def reinplace_rolls(graph: Graph) -> None:
    rolls = _rolls(graph)
    if not rolls or not all(hasattr(fake(roll), "fake_mode") for roll in rolls):
        return
    rolled_from = {nodes.base_of(first_input(roll)) for roll in rolls}
    order, planned, copied = Order(graph), [], []
    for write_back in graph.find_nodes(op="call_function", target=aten.copy_.default):
        if first_input(write_back).op not in ("placeholder", "get_attr"):
            continue
        with contextlib.suppress(CannotReinplaceError):
            updates = find_updates(write_back)
            if any(node.target in IN_PLACE_ROLLS for node, _ in updates.writes):
                _read_in_time(updates, order)
                planned.append(updates)
                continue
        if first_input(write_back) in rolled_from:
            copied.append(write_back)
    order.apply()

    for updates in planned:
        _update_in_place(updates)
    for write_back in copied:
        with graph.inserting_before(write_back):
            (values,) = _fence(first_input(write_back), write_back.args[1:2])
        write_back.update_arg(1, values)
    private: set[Node] = set()
    for roll in _rolls(graph):
        _roll_a_private_buffer(roll, private)
    _keep_inductor_from_updating(graph, private)
    _finish_complex_scatters(graph)


def _rolls(graph: Graph) -> list[Node]:
    return [node for node in graph.nodes if node.target in IN_PLACE_ROLLS]


def _read_in_time(updates: Updates, order: Order) -> None:
    """Have each old value read before the next write, or failing that, copied before it."""
    graph = updates.input.graph
    for reader, source in updates.reads:
        version = updates.places[source].version
        write = updates.writes[version][0] if version < len(updates.writes) else None
        if reader.op == "output":
            # Outputs that the program made aliases of the input stay so, and no others become so.
            if source is updates.write_back or is_alias_of_input(reader, source, updates.input):
                continue
        elif write is None or order.try_to_put(reader, before=write):
            continue
        with graph.inserting_before(reader):
            snapshot = (
                _copy_in_its_layout(source)
                if reader.op == "output"
                else emit(graph, aten.clone.default, source)
            )
        if write is not None and not order.try_to_put(snapshot, before=write):
            raise CannotReinplaceError
        _replace_read(reader, source, snapshot, keep_first=reader in updates.places)


def _copy_in_its_layout(node: Node) -> Node:
    """If this is an alias after all, AOTAutograd remakes it from this copy's offset and strides."""
    if node.target not in nodes.VIEWS:
        return emit(node.graph, aten.clone.default, node)
    base = _copy_in_its_layout(first_input(node))
    return emit(node.graph, node.target, base, *node.args[1:], **node.kwargs)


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

    fenced = writes_that_need_a_fence(updates)
    for node, part in updates.writes:
        op = _IN_PLACE.get(node.target, aten.copy_.default)
        arguments = node.args[1:] if node.target in _IN_PLACE else node.args[1:2]
        with graph.inserting_before(node):
            if node in fenced:
                arguments = _fence(updates.input, arguments, places)
            emit(graph, op, view_at(part), *arguments)
    # Inductor may copy a view to suit one of its users, so no two versions share a view node.
    for node, place in reversed(list(places.items())[1:]):
        if node.users:
            with graph.inserting_before(node):
                node.replace_all_uses_with(view_at(place))
        graph.erase_node(node)


def _fence(input: Node, arguments: Any, views: Container[Node] = ()) -> Any:
    """Finish every read of `input` before a write to it, and return that write's arguments."""

    def copied_if_view(node: Node) -> Node:
        is_view = node in views or nodes.aliases(node, input)
        return emit(input.graph, aten.clone.default, node) if is_view else node

    arguments = map_arg(arguments, copied_if_view)
    _emit_barrier(input)
    return arguments


def _emit_barrier(tensor: Node) -> None:
    """Nothing fuses across an extern op or passes a write, and a roll by 0 moves nothing."""
    emit(tensor.graph, torch.ops.torch_roll_inplace._roll.default, tensor, [0], None, False)


def _finish_complex_scatters(graph: Graph) -> None:
    """Inductor may make one by writing through an extern view, for which no reader waits."""
    for node in list(graph.nodes):
        if node.target in nodes.SCATTERS and fake(node).is_complex():
            if node.target in nodes.VIEW_OF_SCATTER:
                # The barrier invites Inductor to write in place, over values that it still reads.
                with graph.inserting_before(node):
                    node.update_arg(0, emit(graph, aten.clone.default, node.args[0]))
            with graph.inserting_after(node):
                _emit_barrier(node)


def _roll_a_private_buffer(roll: Node, private: set[Node]) -> None:
    """The clone costs nothing if it fuses with its producer, or takes over a dead buffer."""
    graph, target = roll.graph, first_input(roll)
    with graph.inserting_before(roll):
        if not _is_only_reader(roll, target, private):
            target = emit(graph, aten.clone.default, target)
            target.meta["val"] = fake(roll)  # the tensor that later views are views of
        private.add(nodes.base_of(target))
        roll.replace_all_uses_with(target)
        emit(graph, IN_PLACE_ROLLS[roll.target], target, *roll.args[1:])
    graph.erase_node(roll)


def _keep_inductor_from_updating(graph: Graph, buffers: set[Node]) -> None:
    """It would write into these with no fence. A clone that it need not make stands in for each."""
    for node in list(graph.nodes):
        if node.target in _UPDATES and nodes.base_of(first_input(node)) in buffers:
            with graph.inserting_before(node):
                node.update_arg(0, emit(graph, aten.clone.default, node.args[0]))


def _is_only_reader(reader: Node, node: Node, private: set[Node]) -> bool:
    """Whether `node` is all of a buffer that nothing else reads, in the strides of a copy."""
    earlier_rolls = IN_PLACE_ROLLS.values()
    for user in node.users:
        rolled_before = user.target in earlier_rolls and user.args[1] is not node
        if not (user is reader or rolled_before or user.target in nodes.READS_NO_DATA):
            return False
    if node in private or node.target in _MAKES_A_BUFFER:
        return True
    if node.target in (aten.view.default, aten.reshape.default, aten.permute.default):
        source = first_input(node)
        return nodes.aliases(node, source) and _is_only_reader(node, source, private)
    if node.target is aten.cat.default:
        return all(map(_is_used_only_by_its_cat, node.all_input_nodes))
    # Inductor leaves complex tensors to extern kernels.
    is_extern = fake(node).is_complex() and nodes.is_builtin_op(node)
    return is_extern and node.target not in _UPDATES and nodes.base_of(node) is node


def _is_used_only_by_its_cat(part: Node) -> bool:
    """Inductor computes the parts of a `cat` straight into it, where a roll would move them."""
    base = nodes.base_of(part)
    is_fresh = base is part and len(part.users) == 1 and part.target is not aten.cat.default
    return is_fresh or base.op in ("placeholder", "get_attr")
