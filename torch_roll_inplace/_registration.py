"""Connects the Python kernels, and the fake and vmap rules, to the dispatcher."""

from typing import Any

import torch
from torch import Tensor

from . import _api, _arguments, _autograd, _by_copy, _kernels, _library, _torch_private
from ._arguments import Ints

_ops = torch.ops.torch_roll_inplace

# Registrations last only as long as these objects do.
_ours = torch.library.Library("torch_roll_inplace", "IMPL")
_aten = torch.library.Library("aten", "IMPL")

# The keys at which a public operator runs its Python kernel. The first is for torch.func, which
# must meet the autograd Function before it unwraps any tensor.
_FRONT_KEYS = ("FuncTorchDynamicLayerFrontMode", "AutogradCPU", "AutogradCUDA")
# A roll commutes with these, so their default of resolving into a copy is not needed.
_LAZY_KEYS = ("Conjugate", "Negative")


def register() -> None:
    for name in ("roll_", "fftshift_", "ifftshift_", "roll_each_"):
        for key in (*_FRONT_KEYS, *_LAZY_KEYS, "CompositeImplicitAutograd"):
            _ours.impl(name, getattr(_kernels, name), key)
        _torch_private.script_as_operator(getattr(_api, name), f"torch_roll_inplace::{name}")

    if _library.OWNS_ATEN_ROLL:
        # Forwarding from here, not from C++, keeps the type and text of errors.
        for key in (*_FRONT_KEYS, *_LAZY_KEYS):
            _aten.impl("roll_", _kernels.roll_, key)

    for key in ("Autograd", *_LAZY_KEYS):
        _ours.impl("_roll_eagerly", torch.library.fallthrough_kernel, key)
    _ours.impl("_roll_eagerly", _fallback_roll, "CompositeExplicitAutograd")

    for name, differentiate, vmap_rule, fallback in (
        ("_roll", _kernels.differentiate_roll, _vmap_roll, _fallback_roll),
        ("_roll_each", _kernels.differentiate_roll_each, _vmap_roll_each, _fallback_roll_each),
    ):
        _ours.impl(name, differentiate, "Autograd")
        for key in _LAZY_KEYS:
            _ours.impl(name, torch.library.fallthrough_kernel, key)
        _ours.impl(name, fallback, "CompositeExplicitAutograd")
        torch.library.register_fake(f"torch_roll_inplace::{name}", _no_new_tensor, lib=_ours)
        torch.library.register_vmap(f"torch_roll_inplace::{name}", vmap_rule, lib=_ours)


def _no_new_tensor(*args: Any) -> None:
    """A roll changes no metadata, and the public operators have checked the arguments."""


def _fallback_roll(input: Tensor, shifts: Ints, dims: Ints | None, reversal: bool) -> None:
    _arguments.check_layout(input)
    _by_copy.warn_no_kernel(input.device.type)
    _by_copy.roll_(input, shifts, dims or ())


def _fallback_roll_each(input: Tensor, shifts: Tensor, dim: int, inverse: bool) -> None:
    _by_copy.warn_no_kernel(input.device.type)
    _by_copy.roll_each_(input, shifts, dim, inverse)


def _vmap_roll(
    info: Any,
    in_dims: tuple[int, ...],
    input: Tensor,
    shifts: Ints,
    dims: Ints | None,
    reversal: bool,
) -> tuple[None, None]:
    batch = input.movedim(in_dims[0], 0)
    if dims:
        _ops._roll.default(batch, shifts, [dim + 1 for dim in dims], reversal)
    elif batch.numel() > 0 and batch[0].is_contiguous():
        _ops._roll.default(batch.view(len(batch), -1), shifts, [1], reversal)
    else:
        # These samples cannot be flattened without a copy.
        for i in range(len(batch)):
            _ops._roll.default(batch[i], shifts, dims, reversal)
    return None, None


def _vmap_roll_each(
    info: Any, in_dims: tuple[Any, ...], input: Tensor, shifts: Tensor, dim: int, inverse: bool
) -> tuple[None, None]:
    _autograd.check_batched(in_dims[0])
    batch = input.movedim(in_dims[0], 0)
    if in_dims[1] is not None:
        shifts = shifts.movedim(in_dims[1], 0)
        while shifts.dim() < batch.dim() - 1:
            shifts = shifts.unsqueeze(1)
    _ops._roll_each.default(batch, shifts, dim + 1, inverse)
    return None, None
