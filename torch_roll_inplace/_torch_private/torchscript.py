"""TorchScript, its tracer, and the ONNX exporter that is built on them, for `_export/`.

PyTorch is removing all three, so nothing here may fail on a torch that lacks them.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
import torch.onnx
from torch import Tensor

_C: Any = torch._C
_OPSET = 9  # The exporter falls back to this opset for all later ones.

is_tracing: Callable[[], bool] = getattr(_C, "_is_tracing", lambda: False)
may_be_exporting_to_onnx = getattr(torch.onnx, "is_in_onnx_export", lambda: True)


def script(function: Callable[..., Any]) -> Any:
    return torch.jit.script(function)


def swap_tracer(tracer: Any) -> Any:
    """Set this thread's tracer, and return the one that it had."""
    previous = _C._get_tracing_state()
    _C._set_tracing_state(tracer)
    return previous


def trace_as(tensor: Tensor, other: Tensor) -> None:
    """Have the tracer read `other` wherever `tensor` is used from now on."""
    _C._set_value_trace(tensor, _C._get_value_trace(other))


def script_as_operator(function: Callable[..., Any], name: str) -> None:
    """Make TorchScript compile calls to `function` as calls to the operator `name`."""
    with contextlib.suppress(ImportError):
        from torch.jit._builtins import _register_builtin

        _register_builtin(function, name)


def override_onnx_symbolic(name: str, make: Callable[[Any], Callable[..., Any]]) -> None:
    """Have the exporter translate an operator by `make(the function that it has for it now)`."""
    with contextlib.suppress(ImportError):
        from torch.onnx import register_custom_op_symbolic
        from torch.onnx._internal.torchscript_exporter.registration import registry

        group = registry.get_function_group(name)
        register_custom_op_symbolic(name, make(group and group.get(_OPSET)), _OPSET)
