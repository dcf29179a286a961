"""Connects the Python kernels, and the fake and vmap rules, to the dispatcher at import."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.library import Library

from .. import _library
from .._export import onnx
from . import batching, by_copy, calls, no_kernel
from .choose import choose_strategy
from .rolls import LineRoll, Roll, UniformRoll

# A registration lasts only as long as its `Library` does. We keep those on the operators'
# namespace, so that they outlive a reload or a purge of `sys.modules`.
_kept = vars(torch.ops.torch_roll_inplace)
if "_python_libraries" not in _kept:
    _kept["_python_libraries"] = (
        Library("torch_roll_inplace", "FRAGMENT"),
        Library("aten", "IMPL"),
    )
_ours, _aten = _kept["_python_libraries"]

# torch.func must meet an autograd Function before it unwraps any tensor.
_BEFORE_FUNCTORCH = "FuncTorchDynamicLayerFrontMode"
# A roll commutes with conjugation and negation, so these keys need not resolve into a copy.
_LAZY_KEYS = ("Conjugate", "Negative")
# Inference mode skips the autograd keys. An ordinary tensor then still meets ADInplaceOrView, which
# comes before any dispatch mode, and every tensor meets BackendSelect.
_INFERENCE_KEYS = ("ADInplaceOrView", "BackendSelect")
_PYTHON_KERNEL_KEYS = (
    _BEFORE_FUNCTORCH,
    "AutogradCPU",
    "AutogradCUDA",
    *_INFERENCE_KEYS,
    *_LAZY_KEYS,
)
_OTHER_DEVICES = "CompositeExplicitAutograd"


def register() -> None:
    # Only Python defines this operator, so an earlier import has done all this.
    if hasattr(torch.ops.torch_roll_inplace, "_out_of_date"):
        return
    _register_python_kernel("roll_", calls.roll_)
    _register_python_kernel("fftshift_", partial(calls.roll_by_half_, 1))
    _register_python_kernel("ifftshift_", partial(calls.roll_by_half_, -1))
    _register_python_kernel("roll_each_v2_", calls.roll_each_)
    _register_python_kernel("roll_each_", calls.roll_each_with_broadcasting_)
    if _library.OWNS_ATEN_ROLL:
        # Forwarding `aten::roll_` from Python, and not from C++, keeps the type and text of errors.
        for key in _PYTHON_KERNEL_KEYS:
            _aten.impl("roll_", calls.roll_, key)
    onnx.register_refusals(_ours)
    _ours.impl("_roll_one_dim", torch.library.fallthrough_kernel, "Autograd")
    _register_kind(UniformRoll, "")
    _register_kind(LineRoll, "_each")


def kernel_of(function: Callable[[Tensor, Roll], object], kind: type[Roll]) -> Callable[..., Any]:
    return lambda input, *args: function(input, kind(*args))


def _register_python_kernel(name: str, kernel: Callable[..., object]) -> None:
    for key in (*_PYTHON_KERNEL_KEYS, "CompositeImplicitAutograd"):
        _ours.impl(name, kernel, key)


def _register_kind(kind: type[Roll], suffix: str) -> None:
    _register_python_kernel(f"_roll{suffix}", kernel_of(_roll_inside_operator, kind))

    rolled = f"_rolled{suffix}"
    for key in (_BEFORE_FUNCTORCH, "Autograd"):
        _ours.impl(rolled, kernel_of(by_copy.differentiably_rolled, kind), key)
    _ours.impl(rolled, kernel_of(no_kernel.rolled, kind), _OTHER_DEVICES)
    torch.library.register_fake(f"torch_roll_inplace::{rolled}", by_copy.fake_rolled, lib=_ours)

    for move in (f"_roll{suffix}_eagerly", f"_roll{suffix}_mapped"):
        name = f"torch_roll_inplace::{move}"
        _register_backend(move, kernel_of(no_kernel.move, kind))
        torch.library.register_fake(name, kernel_of(_fit, kind), lib=_ours)
        torch.library.register_vmap(name, batching.move_rule(kind), lib=_ours)
    _register_backend(f"_roll{suffix}_in_pieces", kernel_of(no_kernel.move_for_native_kernel, kind))


def _roll_inside_operator(input: Tensor, roll: Roll) -> None:
    choose_strategy(input, True, roll.tensor)(input, roll)


def _fit(input: Tensor, roll: Roll) -> None:
    roll.fitted_to(input)


def _register_backend(name: str, kernel: Callable[..., None]) -> None:
    """Let a call pass straight to the native kernel, or to `kernel` where there is none."""
    for key in ("Autograd", *_LAZY_KEYS):
        _ours.impl(name, torch.library.fallthrough_kernel, key)
    for key in (_OTHER_DEVICES, "NestedTensorCPU", "NestedTensorCUDA"):
        _ours.impl(name, kernel, key)
