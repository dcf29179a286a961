"""Gives a buffer to a chain of updates that starts at a computed value, such as `f * 0.9`.

Each adds nodes that change no value, and takes them out again if the chain cannot be followed.

`reinplace.py` enters these context managers before it plans a chain.
"""

import contextlib
from collections.abc import Iterator, Sequence

import torch
from torch.fx import Node

from . import nodes
from .nodes import aten, emit, fake, first_input
from .updates import CannotReinplaceError, Updates


@contextlib.contextmanager
def start_in_the_input(write_back: Node, plans: Sequence[Updates]) -> Iterator[None]:
    """Write into the input the value for `write_back`, and those that are updated on the way."""
    input, node, is_updated = first_input(write_back), write_back.args[1], True
    with contextlib.ExitStack() as stack:
        while isinstance(node, Node) and not nodes.is_input(node) and not _is_taken(node, plans):
            if node.target in (*nodes.UPDATES, *nodes.IN_PLACE_ROLLS, *nodes.VIEWS):
                is_updated |= node.target not in nodes.VIEWS
                node = first_input(node)
                continue
            if is_updated and _is_like(node, input) and nodes.base_of(node) is node:
                stack.enter_context(_standing_in(node, aten.slice_scatter.default, input, node))
            is_pointwise = torch.Tag.pointwise in getattr(node.target, "tags", ())
            sources = (n for n in node.all_input_nodes if is_pointwise and _is_like(n, input))
            node, is_updated = next(sources, None), False
        yield


@contextlib.contextmanager
def start_in_a_clone(roll: Node, plans: Sequence[Updates]) -> Iterator[Node]:
    """Yield a private buffer for the value of which `roll` changes a part."""
    whole = nodes.base_of(first_input(roll))
    is_scattered = any(
        user.target in nodes.VIEW_OF_SCATTER and user.args[0] is whole for user in whole.users
    )
    is_simple = isinstance(fake(whole), torch.Tensor) and not nodes.is_input(whole)
    if not is_scattered or not is_simple or _is_taken(whole, plans):
        raise CannotReinplaceError
    with _standing_in(whole, aten.clone.default, whole) as clone:
        yield clone


@contextlib.contextmanager
def _standing_in(node: Node, op: object, *args: Node) -> Iterator[Node]:
    new = emit(node.next, op, *args, like=node)
    node.replace_all_uses_with(new, delete_user_cb=lambda user: user is not new)
    try:
        yield new
    except CannotReinplaceError:
        new.replace_all_uses_with(node)
        new.graph.erase_node(new)
        raise


def _is_taken(node: Node, plans: Sequence[Updates]) -> bool:
    """Whether a plan keeps `node` in its buffer, or relies on who reads it."""
    return any(n in plan.places for plan in plans for n in (node, *node.users))


def _is_like(node: Node, input: Node) -> bool:
    a, b = fake(node), fake(input)
    return (
        isinstance(a, torch.Tensor)
        and (a.dtype, a.device) == (b.dtype, b.device)
        and a.dim() > 0
        and nodes.known_equal(tuple(a.shape), tuple(b.shape))
    )
