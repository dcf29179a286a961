"""Makes a roll right under `torch.onnx.export(dynamo=False)`, or raises an error with the remedy.

That exporter knows nothing of aliases: a write changes only the tensor that it was made through.
It is gone in torch 2.16.

`by_copy.for_onnx` and `map_windows_` write their results through `assign`.
"""

import contextlib
import gc
from typing import Any, NoReturn

import torch
from torch import Tensor

from .. import _arguments, _context, _library
from .._torch_private.torchscript import override_onnx_symbolic, trace_as

_REMEDY = "Export the Python module with dynamo=True, or use torch.roll."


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
        # If this fails, the trace could not have used the alias anyway.
        with contextlib.suppress(RuntimeError):
            trace_as(alias, torch.ops.torch_roll_inplace._out_of_date(alias))
    trace_as(input, values)


def register_refusals(library: torch.library.Library) -> None:
    """Register these at import, since TorchScript code reaches the exporter without our Python."""
    # This operator marks a tensor that has missed a roll. The exporter drops it unless it is used.
    library.define("_out_of_date(Tensor self) -> Tensor")
    library.impl("_out_of_date", torch.empty_like, "CompositeExplicitAutograd")
    override_onnx_symbolic("torch_roll_inplace::_out_of_date", lambda _: _export_out_of_date)
    for name in ("roll", "fftshift", "ifftshift", "roll_each", "roll_each_v2"):
        override_onnx_symbolic(f"torch_roll_inplace::{name}", lambda _: _refuse_scripted)
    if _library.OWNS_ATEN_ROLL:
        override_onnx_symbolic("aten::roll", _refusing_our_method)


def _refusing_our_method(export_roll: Any) -> Any:
    """The exporter renames our `aten::roll_`, which has one more argument, to `aten::roll`."""

    def roll(graph: Any, *inputs: Any) -> Any:
        return export_roll(graph, *inputs) if len(inputs) == 3 else _refuse_scripted()

    return roll


def _refuse_scripted(*_: Any) -> NoReturn:
    raise RuntimeError(f"ONNX export would drop in-place rolls from TorchScript code. {_REMEDY}")


def _other_tensors_in_memory_of(input: Tensor) -> list[Tensor]:
    # A tensor does not list its views, so we search Python's objects. Only a view that Python still
    # holds can be used again.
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
