"""The native operators that move bytes, which `ordinary.py` and `rolls.py` pass to `call_boxed`."""

import torch

from .._torch_private.dispatch import handle_of

ROLL = handle_of(torch.ops.torch_roll_inplace._roll_eagerly.default)
ROLL_ONE_DIM = handle_of(torch.ops.torch_roll_inplace._roll_one_dim.default)
ROLL_EACH = handle_of(torch.ops.torch_roll_inplace._roll_each_eagerly.default)
