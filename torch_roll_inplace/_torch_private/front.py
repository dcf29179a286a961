"""For `_operators/`, `_fast_path.py` and `_context.py`: the dispatcher and autograd."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any, NoReturn

from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import Parameter

from . import find, need, refusal

# Modes, transforms and tracers. One that we cannot ask about must not have bytes move behind its
# back, so the native operators get a kernel that refuses at its dispatch key.
REFUSALS_BY_KEY: dict[str, Callable[..., NoReturn]] = {}


def _question(name: str, key: str, route: str) -> Callable[..., Any]:
    if not (found := find(name)):
        REFUSALS_BY_KEY[key] = refusal(name, route)
    return found or (lambda *args: False)


_FUNC = "under torch.func"
functorch_is_active = _question(
    "torch._C:_are_functorch_transforms_active", "FuncTorchDynamicLayerFrontMode", _FUNC
)
interpreters = need("torch._C:_functorch.get_interpreter_stack", _FUNC)
dispatch_modes = _question("torch._C:_len_torch_dispatch_stack", "Python", "under a dispatch mode")
# The wrappers of `is_grads_batched` and of C++ functionalization, which know only built-in ops.
is_legacy_batched = _question(
    "torch._C:_functorch.is_legacy_batchedtensor", "Batched", "with is_grads_batched"
)
is_functional = _question("torch:_is_functional_tensor", "Functionalize", "under functionalization")
is_pre_dispatch = partial(
    _question("torch._C:_dispatch_tls_is_dispatch_key_included", "PreDispatch", "in an export"),
    find("torch._C:DispatchKey.PreDispatch") or "PreDispatch",
)
FakeTensor = find("torch._subclasses.fake_tensor:FakeTensor")
FunctionalTensor = find("torch._subclasses.functional_tensor:FunctionalTensor")
PLAIN_DISPATCH, PLAIN_FUNCTIONS = Tensor.__torch_dispatch__, Parameter.__torch_function__

# Dispatch keys. `PYTHON_KERNELS` holds "namespace/operator/key" for each of Python's kernels.
keys_of_tensor = find("torch._C:_dispatch_keys")
keys_of_thread = find("torch._C:_dispatch_tls_local_include_set")
parse_key = find("torch._C:_dispatch_key_parse") or (lambda name: None)
KeySet, Key = find("torch._C:DispatchKeySet"), find("torch._C:DispatchKey")
bits_of: Any = getattr(KeySet, "raw_repr", None)
PYTHON_KERNELS = find("torch.library:_impls")
call_boxed = find("torch._C:_dispatch_call_boxed")
handle_of: Callable[[Any], Any] = lambda op: getattr(op, "_handle", None)  # noqa: E731

# The fast path's C++ functions: a tensor's handle, moving its version, and whether a profiler or
# any other observer of operators is on. Each is spelled as all compilers do.
FAST_PATH_SYMBOLS = (
    ("torch_tensor_from_pyobject",),
    (
        "_ZN5torch8autograd4impl12bump_versionERKN2at6TensorE",
        "?bump_version@impl@autograd@torch@@YAXAEBVTensor@at@@@Z",
    ),
    ("_ZN2at12hasCallbacksEv", "?hasCallbacks@at@@YA_NXZ"),
)

# Autograd.
_BELOW = "torch._C:_AutoDispatchBelowAutograd"
below_autograd, CAN_GO_BELOW = need(_BELOW, "when compiled or under a mode"), bool(find(_BELOW))
read_version: Callable[[Tensor], int] = attrgetter("_version")
BASE, INFERENCE_BASE = "_base", "_inference_mode_base"
creation_of_view = find("torch._C:_autograd._get_creation_meta")
ORDINARY_VIEW = find("torch._C:_autograd.CreationMeta.DEFAULT")
_has_level = find("torch.autograd.forward_ad:_current_level") is not None
dual_level = partial(getattr, forward_ad, "_current_level") if _has_level else lambda: 0

# Views under functionalization.
views_of = find("torch._C:_functionalization.get_view_meta_sequence")
replay_views = find("torch._C:_functionalization.apply_view_meta_sequence")
Unfold = find("torch._C:_functionalization.unfold_ViewMeta")

# Compilers and tracers.
is_fx_tracing = find("torch.fx._symbolic_trace:is_fx_symbolic_tracing") or (lambda: False)
AliasingError = find("torch._subclasses.fake_tensor:UnsupportedMutationAliasingException")
# AOTAutograd's frames have this free variable while they run on arguments that it has merged.
MERGED_ARGUMENTS = "_unpack_synthetic_bases"
