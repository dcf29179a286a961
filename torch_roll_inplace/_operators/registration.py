"""Connects the Python kernels, and the fake and vmap rules, to the dispatcher."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _arguments, _library
from .._export import onnx
from . import batching, by_copy, calls
from .choose import choose
from .kinds import ROLL, ROLL_EACH, Kind

# Registrations last only as long as these objects do.
_ours = torch.library.Library("torch_roll_inplace", "IMPL")
_aten = torch.library.Library("aten", "IMPL")

# torch.func must meet an autograd Function before it unwraps any tensor.
_BEFORE_FUNCTORCH = "FuncTorchDynamicLayerFrontMode"
# A roll commutes with these, so their default of resolving into a copy is not needed.
_LAZY_KEYS = ("Conjugate", "Negative")
# The native kernels at the other keys serve libtorch, and inference mode.
_FRONT_KEYS = (_BEFORE_FUNCTORCH, "AutogradCPU", "AutogradCUDA", *_LAZY_KEYS)


def register() -> None:
    for name in ("roll_", "fftshift_", "ifftshift_", "roll_each_"):
        _register_front(name, getattr(calls, name))
    if _library.OWNS_ATEN_ROLL:
        # Forwarding from here, not from C++, keeps the type and text of errors.
        for key in _FRONT_KEYS:
            _aten.impl("roll_", calls.roll_, key)
    onnx.register_refusals()
    _register_kind(ROLL, "")
    _register_kind(ROLL_EACH, "_each")


def _register_front(name: str, kernel: Callable[..., object]) -> None:
    for key in (*_FRONT_KEYS, "CompositeImplicitAutograd"):
        _ours.impl(name, kernel, key)


def _register_kind(kind: Kind, suffix: str) -> None:
    def roll(input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
        choose(input, True, None if kind is ROLL else shifts)(kind, input, shifts, dims, flag)

    _register_front(f"_roll{suffix}", roll)

    rolled = f"_rolled{suffix}"
    for key in (_BEFORE_FUNCTORCH, "Autograd"):
        _ours.impl(rolled, partial(by_copy.differentiably_rolled, kind), key)
    _ours.impl(rolled, partial(by_copy.rolled_without_kernel, kind), "CompositeExplicitAutograd")
    torch.library.register_fake(f"torch_roll_inplace::{rolled}", by_copy.fake_rolled, lib=_ours)

    _register_native(f"_check_roll{suffix}", batching.in_place_rule(kind.check))
    _register_native(f"_roll{suffix}_eagerly", batching.in_place_rule(kind.move))


def _register_native(name: str, vmap_rule: Callable[..., tuple[None, None]]) -> None:
    """Let a call pass straight to the device's kernel."""
    for key in ("Autograd", *_LAZY_KEYS):
        _ours.impl(name, torch.library.fallthrough_kernel, key)
    for key in ("CompositeExplicitAutograd", "NestedTensorCPU", "NestedTensorCUDA"):
        _ours.impl(name, _refuse_layout, key)
    torch.library.register_vmap(f"torch_roll_inplace::{name}", vmap_rule, lib=_ours)


def _refuse_layout(input: Tensor, *args: Any) -> None:
    for tensor in (input, *args):
        if isinstance(tensor, Tensor):
            _arguments.check_layout(tensor)
    raise RuntimeError(f"shifts must be on the same device as the input ({input.device})")
