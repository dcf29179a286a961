"""Makes each remaining roll in place, in a buffer that nothing else reads.

`reinplace.py` calls this last, for the rolls that belong to no chain of updates.
"""

from torch.fx import Graph, Node

from . import nodes
from .fences import emit_barrier
from .nodes import IN_PLACE_ROLLS, aten, emit, fake, first_input

# These extern kernels return a buffer of their own. Other ops may be lowered to views.
_MAKES_A_BUFFER = {
    *(aten.mm.default, aten.addmm.default, aten.bmm.default, aten.baddbmm.default),
    aten.convolution.default,
}


def roll_in_private_buffers(graph: Graph) -> None:
    private: set[Node] = set()
    for roll in nodes.rolls(graph):
        _roll_a_private_buffer(roll, private)
    for node in list(graph.nodes):
        # Inductor may make a complex scatter by writing through an extern view, and no reader waits
        # for that write. A barrier mends this, but then lets it overwrite values that it still
        # reads, so the scatter also gets a clone.
        is_complex = node.target in nodes.SCATTERS and fake(node).is_complex()
        # Inductor would also make an update in one of our private buffers, without a fence.
        is_ours = node.target in nodes.UPDATES and nodes.base_of(first_input(node)) in private
        if is_ours or (is_complex and node.target in nodes.VIEW_OF_SCATTER):
            node.update_arg(0, emit(node, aten.clone.default, node.args[0]))
        if is_ours and node.target is aten.diagonal_scatter.default:
            # torch 2.10 may otherwise make this write before it has filled the clone.
            node.update_arg(1, emit(node, aten.clone.default, node.args[1]))
            emit_barrier(node.args[1], before=node, like=node)
        if is_complex:
            emit_barrier(node, before=node.next, like=node)


def _roll_a_private_buffer(roll: Node, private: set[Node]) -> None:
    """Roll in place, in a clone if need be. That clone is free if it fuses with its producer."""
    target = first_input(roll)
    if not _is_only_reader(roll, target, private):
        target = emit(roll, aten.clone.default, target)
        target.meta["val"] = fake(roll)  # Later views in the graph are views of this fake tensor.
    private.add(nodes.base_of(target))
    roll.replace_all_uses_with(target)
    emit(roll, IN_PLACE_ROLLS[roll.target], target, *roll.args[1:])
    roll.graph.erase_node(roll)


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
    return is_extern and node.target not in nodes.UPDATES and nodes.base_of(node) is node


def _is_used_only_by_its_cat(part: Node) -> bool:
    """Whether rolling a `cat` is safe for `part`, which Inductor computes straight into it."""
    base = nodes.base_of(part)
    is_fresh = base is part and len(part.users) == 1 and part.target is not aten.cat.default
    return is_fresh or nodes.is_input(base)
