"""For `swin/`: the insides of modules, autograd's engine, checkpoints and modes."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import torch

from . import find, need

PARAMETERS, BUFFERS, CHILDREN, CALL = "_parameters", "_buffers", "_modules", "_compiled_call_impl"
MODULE_INTERNALS = frozenset({*vars(torch.nn.Module()), CALL} - {"training"})
HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
GLOBAL_HOOKS = {kind: vars(torch.nn.modules.module).get(f"_global{kind}") for kind in HOOKS}
caches_parametrizations = partial(getattr, torch.nn.utils.parametrize, "_cache_enabled", True)

_SWIN = "in a converted Swin block"
backward_id = need("torch._C:_current_graph_task_id", _SWIN)  # negative outside backward
takes_tangents = need("torch._C:_is_fwd_grad_enabled", _SWIN)
engine = find("torch.autograd:Variable._execution_engine")
top_hooks = partial(need("torch._C:_autograd._top_saved_tensors_default_hooks", _SWIN), True)
pop_hooks = need("torch._C:_autograd._pop_saved_tensors_default_hooks", _SWIN)
push_hooks = need("torch._C:_autograd._push_saved_tensors_default_hooks", _SWIN)
CheckpointFrame = find("torch.utils.checkpoint:_CheckpointFrame") or ()

DispatchMode: Any = find("torch.utils._python_dispatch:TorchDispatchMode") or object
push_mode = need("torch._C:_push_on_torch_dispatch_stack", _SWIN)
pop_mode = need("torch._C:_pop_torch_dispatch_stack", _SWIN)
function_modes = find("torch._C:_len_torch_function_stack") or (lambda: 0)
pop_function_mode = need("torch._C:_pop_torch_function_stack", _SWIN)
push_function_mode = need("torch._C:_push_on_torch_function_stack", _SWIN)

_kernels: Any = find("torch.nn.attention:_cur_sdpa_kernel_backends") or (lambda in_order: [])
attention_kernels: Callable[[], list[Any]] = partial(_kernels, True)
is_profiling = find("torch._C:_autograd._profiler_enabled") or (lambda: False)
arguments_of = attrgetter("_schema.arguments")
example_of: Callable[[Any], int] = attrgetter("node.hint")  # of a symbolic size

# FSDP wraps a module in one that has a child of this name.
FSDP_CHILD = "_fsdp_wrapped_module"


def is_shard(weight: torch.Tensor) -> bool:
    """Whether DTensor, FSDP or DeepSpeed's ZeRO-3 holds only a part of this weight here."""
    # FSDP also marks its flat parameter and its views of that, which are whole in forward.
    is_original = type(weight) is torch.nn.Parameter and not hasattr(weight, "_is_flat_param")
    is_of_fsdp = is_original and hasattr(weight, "_fsdp_flattened")
    return is_of_fsdp or hasattr(weight, "device_mesh") or hasattr(weight, "ds_id")
