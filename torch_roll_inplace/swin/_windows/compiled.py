"""What `map_windows_` does only while Dynamo traces it. Importing this module imports Dynamo.

Dynamo has no real function to call, and often no real closure. So the checks run on the nodes that
it has just recorded, with made-up values for the tensors that those read. Nodes hold their number
of windows as a constant, so the checks need those of two calls: on several windows, and on one.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from ..._torch_private import swin as private
from ..._torch_private.dynamo import comptime, skip_code
from .._base.reasons import CannotChunkError
from .._recognize.isolation import isolated
from . import checks
from .mapping import Call, call_on_windows

# Dynamo still traces this method as part of its caller. But if the user's function breaks the
# graph, the method then runs eagerly, with its checks and its saving, and not in compiled pieces.
skip_code(Call.run.__code__)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def announce_lost_saving() -> bool:
    warnings.warn(
        "map_windows_ saves no memory under torch.compile while grad mode is on. To keep the "
        "saving, call it through torch.compiler.disable, which breaks the graph.",
        stacklevel=1,
    )
    return True


class CheckedFunction:
    """Calls the user's function on each chunk, and refuses it unless it treats windows alone."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function
        # The key says whether a call had several windows. The value is the first such call's
        # arguments, followed by its result.
        self.calls: dict[bool, list[Tensor]] = {}

    def __call__(self, *arguments: Tensor) -> Tensor:
        has_several = len(arguments[0]) > 1
        if has_several and list(self.calls) == [True]:
            # An extra call would repeat the function's side effects, so a chunk is split instead.
            first = self(*[argument[:1] for argument in arguments])
            return torch.cat([first, self(*[argument[1:] for argument in arguments])])
        result = call_on_windows(self.function, arguments)
        if has_several not in self.calls:
            # The node of `detach` marks the end of the call, after any in-place op on the result.
            self.calls[has_several] = [*arguments, result.detach()]
            if True in self.calls:
                _check_calls(list(self.calls.values()))
        return result


def _check_calls(calls: list[list[Tensor]]) -> None:
    """Have Dynamo run `_check_nodes` as it traces this frame, from which that reads `calls`."""
    comptime(_check_nodes)


class _TracedCall(NamedTuple):
    inputs: list[fx.Node]
    body: list[fx.Node]  # The last of these is the result.


def _check_nodes(context: Any) -> None:
    graph = context.graph()
    nodes, calls = list(graph.nodes), {}
    for proxies in context.get_local("calls").as_proxy():
        *inputs, output = (proxy.node for proxy in proxies)
        body = nodes[max(map(nodes.index, inputs)) + 1 : nodes.index(output) + 1]
        calls[int(inputs[0].meta["example_value"].shape[0])] = _TracedCall(inputs, body)
    cached = _cached_nodes(*calls.values()) if len(calls) > 1 else set()
    inputs = calls[max(calls)].inputs

    def replay(*arguments: Tensor) -> Any:
        return _replay(graph, calls[len(arguments[0])], cached, arguments)

    def run_checks() -> None:
        windows, *others = (_made_up(node) for node in inputs)
        arguments = [windows.copy_(checks.random_values(windows.shape)), *others]
        checks.compare_calls(replay, arguments, (), takes_one_window=1 in calls)

    try:
        isolated(run_checks, inputs[0].meta["example_value"].device)
    except checks.MixesWindowsError as reason:
        raise checks.refusal(reason) from None
    except CannotChunkError as reason:
        warnings.warn(
            f"map_windows_ cannot check its compiled function, which {reason}", stacklevel=1
        )


def _cached_nodes(earlier: _TracedCall, later: _TracedCall) -> set[fx.Node]:
    """Return what the earlier call computed without its arguments, and the later one reads."""
    from_arguments = set(earlier.inputs)
    for node in earlier.body:
        if from_arguments.intersection(node.all_input_nodes):
            from_arguments.add(node)
    read_later = {source for node in later.body for source in node.all_input_nodes}
    return read_later.intersection(earlier.body) - from_arguments


def _replay(
    graph: fx.Graph, call: _TracedCall, cached: set[fx.Node], arguments: tuple[Tensor, ...]
) -> Any:
    """Return the result of a call on `arguments`. Both calls get the same values for `cached`."""
    interpreter = fx.Interpreter(torch.nn.Module(), garbage_collect_values=False, graph=graph)
    values = interpreter.env
    values.update(zip(call.inputs, arguments, strict=True))
    for node in call.body:
        if node.op != "get_attr" and node not in cached:
            for source in node.all_input_nodes:
                if source not in values:
                    values[source] = _made_up(source)
            values[node] = interpreter.run_node(node)
    return values[call.body[-1]]


def _made_up(node: fx.Node) -> Any:
    example = node.meta["example_value"]
    return (
        checks.made_up_like(example) if isinstance(example, Tensor) else private.example_of(example)
    )
