"""For `_export/`: TorchScript, its tracer, and the ONNX exporter that is built on them."""

from . import find, need

_TRACE = "in a trace"
is_tracing = find("torch._C:_is_tracing")
script = need("torch.jit:script", _TRACE)
REGISTER_BUILTIN = "torch.jit._builtins:_register_builtin"
get_tracer = need("torch._C:_get_tracing_state", _TRACE)
set_tracer = need("torch._C:_set_tracing_state", _TRACE)
traced_value = need("torch._C:_get_value_trace", _TRACE)
set_traced_value = need("torch._C:_set_value_trace", _TRACE)

onnx_flag = find("torch.onnx:is_in_onnx_export") or (lambda: True)
register_symbolic = find("torch.onnx:register_custom_op_symbolic")
SYMBOLICS_OF = "torch.onnx._internal.torchscript_exporter.registration:registry.get_function_group"

# Modules that are on the stack of a thread that compiles or exports.
DYNAMO, EXPORTERS = "torch._dynamo.convert", ("torch.export.", "torch._export.")
