"""Every use of a private torch API, so that a torch upgrade has one file to check."""

import functools
from collections.abc import Callable

import torch
from torch._C import _functorch
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.jit._builtins import _register_builtin
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

functorch_is_active: Callable[[], bool] = torch._C._are_functorch_transforms_active
in_dispatch_mode: Callable[[], bool] = is_in_torch_dispatch_mode
is_tracing: Callable[[], bool] = torch._C._is_tracing
share_storage: Callable[[torch.Tensor, torch.Tensor], bool] = torch._C._is_alias_of  # type: ignore[attr-defined]
_increment_version = torch._C._increment_version


def forward_ad_is_active() -> bool:
    return forward_ad._current_level >= 0


def increment_version(tensor: torch.Tensor) -> None:
    _increment_version((tensor,))


def without_python_overhead(op: torch._ops.OpOverload) -> Callable[..., None]:
    """Return `op` as a function that does not look for `__torch_function__` overrides."""
    return functools.partial(torch._C._dispatch_call_boxed, op._handle)


def call_below_autograd(op: Callable[..., None], *args: object) -> None:
    with torch._C._AutoDispatchBelowAutograd():
        op(*args)


def rejects_custom_mutation(tensor: torch.Tensor) -> bool:
    """Whether a transform that only knows PyTorch's own in-place ops wraps `tensor`."""
    return (
        torch._is_functional_tensor(tensor)
        or _functorch.is_legacy_batchedtensor(tensor)
        or is_functionalizing()
    )


def is_functionalizing() -> bool:
    return any(
        interpreter.key() == _functorch.TransformType.Functionalize
        for interpreter in _functorch.get_interpreter_stack() or ()
    )


def is_fake(tensor: torch.Tensor) -> bool:
    return isinstance(tensor, (FakeTensor, FunctionalTensor))


def may_be_input_of_compiled_graph(tensor: torch.Tensor) -> bool:
    return isinstance(tensor, FunctionalTensor) and tensor._base is None


def is_protected_view(tensor: torch.Tensor) -> bool:
    """Whether `tensor` is a view whose history autograd refuses to rewrite."""
    base = tensor._base
    if base is None:
        return False
    autograd = torch._C._autograd
    creation = autograd._get_creation_meta(tensor)
    return base.is_leaf or creation != autograd.CreationMeta.DEFAULT


def script_as_operator(function: Callable[..., object], operator: str) -> None:
    """Make TorchScript compile calls to `function` as calls to `operator`."""
    _register_builtin(function, operator)


def has_hooks(module: torch.nn.Module) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )
