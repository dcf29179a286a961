"""Makes `torch.onnx.export(dynamo=False)` right, or has it name the remedy.

That exporter knows nothing of aliases: a write changes only the tensor that it was made through.
It is gone in torch 2.16.
"""

import contextlib
import gc
from typing import Any, NoReturn

import torch
from torch import Tensor

from .. import _arguments, _context, _library
from .._torch_private import find, script

_REMEDY = "Export the Python module with dynamo=True, or use torch.roll."
_OPSET = 9  # the exporter's base, so this holds for all later ones


def assign(input: Tensor, values: Tensor) -> None:
    """Write `values` to `input` in the program that is being exported."""
    if not _context.is_tracing():
        if not _context.is_fake(input):
            _refuse_scripted()
        input.copy_(values)
        return
    with _context.tracing_paused():
        input.copy_(values)
        aliases = _other_tensors_in_memory_of(input)
    for alias in aliases:
        with contextlib.suppress(RuntimeError):  # then the trace cannot use this tensor anyway
            _trace_as(alias, torch.ops.torch_roll_inplace._out_of_date(alias))
    _trace_as(input, values)


def _trace_as(tensor: Tensor, other: Tensor) -> None:
    """Have the tracer read `other` wherever `tensor` is used from now on."""
    script.set_traced_value(tensor, script.traced_value(other))


def register_refusals(library: torch.library.Library) -> None:
    """This cannot wait, because TorchScript code reaches the exporter without running ours."""
    # Stands for a tensor that missed a roll. The exporter drops it unless it is used.
    library.define("_out_of_date(Tensor self) -> Tensor")
    library.impl("_out_of_date", torch.empty_like, "CompositeExplicitAutograd")
    register = script.register_symbolic
    if register is None:  # then the exporter refuses these operators in its own words
        return
    register("torch_roll_inplace::_out_of_date", _export_out_of_date, _OPSET)
    for name in ("roll", "fftshift", "ifftshift", "roll_each", "roll_each_v2"):
        register(f"torch_roll_inplace::{name}", _refuse_scripted, _OPSET)

    symbolics = (find(script.SYMBOLICS_OF) or (lambda _: None))("aten::roll")
    export_roll: Any = symbolics and symbolics.get(_OPSET)  # PyTorch's, or the user's

    def roll(graph: Any, *inputs: Any) -> Any:
        # The exporter renames our aten::roll_, which has one argument more, to aten::roll.
        return export_roll(graph, *inputs) if len(inputs) == 3 else _refuse_scripted()

    if _library.OWNS_ATEN_ROLL and export_roll:
        register("aten::roll", roll, _OPSET)


def _refuse_scripted(*_: Any) -> NoReturn:
    raise RuntimeError(f"ONNX export would drop in-place rolls from TorchScript code. {_REMEDY}")


def _other_tensors_in_memory_of(input: Tensor) -> list[Tensor]:
    # A tensor does not list its views, and only those that Python still holds can be used again.
    base = _context.base_of(input)
    tensors = (o for o in (base, *gc.get_objects()) if issubclass(type(o), Tensor))
    return [
        tensor
        for tensor in tensors
        if tensor is not input
        and _arguments.share_storage(tensor, input)
        and _library.may_overlap(tensor, input)
    ]


def _export_out_of_date(graph: Any, tensor: Any) -> Any:
    if all(use.user.kind() == "aten::size" for use in graph.original_node.output().uses()):
        return tensor
    raise RuntimeError(
        "ONNX export with dynamo=False cannot show an in-place roll to the base of the rolled "
        f"view, or to a view that was made before the roll. {_REMEDY}"
    )
