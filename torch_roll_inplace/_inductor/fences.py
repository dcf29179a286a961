"""Finds the writes to a buffer that Inductor could fuse with a read of its other elements.

In torch 2.14 it does so for `x.add_(x.flip(0))`, and the loop overwrites what it has still to read.

A fence is an extern op between the read and the write, across which nothing fuses. `reinplace.py`
asks where one is needed.
"""

import operator
from collections.abc import Container
from typing import Any

import torch
from torch.fx import Node, map_arg

from . import nodes
from .nodes import aten, emit, fake
from .updates import Place, Updates

# Inductor may give an extern op a copy of a view made by these ops, and write it back in a loop.
_MAY_BE_COPIED = (aten.diagonal.default, aten.view.default, aten.reshape.default)
_ELEMENTWISE = (aten.copy.default, torch.ops.prims.convert_element_type.default)


def writes_that_need_a_fence(updates: Updates) -> set[Node]:
    writes, fenced = dict(updates.writes), set()
    # These three describe what has happened since the last write: which parts of the buffer were
    # read, which nodes were computed from them, and whether all of those were elementwise.
    read: list[Place] = []
    computed: set[Node] = set()
    elementwise = True
    for node in updates.buffer.graph.nodes:
        if node in writes:
            part = writes[node]
            operands = [updates.places[n] for n in nodes.other_inputs(node) if n in updates.places]
            read += operands
            is_same_loop = elementwise and all(nodes.same_elements(p.view, part.view) for p in read)
            # Inductor drops a `* 1` or a clone, which can leave shifts that view the rolled buffer.
            rolls_its_shifts = operands and node.target in nodes.IN_PLACE_ROLLS
            if rolls_its_shifts or (read and not _is_safe(node, part, is_same_loop)):
                fenced.add(node)
            read, computed, elementwise = [], set(), True
        elif node not in updates.places and _may_fuse(node):
            sources = [n for n in node.all_input_nodes if n in updates.places or n in computed]
            if node.target is aten.copy.default:
                sources = [n for n in sources if n is node.args[1]]
            if sources:
                computed.add(node)
                read += [updates.places[n] for n in sources if n in updates.places]
                elementwise &= all(_is_elementwise(node, source) for source in sources)
    return fenced


def fence(buffer: Node, write: Node, arguments: Any, views: Container[Node] = ()) -> Any:
    """Finish every read of `buffer` before `write`, and return the arguments to use for that."""

    def copied_if_view(node: Node) -> Node:
        is_view = node in views or nodes.aliases(node, buffer)
        return emit(write, aten.clone.default, node) if is_view else node

    arguments = map_arg(arguments, copied_if_view)
    emit_barrier(buffer, before=write, like=write)
    return arguments


def emit_barrier(tensor: Node, *, before: Node, like: Node) -> None:
    """Add a roll by 0. It moves nothing, but no op fuses across it or is scheduled past it."""
    roll = torch.ops.torch_roll_inplace._roll_eagerly.default
    emit(before, roll, tensor, [0], None, False, like=like)


def hide_from_convolutions(buffer: Node) -> None:
    """Give each convolution an alias of `buffer` to read.

    In torch 2.14 and 2.16, later writes would otherwise go to the convolution's channels-last copy
    of the buffer.
    """
    for user in list(buffer.users):
        if "conv" in str(user.target) and not fake(buffer).is_complex():
            user.replace_input_with(buffer, emit(user, aten.alias.default, buffer))


def _is_safe(write: Node, part: Place, is_same_loop: bool) -> bool:
    if write.target in nodes.IN_PLACE_ROLLS:
        return not any(op in _MAY_BE_COPIED for op, _, _ in part.steps)
    return is_same_loop and write.target not in nodes.INDEXED_WRITES


def _may_fuse(node: Node) -> bool:
    if nodes.is_builtin_op(node):
        return node.target not in nodes.READS_NO_DATA
    return node.target in nodes.IN_PLACE_ROLLS or node.target is operator.getitem


def _is_elementwise(node: Node, source: Node) -> bool:
    """Whether each element of `node` reads only the same element of `source`."""
    is_pointwise = torch.Tag.pointwise in getattr(node.target, "tags", ())
    return (
        (is_pointwise or node.target in _ELEMENTWISE)
        and isinstance(fake(node), torch.Tensor)
        and nodes.known_equal(tuple(fake(source).shape), tuple(fake(node).shape))
    )
