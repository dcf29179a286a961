"""`to_aten`, which rewrites an exported program so that it needs none of our operators."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from .._arguments import Ints
from .._operators import builtin, by_copy


def to_aten(program: ExportedProgram) -> ExportedProgram:
    """Return a copy of an exported program that holds only PyTorch's own operators.

    Use it for a runtime that lacks this package, such as ExecuTorch, OpenVINO or Core ML. The
    result is functional, as after ``run_decompositions({})``, so each roll makes a copy. It shares
    its weights with `program`, but has its own copy of each buffer that it changes.

    Example:
        >>> class Shift(torch.nn.Module):
        ...     def forward(self, x):
        ...         return (x * 2).roll_(1, 0)
        >>> program = to_aten(torch.export.export(Shift(), (torch.ones(3),)))
        >>> program.module()(torch.tensor([1.0, 2.0, 3.0]))
        tensor([6., 2., 4.])
    """
    if not isinstance(program, ExportedProgram):
        raise TypeError(
            f"to_aten takes an ExportedProgram, not {type(program).__name__}. "
            "Make one with torch.export.export."
        )
    ops = torch.ops.torch_roll_inplace
    # The first pass turns each roll into a rolled copy, and the second replaces those.
    table: Any = {ops._rolled.default: _rolled, ops._rolled_each.default: _rolled_each}
    result = program.run_decompositions({}).run_decompositions(table)
    _check_only_aten_is_left(result)
    _copy_changed_state(result)
    return result


def _rolled(input: Tensor, shifts: Ints, dims: Ints | None, reversal: bool) -> Tensor:
    result = input if dims else input.flatten()
    for shift, dim in zip(shifts, dims or [0], strict=True):
        size = result.shape[dim]
        if isinstance(size, int) and isinstance(shift, int):
            # Core ML has no `roll`, but every runtime has `cat`.
            cut = -shift % max(size, 1)
            if cut > 0:
                result = torch.cat(
                    [result.narrow(dim, cut, size - cut), result.narrow(dim, 0, cut)], dim
                )
        else:
            # Slices of symbolic lengths would add guards on those lengths.
            result = result.index_select(dim, builtin.sources(size, shift, input.device))
    result = result.reshape(input.shape)
    if input.dim() == 0 or by_copy.is_written_back_by_index(input):
        return result
    # Inductor would fuse the ops above with the `copy_` that follows, and overwrite what they have
    # still to read. It fuses nothing across a write by index.
    rows = torch.arange(input.shape[0], device=input.device)
    return torch.zeros_like(result).index_put((rows,), result)


def _rolled_each(input: Tensor, shifts: Tensor, dim: int, negate: bool) -> Tensor:
    lines = input.transpose(dim, -1)
    if isinstance(lines.shape[-1], int) and lines.shape[-1] == 0:
        return input.clone()
    # Inductor could turn a `scatter` into `lines` itself into one that works in place.
    targets = builtin.targets(lines, shifts, dim, negate)
    return torch.zeros_like(lines).scatter(-1, targets, lines).transpose(dim, -1)


def _check_only_aten_is_left(program: ExportedProgram) -> None:
    for module in program.graph_module.modules():
        for node in module.graph.nodes:  # type: ignore[union-attr]
            for value in (node.target, *node.args):
                if getattr(value, "namespace", None) == "torch_roll_inplace":
                    raise NotImplementedError(
                        f"to_aten cannot replace {value}. Export the model again with this version."
                    )


def _copy_changed_state(program: ExportedProgram) -> None:
    """Keep a run of `program` from changing the tensors of the program that it was made from."""
    for spec in program.graph_signature.output_specs:
        for table in (program.state_dict, program.constants):
            if spec.kind.name.endswith("MUTATION") and spec.target in table:
                table[spec.target] = copy.deepcopy(table[spec.target])
