"""The native operators that move bytes. Every eager roll of a tensor ends up in one of them.

`call` goes through the dispatcher. Unlike `torch.ops`, it does not look for `__torch_function__`.
"""

import torch

from .._torch_private.dispatch import call_boxed, handle_of

ROLL = handle_of(torch.ops.torch_roll_inplace._roll_eagerly.default)
ROLL_ONE_DIM = handle_of(torch.ops.torch_roll_inplace._roll_one_dim.default)
ROLL_EACH = handle_of(torch.ops.torch_roll_inplace._roll_each_eagerly.default)

call = call_boxed
