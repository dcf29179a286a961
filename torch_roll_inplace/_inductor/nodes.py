"""Says what the nodes of Inductor's functional graph do to memory, for the rest of the pass."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node, map_arg

from .._arguments import share_storage
from .._torch_private import inductor

aten = torch.ops.aten
_ops = torch.ops.torch_roll_inplace

# The pass emits the operators that only move bytes, and not the public ones. From torch 2.13 on, a
# graph's first call runs under a dispatch mode, where the public ones would make a copy.
IN_PLACE_ROLLS: dict[Any, Any] = {
    _ops._rolled.default: _ops._roll_eagerly.default,
    _ops._rolled_each.default: _ops._roll_each_eagerly.default,
}
# The meaning of these views does not depend on where their input lies in its storage.
VIEWS = {
    *(aten.select.int, aten.slice.Tensor, aten.diagonal.default, aten.permute.default),
    *(aten.view.default, aten.reshape.default, aten.alias.default, aten.expand.default),
    *(aten.unsqueeze.default, aten.squeeze.default, aten.squeeze.dim, aten.squeeze.dims),
}
VIEW_OF_SCATTER: dict[Any, Any] = {
    aten.select_scatter.default: aten.select.int,
    aten.slice_scatter.default: aten.slice.Tensor,
    aten.diagonal_scatter.default: aten.diagonal.default,
}
SCATTERS = {*VIEW_OF_SCATTER, aten.as_strided_scatter.default}
# These ops write to the elements that a tensor of indices names. Each has an in-place form.
INDEXED_WRITES: dict[Any, Any] = {
    aten.index_put.default: aten.index_put_.default,
    aten.scatter.src: aten.scatter_.src,
    aten.scatter.value: aten.scatter_.value,
    aten.scatter_add.default: aten.scatter_add_.default,
    aten.scatter_reduce.two: aten.scatter_reduce_.two,
}
IN_PLACE = IN_PLACE_ROLLS | INDEXED_WRITES
# Inductor may run these ops in place, in their first argument.
UPDATES = {*SCATTERS, *INDEXED_WRITES}
READS_NO_DATA = {aten.sym_size.int, aten.sym_numel.default}
# A new node inherits these entries of `meta`. "custom" holds the stream and the memory pool, and
# the others say where in the source the node is from.
_CONTEXT = ("custom", "stack_trace", "nn_module_stack", "source_fn_stack", "from_node")


def fake(value: Any) -> Any:
    """Return `value` with each node in it replaced by its fake tensor or symbolic number."""
    return map_arg(value, lambda node: node.meta.get("val"))


def first_input(node: Node) -> Node:
    source = node.args[0]
    assert isinstance(source, Node)
    return source


def is_builtin_op(node: Node) -> bool:
    return getattr(node.target, "namespace", None) in ("aten", "prims")


def is_input(node: Node) -> bool:
    return node.op in ("placeholder", "get_attr")


def rolls(graph: Graph) -> list[Node]:
    return [node for node in graph.nodes if node.target in IN_PLACE_ROLLS]


def has_effect(node: Node) -> bool:
    """Whether `node` may write to memory, wait for a stream, or do anything but give a result."""
    if node.op != "call_function":
        return node.op != "get_attr"
    names = node.target.overloads() if hasattr(node.target, "overloads") else ()
    schemas = (inductor.schema_of(getattr(node.target, name)) for name in names)
    return (
        node.is_impure(impure_random=False)
        or (not node.users and not is_builtin_op(node))
        or any(schema.is_mutable for schema in schemas)
    )


def other_inputs(node: Node) -> list[Node]:
    found: list[Node] = []
    map_arg((node.args[1:], node.kwargs), found.append)
    return found


def base_of(node: Node) -> Node:
    """Return the node that made the memory of `node`."""
    while node.target in VIEWS or (
        node.op == "call_function" and node.args and aliases(node, node.args[0])
    ):
        node = first_input(node)
    return node


def aliases(node: Node, other: object) -> bool:
    tensor, values = fake(other), fake(node)
    return isinstance(tensor, Tensor) and any(
        isinstance(value, Tensor) and share_storage(value, tensor)
        for value in (values if isinstance(values, (tuple, list)) else [values])
    )


def replacement_values(node: Node) -> Node | None:
    """Return the values of a node that overwrites all of its first argument with them."""
    if node.target is aten.copy.default:
        return node.args[1]  # type: ignore[return-value]
    if node.target is not aten.index_put.default or any(node.args[3:]) or node.kwargs:
        return None
    indices: Any = node.args[1]
    is_every_row = (  # A decomposed program writes a roll back by an `index_put` of every row.
        len(indices) == 1
        and getattr(indices[0], "target", None) is torch.ops.prims.iota.default
        and (indices[0].kwargs["start"], indices[0].kwargs["step"]) == (0, 1)
        and known_equal(fake(indices[0].args[0]), fake(node).shape[0])
    )
    return node.args[2] if is_every_row else None  # type: ignore[return-value]


def known_equal(a: Any, b: Any) -> bool:
    if isinstance(a, tuple):
        return len(a) == len(b) and all(map(known_equal, a, b))
    return inductor.statically_known_true(a == b)  # Unlike `bool`, this adds no guard.


def same_elements(a: Tensor, b: Tensor) -> bool:
    """Whether two views of one storage are known to be the same view."""
    return (
        known_equal(tuple(a.shape), tuple(b.shape))
        and known_equal(a.storage_offset(), b.storage_offset())
        and all(
            known_equal(size, 1) or known_equal(p, q)
            for size, p, q in zip(a.shape, a.stride(), b.stride(), strict=True)
        )
    )


def emit(before: Node, op: Any, *args: Any, like: Node | None = None, **kwargs: Any) -> Node:
    """Add a node that does some of the work of `like`, which by default is the one it precedes."""
    with before.graph.inserting_before(before):
        node = before.graph.call_function(op, args, kwargs)
    context = (like or before).meta
    node.meta.update({key: copy.copy(context[key]) for key in _CONTEXT if key in context})
    if op in IN_PLACE_ROLLS.values():
        node.meta["val"] = None
        if first_input(node).target in VIEWS:
            # Inductor may pass an extern op a copy of a view. This entry makes it copy the result
            # back.
            node.meta["eager_input_vals"] = (fake(args), {})
    else:
        with fake(args[0]).fake_mode:
            node.meta["val"] = op(*fake(args), **fake(kwargs))
    return node
