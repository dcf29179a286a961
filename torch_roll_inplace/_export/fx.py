"""Records rolls in the graphs of `torch.fx.symbolic_trace`, so that no later pass loses them.

An fx graph does not know which nodes write to memory, or which of them share it. Its passes drop a
node whose result is unused, and FX quantization puts copies between nodes. The public functions
call `record` when they are given a `Proxy`.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, fx, nn

from .._arguments import share_storage
from .._context import calling_frames
from .._torch_private import tracing

_VIEW_ATTRIBUTES = ("T", "mT", "H", "mH", "data", "real", "imag")
_VIEW_MODULES = (nn.Identity, nn.Flatten, nn.Unflatten, nn.Dropout)
_SHAPE_QUERIES = ("size", "dim", "numel", "shape", "ndim", "dtype", "device")
_LOST_IN_QUANTIZATION = (
    "FX quantization copies tensors between ops, so an in-place roll would not reach the other "
    "views of the rolled tensor. Use torch.roll there, or list the module in "
    "PrepareCustomConfig.set_non_traceable_module_classes."
)


def record(function: Callable[..., Any], tracer: Any, input: Any, *args: Any, **kwargs: Any) -> Any:
    """Add a call of one of the public rolls to the graph, and return the proxy of its result."""
    fx.node.has_side_effect(function)
    args = tuple(arg for arg in args if arg is not None)  # TorchScript takes no `dims=None`.
    result = tracer.create_proxy("call_function", function, (input, *args), kwargs)
    if type(tracer).__module__.startswith("torch.ao."):
        _refuse_uses_of_aliases(tracer, result.node)
    if isinstance(input, fx.Proxy):
        # Later uses of `input` now depend on the roll, even if its result is ignored.
        tracing.set_node_of_proxy(input, result.node)
    return result


def check_is_not_state(input: Tensor) -> None:
    """Refuse to roll a real tensor that belongs to the module that this thread is tracing."""
    for frame in calling_frames():
        tracer = frame.f_locals.get("self") if frame.f_code.co_name == "trace" else None
        if isinstance(tracer, fx.Tracer):
            state = (*tracer.root.buffers(), *tracer.tensor_attrs)
            if any(isinstance(held, Tensor) and share_storage(held, input) for held in state):
                raise RuntimeError(
                    "torch.fx would roll this tensor of the module once, now, and leave the roll "
                    "out of the graph. Make it a buffer, and trace with a Tracer whose "
                    "proxy_buffer_attributes is True."
                )


def _refuse_uses_of_aliases(tracer: Any, roll: fx.Node) -> None:
    """Raise as soon as the traced code reads the rolled memory through an older node."""
    *between, origin = _sources(tracer, roll)
    is_view = not all(_name_of(node).endswith("_") for node in between)
    if is_view and origin.op in ("placeholder", "get_attr"):
        raise RuntimeError(_LOST_IN_QUANTIZATION)
    aliases = {node for node in tracer.graph.nodes if origin in _sources(tracer, node)} - {roll}
    create_node = tracer.graph.create_node

    def create_checked_node(*args: Any, **kwargs: Any) -> Any:
        node = create_node(*args, **kwargs)
        if aliases.intersection(node.all_input_nodes) and _name_of(node) not in _SHAPE_QUERIES:
            raise RuntimeError(_LOST_IN_QUANTIZATION)
        if node.op == "output":  # The trace is over.
            vars(node.graph).pop("create_node", None)
        return node

    tracer.graph.create_node = create_checked_node


def _sources(tracer: Any, node: Any) -> Iterator[fx.Node]:
    """Yield `node`, and then each earlier node whose memory it may share."""
    yield node
    while node.args and isinstance(node.args[0], fx.Node) and _may_return_alias(tracer, node):
        node = node.args[0]
        yield node


def _may_return_alias(tracer: Any, node: fx.Node) -> bool:
    if node.op == "call_module":
        module = tracer.root.get_submodule(node.target)
        return isinstance(module, _VIEW_MODULES) or getattr(module, "inplace", False)
    name = _name_of(node)
    if node.target is operator.getitem or name in _VIEW_ATTRIBUTES or name.endswith("_"):
        return True
    packet = getattr(torch.ops.aten, name, None)
    overloads = packet.overloads() if packet else ()
    return any(getattr(packet, overload).is_view for overload in overloads)


def _name_of(node: fx.Node) -> str:
    """Return the name of the attribute, method or function that `node` stands for."""
    if node.target is getattr:
        return str(node.args[1])
    return getattr(node.target, "__name__", str(node.target))
