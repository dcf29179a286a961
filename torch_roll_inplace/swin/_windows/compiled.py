"""What `map_windows_` does only while Dynamo traces it. Importing this module imports Dynamo.

Dynamo has no real function to call, and often no real closure. So the checks run on the nodes that
it has just recorded for the first chunk, with made-up values for the tensors that those read.
"""

import functools
import warnings
from typing import Any

import torch
from torch import Tensor, fx

from ..._torch_private import swin as private
from ..._torch_private.dynamo import comptime, skip_code
from .._base.reasons import CannotChunkError
from .._recognize.isolation import isolated
from . import checks
from .mapping import Call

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


def check_traced_call(arguments: list[Tensor], result: Tensor) -> None:
    """Refuse the function that made `result` unless it treats each window alone."""
    comptime(_check_nodes)


def _check_nodes(context: Any) -> None:
    inputs = [proxy.node for proxy in context.get_local("arguments").as_proxy()]
    output, graph = context.get_local("result").as_proxy().node, context.graph()

    def run_checks() -> None:
        windows, *others = (_made_up(node) for node in inputs)
        arguments = [windows.copy_(checks.random_values(windows.shape)), *others]
        replay = functools.partial(_replay, graph, inputs, output)
        checks.compare_calls(replay, arguments, (), any_count=False)

    try:
        isolated(run_checks, inputs[0].meta["example_value"].device)
    except checks.MixesWindowsError as reason:
        raise checks.refusal(reason) from None
    except CannotChunkError as reason:
        warnings.warn(
            f"map_windows_ cannot check its compiled function, which {reason}", stacklevel=1
        )


def _replay(graph: fx.Graph, inputs: list[fx.Node], output: fx.Node, *arguments: Tensor) -> Any:
    """Run the nodes that follow `inputs` on `arguments`, and return the value of `output`."""
    nodes = list(graph.nodes)
    first = max(map(nodes.index, inputs)) + 1
    interpreter = fx.Interpreter(torch.nn.Module(), garbage_collect_values=False, graph=graph)
    values = interpreter.env
    values.update(zip(inputs, arguments, strict=True))
    for node in nodes[first:]:
        if node.op != "get_attr":
            for source in node.all_input_nodes:
                if source not in values:
                    values[source] = _made_up(source)
            values[node] = interpreter.run_node(node)
    return values[output]


def _made_up(node: fx.Node) -> Any:
    example = node.meta["example_value"]
    return (
        checks.made_up_like(example) if isinstance(example, Tensor) else private.example_of(example)
    )
