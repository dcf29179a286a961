"""The insides of modules, autograd's engine, checkpoints and modes. Only `swin/` imports this."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch.nn.attention import _cur_sdpa_kernel_backends
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import _CheckpointFrame

_C: Any = torch._C

PARAMETERS, BUFFERS, CHILDREN, CALL = "_parameters", "_buffers", "_modules", "_compiled_call_impl"
MODULE_INTERNALS = frozenset({*vars(torch.nn.Module()), CALL} - {"training"})
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
GLOBAL_HOOKS = {kind: vars(torch.nn.modules.module)[f"_global{kind}"] for kind in HOOKS}
caches_parametrizations = partial(getattr, torch.nn.utils.parametrize, "_cache_enabled")

backward_id = _C._current_graph_task_id  # The id is negative outside a backward pass.
takes_tangents = _C._is_fwd_grad_enabled
engine: Any = torch.autograd.Variable._execution_engine
top_hooks = partial(_C._autograd._top_saved_tensors_default_hooks, True)
pop_hooks = _C._autograd._pop_saved_tensors_default_hooks
push_hooks = _C._autograd._push_saved_tensors_default_hooks
CheckpointFrame = _CheckpointFrame

DispatchMode: Any = TorchDispatchMode
push_mode = _C._push_on_torch_dispatch_stack
pop_mode = _C._pop_torch_dispatch_stack
function_modes = _C._len_torch_function_stack
pop_function_mode = _C._pop_torch_function_stack
push_function_mode = _C._push_on_torch_function_stack

attention_kernels: Callable[[], list[Any]] = partial(_cur_sdpa_kernel_backends, True)
is_profiling = _C._autograd._profiler_enabled
arguments_of = attrgetter("_schema.arguments")
example_of: Callable[[Any], int] = attrgetter("node.hint")  # It takes a symbolic size.

# FSDP wraps a module in one that has a child of this name.
FSDP_CHILD = "_fsdp_wrapped_module"


def is_shard(weight: torch.Tensor) -> bool:
    """Whether DTensor, FSDP or DeepSpeed's ZeRO-3 holds only a part of this weight here."""
    # FSDP also marks its flat parameter and its views of that, which are whole in forward.
    is_original = type(weight) is torch.nn.Parameter and not hasattr(weight, "_is_flat_param")
    is_of_fsdp = is_original and hasattr(weight, "_fsdp_flattened")
    return is_of_fsdp or hasattr(weight, "device_mesh") or hasattr(weight, "ds_id")
