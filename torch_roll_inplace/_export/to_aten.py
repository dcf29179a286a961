"""`to_aten`, which rewrites an exported program so that it needs none of our operators."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor
from torch.export import ExportedProgram

from .._arguments import Ints
from .._operators import builtin


def to_aten(program: ExportedProgram) -> ExportedProgram:
    """Return a copy of an exported program that holds only PyTorch's own operators.

    Use it for a runtime that lacks this package, such as ExecuTorch, OpenVINO or Core ML. The
    result is functional, as after ``run_decompositions({})``, so each roll makes copies. It shares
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
    # The first pass turns each roll into a rolled copy and a write, and the second replaces those.
    functional = program.run_decompositions({})
    result: ExportedProgram = functional.run_decompositions(_decompositions())
    _check_only_aten_is_left(result)
    _copy_changed_state(result)
    return result


def _decompositions() -> dict[Any, Callable[..., Any]]:
    """Return replacements for the rolled copies, in forms that Inductor compiles correctly."""
    unwritten: list[tuple[Tensor, Tensor]] = []  # Each is an input and its rolled copy.

    def replacing(roll: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def decomposition(input: Tensor, *args: Any) -> Tensor:
            copy = _with_strides_of(input, roll(_unfusable_copy(input), *args))
            unwritten.append((input, copy))
            return copy

        return decomposition

    def index_put(input: Tensor, indices: Any, values: Tensor, *options: Any) -> Any:
        """Drop the write of a rolled copy, which Inductor may make into the wrong buffer."""
        for place, (source, copy) in enumerate(unwritten):
            if source is input and copy is values:
                return unwritten.pop(place)[1]
        return NotImplemented

    return {
        torch.ops.torch_roll_inplace._rolled.default: replacing(_rolled),
        torch.ops.torch_roll_inplace._rolled_each.default: replacing(builtin.gathered_each),
        torch.ops.aten.index_put.default: index_put,
    }


def _unfusable_copy(input: Tensor) -> Tensor:
    """Copy by index, since Inductor fuses nothing across that.

    It would otherwise fuse a roll with the write to its input, and overwrite what it has to read.
    """
    rows = torch.atleast_1d(input)
    index = torch.arange(rows.shape[0], device=input.device)
    return torch.zeros_like(rows).index_put((index,), rows).view(input.shape)


def _rolled(input: Tensor, shifts: Ints, dims: Ints | None, reversal: bool) -> Tensor:
    result = input if dims else input.flatten()
    for shift, dim in zip(shifts, dims or [0], strict=True):
        size = result.shape[dim]
        if not (isinstance(size, int) and isinstance(shift, int)):
            # Slices of symbolic lengths would add guards on those lengths.
            result = result.index_select(dim, builtin.sources(size, shift, input.device))
        elif cut := -shift % max(size, 1):
            # Core ML has no `roll`, but every runtime has `cat`.
            parts = [result.narrow(dim, cut, size - cut), result.narrow(dim, 0, cut)]
            result = torch.cat(parts, dim)
    return result.reshape(input.shape)


def _with_strides_of(input: Tensor, values: Tensor) -> Tensor:
    """Lay `values` out as `empty_like(input)` would, since later views in the graph rely on it."""
    order = input.dim_order()
    if list(order) == sorted(order):
        return values.contiguous()
    return values.permute(order).contiguous().movedim(tuple(range(input.dim())), order)


def _check_only_aten_is_left(program: ExportedProgram) -> None:
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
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
                table[spec.target] = deepcopy(table[spec.target])
