"""The ways that make a rolled copy and write it back with PyTorch's own `copy_`."""

import warnings
from typing import Any

import torch
from torch import Tensor

from .. import _library, _torch_private
from .._export import inductor, onnx, unfolded
from . import batching
from .in_place import save_shifts, saved_shifts
from .kinds import Kind

_warned_devices: set[str] = set()


def with_opaque_operator(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    """Compilers and dispatch modes mishandle custom ops that mutate, but not functional ones.

    It must be opaque, because Inductor fuses `aten::roll` with the `copy_` and then overwrites
    what it has still to read.
    """
    dims = kind.check_shapes(input, shifts, dims, flag)
    _warn_if_no_kernel(input.device)
    if isinstance(shifts, Tensor) and input.requires_grad and torch.is_grad_enabled():
        shifts = shifts.clone()  # the caller may change them before backward
    _write_back(input, kind.rolled(input, shifts, dims, flag))


def with_builtins(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    dims = kind.check_shapes(input, shifts, dims, flag)
    _warn_if_no_kernel(input.device)
    _write_back(input, kind.rolled_by_builtins(input, shifts, dims, flag))


def for_onnx(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> None:
    with _torch_private.tracing_paused():
        dims = kind.check_shapes(input, shifts, dims, flag)
    onnx.assign(input, kind.rolled_by_builtins(input, shifts, dims, flag))


def _write_back(input: Tensor, values: Tensor) -> None:
    if unfolded.is_unfolded(input):
        unfolded.assign(input, values, _assign)
    else:
        _assign(input, values)


def _assign(input: Tensor, values: Tensor) -> None:
    differentiable = (input.is_floating_point() or input.is_complex()) and input.itemsize > 1
    stays_functional = torch.compiler.is_exporting() or _torch_private.is_functionalizing()
    if differentiable and stays_functional and input.dim() > 0:
        # The functional form of copy_ has no derivative.
        input.index_put_((torch.arange(input.shape[0], device=input.device),), values)
    else:
        input.copy_(values)


def differentiably_rolled(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> Tensor:
    """The kernel of `kind.rolled` in front of autograd and of `torch.func`."""
    if (
        onnx.is_exporting()
        or _torch_private.is_legacy_batched(input)
        or _torch_private.is_functionalizing()
    ):
        return kind.rolled_by_builtins(input, shifts, dims, flag)
    if (
        input.is_cuda
        and not _torch_private.is_fake(input)
        and not _library.has_kernels(input.device)
    ):
        return rolled_without_kernel(kind, input, shifts, dims, flag)
    rolled: Tensor = _Rolled.apply(input, shifts, (kind, dims, flag))
    return rolled


def fake_rolled(input: Tensor, *args: Any) -> Tensor:
    # Whatever compiles a roll comes by here first, so programs that never compile pay nothing.
    inductor.prepare()
    _torch_private.note_dual_level_in_graph()
    return torch.empty_like(input)


def rolled_without_kernel(kind: Kind, input: Tensor, shifts: Any, dims: Any, flag: bool) -> Tensor:
    _warn_if_no_kernel(input.device)
    # Compiled code relies on the strides that `fake_rolled` promised.
    return torch.empty_like(input).copy_(kind.rolled_by_builtins(input, shifts, dims, flag))


class _Rolled(torch.autograd.Function):
    @staticmethod
    def forward(input: Tensor, shifts: Any, how: tuple[Any, ...]) -> Tensor:
        kind, dims, flag = how
        return _torch_private.call_below_autograd(kind.rolled, input, shifts, dims, flag)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, shifts, ctx.how = inputs
        save_shifts(ctx, shifts)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        kind, dims, flag = ctx.how
        return _rolled(kind, grad, *kind.inverse(grad, saved_shifts(ctx), dims, flag)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        kind, dims, flag = ctx.how
        return _rolled(kind, tangent, saved_shifts(ctx), dims, flag)

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[Any, ...], input: Tensor, shifts: Any, how: tuple[Any, ...]
    ) -> tuple[Tensor, int]:
        kind, dims, flag = how

        def rolled(*args: Any) -> Tensor:
            return _rolled(kind, *args, flag)

        return batching.rolled_batch(rolled, info.batch_size, in_dims, input, shifts, dims), 0


def _rolled(kind: Kind, input: Tensor, *args: Any) -> Tensor:
    # The legacy vmap of `is_grads_batched` comes before any kernel of ours.
    if not torch.compiler.is_dynamo_compiling() and _torch_private.is_legacy_batched(input):
        return kind.rolled_by_builtins(input, *args)
    return kind.rolled(input, *args)


def _warn_if_no_kernel(device: torch.device) -> None:
    if device.type in ("meta", *_warned_devices) or _library.has_kernels(device):
        return
    _warned_devices.add(device.type)
    warnings.warn(
        f"torch_roll_inplace rolls {device.type} tensors through a temporary copy because "
        f"{_library.why_no_kernels(device)}",
        stacklevel=2,
    )
