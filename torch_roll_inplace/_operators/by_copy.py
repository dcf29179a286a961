"""The strategies that make a rolled copy and write it back with PyTorch's own `copy_`.

`choose.py` picks these wherever something must see the roll as ops, as a compiler must.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _context, _inductor
from .._export import onnx
from .._torch_private import dispatch, tracing
from . import batching, no_kernel, unfolded
from .in_place import RolledCopy
from .rolls import LineRoll, Roll, UniformRoll


def with_opaque_operator(input: Tensor, roll: Roll) -> None:
    """Make the copy with our functional operator, which compilers cannot look into.

    A custom op that mutates would not do, since torch 2.10 to 2.16 then mutate the wrong part of an
    offset view. Nor would `aten::roll`: in 2.14 and 2.16, Inductor fuses it with the `copy_`, and
    overwrites what it has still to read.
    """
    roll = roll.fitted_to(input)
    if _context.is_fake(input):
        _refuse_merged_arguments()
    no_kernel.warn_once(input.device)
    if input.requires_grad and torch.is_grad_enabled():
        roll = roll.own_copy()
    _write_back(input, roll.rolled(input))


def _refuse_merged_arguments() -> None:
    """Keep a roll out of a graph that would apply its first call's views to every later call.

    AOTAutograd merges arguments that overlap into their common base, and does not guard where in
    that base they lie (pytorch#184481). Dynamo answers this error by running the function eagerly.
    """
    frames = _context.calling_frames()
    if any(tracing.MERGED_ARGUMENTS in frame.f_code.co_freevars for frame in frames):
        raise tracing.aliasing_error(
            "cannot compile an in-place roll in a function whose arguments overlap or interleave "
            "in memory. Pass the tensor that they are views of, and split it inside the function."
        )


def with_builtins(input: Tensor, roll: Roll) -> None:
    roll = roll.fitted_to(input)
    no_kernel.warn_once(input.device)
    _write_back(input, roll.rolled_by_builtins(input))


def for_onnx(input: Tensor, roll: Roll) -> None:
    with _context.tracing_paused():
        roll = roll.fitted_to(input)
    if input.is_complex():  # The exporter has few complex ops, so we roll the real view.
        input = torch.view_as_real(input.conj() if input.is_conj() else input)
        if isinstance(roll, LineRoll):
            roll = roll.with_tensor(roll.shifts.unsqueeze(-1))
        elif roll.dims is None:
            roll = UniformRoll([2 * roll.shifts[0]], None, False)
    onnx.assign(input, roll.rolled_by_builtins(input))


def _write_back(input: Tensor, values: Tensor) -> None:
    if unfolded.is_unfolded(input):
        unfolded.assign(input, values, _assign)
    else:
        _assign(input, values)


def _assign(input: Tensor, values: Tensor) -> None:
    is_differentiable = (input.is_floating_point() or input.is_complex()) and input.itemsize > 1
    stays_functional = _context.is_exporting() or is_functionalizing()
    if is_differentiable and stays_functional and input.dim() > 0:
        # The functional form of `copy_` has no derivative, in torch 2.10 to 2.16.
        input.index_put_((torch.arange(input.shape[0], device=input.device),), values)
    else:
        input.copy_(values)


def is_functionalizing() -> bool:
    return dispatch.functorch_is_active() and "Functionalize" in tracing.active_transforms()


def differentiably_rolled(input: Tensor, roll: Roll) -> Tensor:
    """Return a rolled copy with its derivatives, as the kernel for autograd and `torch.func`."""
    if _context.is_exporting_to_onnx() or dispatch.is_legacy_batched(input) or is_functionalizing():
        return roll.rolled_by_builtins(input)
    copy: Tensor = _Rolled.apply(input, roll.tensor, roll, rolled)
    return copy


def fake_rolled(input: Tensor, *args: Any) -> Tensor:
    # Every compiler calls this fake kernel first, so a program that never compiles pays nothing.
    _inductor.prepare()
    _context.note_dual_level_in_graph()
    return torch.empty_like(input)


class _Rolled(RolledCopy):
    @staticmethod
    def forward(input: Tensor, shifts: Tensor | None, roll: Roll, _: Any) -> Tensor:
        with dispatch.below_autograd():
            return roll.with_tensor(shifts).rolled(input)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], input: Tensor, *args: Any) -> tuple[Tensor, int]:
        roll = args[1].with_tensor(args[0])
        return batching.rolled_batch(rolled, info.batch_size, in_dims, input, roll), 0


def rolled(input: Tensor, roll: Roll) -> Tensor:
    # The legacy vmap of `is_grads_batched` runs before any kernel of ours, and knows only
    # built-ins.
    if not torch.compiler.is_dynamo_compiling() and dispatch.is_legacy_batched(input):
        return roll.rolled_by_builtins(input)
    return roll.rolled(input)
