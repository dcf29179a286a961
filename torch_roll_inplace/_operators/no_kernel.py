"""The operators' kernels for a device that has no native ones, and the warning about that.

`registration.py` registers them, and they roll with the built-in ops of `pieces.py`.
"""

import warnings

import torch
from torch import Tensor

from .. import _library
from .rolls import Roll, check_and_move_in_pieces

# These devices only record graphs, in which every piece would be another node.
RECORDING_DEVICES = ("lazy", "meta", "xla")

_warned_devices: set[str] = set()


def move(input: Tensor, roll: Roll) -> None:
    warn_once(input.device)
    check_and_move_in_pieces(input, roll)


def move_for_native_kernel(input: Tensor, roll: Roll) -> None:
    counter = _library.moves.counters[input.is_cuda]
    count = counter.value
    try:
        move(input, roll)
    except BaseException as error:
        # Compiled code would stop before it moves the version, so we move it here.
        if counter.value != count:
            torch.autograd.graph.increment_version(input)
        _library.report_error_to_kernel(error)
        raise


def rolled(input: Tensor, roll: Roll) -> Tensor:
    warn_once(input.device)
    # Compiled code relies on the strides that the fake kernel promised.
    return torch.empty_like(input).copy_(roll.rolled_by_builtins(input))


def warn_once(device: torch.device) -> None:
    if device.type in ("meta", *_warned_devices) or _library.has_kernels(device):
        return
    _warned_devices.add(device.type)
    bound = "" if device.type in RECORDING_DEVICES else " (of at most 64 MiB, in eager code)"
    warnings.warn(
        f"torch_roll_inplace rolls {device.type} tensors through a temporary copy{bound} because "
        f"{_library.why_no_kernels(device)}",
        stacklevel=2,
    )
