"""The pass that turns rolled copies back into rolls in place. `hooks.py` has Inductor run it.

It finds each chain of updates to one buffer (`updates.py`), orders the readers before the writes
(`order.py`), and then makes the writes in place. A chain that ends in an input uses that input as
its buffer.
"""

import contextlib
from typing import Any

from torch.fx import Graph, Node

from .._torch_private import inductor
from . import nodes
from .chains import start_in_a_clone, start_in_the_input
from .fences import fence, hide_from_convolutions, writes_that_need_a_fence
from .nodes import IN_PLACE, IN_PLACE_ROLLS, aten, emit, fake, first_input
from .order import Order
from .private_buffers import roll_in_private_buffers
from .splits import take_views_one_by_one
from .updates import CannotReinplaceError, Place, Updates, find_updates


def reinplace_rolls(graph: Graph) -> None:
    rolls = nodes.rolls(graph)
    if not rolls or not all(hasattr(fake(roll), "fake_mode") for roll in rolls):
        return
    take_views_one_by_one(graph)
    rolled_from = {nodes.base_of(first_input(roll)) for roll in rolls}
    copies = graph.find_nodes(op="call_function", target=aten.copy_.default)
    write_backs = [node for node in copies if nodes.is_input(first_input(node))]
    inputs = list(map(first_input, write_backs))

    order = Order(graph)
    plans: list[Updates] = []
    skip = contextlib.suppress(CannotReinplaceError)
    for write_back in write_backs:
        with skip, order.undoing_on_error(), start_in_the_input(write_back, plans):
            plans.append(_plan(first_input(write_back), write_back, order))
    for roll in rolls:
        with skip, order.undoing_on_error(), start_in_a_clone(roll, plans) as clone:
            plans.append(_plan(clone, None, order))
    plans = plans if order.apply() else []

    for updates in plans:
        _update_in_place(updates)
    for buffer in [*inputs, *(updates.buffer for updates in plans if not updates.write_back)]:
        hide_from_convolutions(buffer)
    in_place = [updates.write_back for updates in plans]
    for write_back in write_backs:
        if write_back not in in_place and first_input(write_back) in rolled_from:
            write_back.update_arg(1, fence(first_input(write_back), write_back, write_back.args[1]))
    roll_in_private_buffers(graph)


def _plan(buffer: Node, write_back: Node | None, order: Order) -> Updates:
    """Find a buffer's updates, and have each old value read or copied before it is overwritten."""
    updates = find_updates(buffer, write_back)
    if not any(node.target in IN_PLACE_ROLLS for node, _ in updates.writes):
        raise CannotReinplaceError
    for reader, source in updates.reads:
        version = updates.places[source].version
        write = updates.writes[version][0] if version < len(updates.writes) else None
        if reader.op == "output":
            if _may_return_a_view(updates, reader, source):
                continue
        elif write is None or order.try_to_put(reader, before=write):
            continue
        at = max(write, source.next) if write else reader
        if reader.op == "output" and not (_is_no_alias(reader, source) and _is_dense(source)):
            snapshot = _copy_in_its_layout(source, at)
        else:
            snapshot = emit(
                at, aten.clone.default, source, like=source if reader.op == "output" else reader
            )
        if write is not None and not order.try_to_put(snapshot, before=write):
            raise CannotReinplaceError
        first = reader.args[0]
        reader.replace_input_with(source, snapshot)
        # The reader is a write, so its first argument must stay its destination.
        if reader in updates.places:
            reader.update_arg(0, first)
    return updates


def _may_return_a_view(updates: Updates, output: Node, source: Node) -> bool:
    """Whether returning `source` as a view keeps just the aliases that the outputs had."""
    if updates.write_back is not None:
        views = {(kind, updates.buffer) for kind in ("alias_of_input", "is_input")}
        return source is updates.write_back or _what_the_caller_gets(output, source) <= views
    last = [node for node, place in updates.places.items() if not place.steps][-1]
    return (
        nodes.base_of(source) is last
        and updates.places[last].version == len(updates.writes)
        and nodes.same_elements(fake(last), fake(updates.buffer))
    )


def _is_no_alias(output: Node, value: Node) -> bool:
    return all(kind == "non_alias" for kind, _ in _what_the_caller_gets(output, value))


def _what_the_caller_gets(output: Node, value: Node) -> set[tuple[str, Node | None]]:
    """Return the kind of each output that is `value`, and the input that it views."""
    with contextlib.suppress(AttributeError, IndexError, KeyError, TypeError, ValueError):
        context: Any = inductor.TracingContext.try_get()
        infos = context.fw_metadata.output_info
        values: Any = output.args[0]
        inputs = dict(enumerate(output.graph.find_nodes(op="placeholder")))
        described = [d for v, d in zip(values, output.meta["desc"], strict=True) if v is value]
        if all(type(description).__name__ == "PlainAOTOutput" for description in described):
            found = (infos[description.idx] for description in described)
            return {(info.output_type.name, inputs.get(info.base_idx)) for info in found}
    return {("unknown", None)}


def _is_dense(node: Node) -> bool:
    """Whether a clone of `node` has the same strides as `node`."""
    with fake(node).fake_mode:
        return nodes.known_equal(fake(node).stride(), aten.clone.default(fake(node)).stride())


def _copy_in_its_layout(node: Node, at: Node) -> Node:
    """Copy `node` with its offset and strides, from which AOTAutograd may rebuild an alias."""
    if node.target not in nodes.VIEWS:
        return emit(at, aten.clone.default, node, like=node)
    base = _copy_in_its_layout(first_input(node), at)
    return emit(at, node.target, base, *node.args[1:], like=node, **node.kwargs)


def _update_in_place(updates: Updates) -> None:
    def view_at(place: Place, at: Node) -> Node:
        view = updates.buffer
        for op, args, kwargs in place.steps:
            view = emit(at, op, view, *args, **kwargs)
        return view

    fenced = writes_that_need_a_fence(updates)
    for node, part in updates.writes:
        op = IN_PLACE.get(node.target, aten.copy_.default)
        arguments = node.args[1:] if node.target in IN_PLACE else node.args[1:2]
        if node in fenced:
            arguments = fence(updates.buffer, node, arguments, updates.places)
        options = node.kwargs if node.target in IN_PLACE else {}
        emit(node, op, view_at(part, node), *arguments, like=node, **options)
    # Inductor may copy a view to suit one of its users, so no two versions share a view node.
    for node, place in reversed(list(updates.places.items())[1:]):
        if node.users:
            node.replace_all_uses_with(view_at(place, node))
        node.graph.erase_node(node)
