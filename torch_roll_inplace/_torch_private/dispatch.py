"""The private names of the dispatcher and of autograd, for `_operators/` and `_context.py`."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.fx import _symbolic_trace

__all__ = ["FakeTensor", "FunctionalTensor"]

_C: Any = torch._C

# These tell which modes, transforms and tracers are on.
functorch_is_active = _C._are_functorch_transforms_active
dispatch_modes = _C._len_torch_dispatch_stack
is_pre_dispatch = partial(_C._dispatch_tls_is_dispatch_key_included, _C.DispatchKey.PreDispatch)
# This returns None unless some thread is in `torch.fx.symbolic_trace`.
fx_patcher = partial(getattr, _symbolic_trace, "CURRENT_PATCHER")
dual_level = partial(getattr, forward_ad, "_current_level")
# These find the wrappers of `is_grads_batched` and of functionalization, which take only built-ins.
is_legacy_batched = _C._functorch.is_legacy_batchedtensor
is_functional = torch._is_functional_tensor
PLAIN_DISPATCH, PLAIN_FUNCTIONS = Tensor.__torch_dispatch__, torch.nn.Parameter.__torch_function__

keys_of_tensor = _C._dispatch_keys
keys_of_thread = _C._dispatch_tls_local_include_set
# Unlike `torch.ops`, this calls the dispatcher without looking for `__torch_function__`.
call_boxed = _C._dispatch_call_boxed
handle_of = attrgetter("_handle")

below_autograd = _C._AutoDispatchBelowAutograd
increment_versions = _C._increment_version
read_version: Callable[[Tensor], int] = attrgetter("_version")
BASE, INFERENCE_BASE = "_base", "_inference_mode_base"

# A thread that compiles or exports has one of these modules on its stack.
DYNAMO, INDUCTOR = "torch._dynamo", "torch._inductor.compile_fx"
DYNAMO_FRAMES, EXPORT_FRAMES = "torch._dynamo.convert", ("torch.export.", "torch._export.")


def key_bits(*names: str) -> int:
    """Return the bits of a set of dispatch keys."""
    bits = 0
    for name in names:
        key = _C._dispatch_key_parse(name) or getattr(_C.DispatchKey, name)
        bits |= _C.DispatchKeySet(key).raw_repr()
    return bits


def is_ordinary_view(view: Tensor) -> bool:
    """Whether autograd lets a view change in place. It forbids that for those of `split`."""
    return bool(_C._autograd._get_creation_meta(view) == _C._autograd.CreationMeta.DEFAULT)
