"""The native operators that move bytes, which `ordinary.py` and `rolls.py` pass to `call_boxed`."""

import torch
from torch import Tensor

from .._torch_private.dispatch import handle_of

ROLL = handle_of(torch.ops.torch_roll_inplace._roll_eagerly.default)
ROLL_ONE_DIM = handle_of(torch.ops.torch_roll_inplace._roll_one_dim.default)
ROLL_EACH = handle_of(torch.ops.torch_roll_inplace._roll_each_eagerly.default)
ROLL_MAPPED = handle_of(torch.ops.torch_roll_inplace._roll_mapped.default)
ROLL_EACH_MAPPED = handle_of(torch.ops.torch_roll_inplace._roll_each_mapped.default)


def may_be_mapped(tensor: Tensor) -> bool:
    """Whether `tensor` may lie in a mapped file. The storage of such a one cannot be resized."""
    try:
        return tensor.is_cpu and not torch.func.debug_unwrap(tensor).untyped_storage().resizable()
    except RuntimeError:  # A sparse tensor has no storage, and the operator refuses it.
        return False
