"""How compiled code names a block. A tensor does that without tying the graph to one block."""

import struct
import weakref
from typing import Any

import torch
from torch import Tensor

_blocks: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class Tag:
    """Wraps the tensor, so that tools that collect a module's tensors pass it by."""

    def __init__(self, block: Any) -> None:
        _blocks[id(block)] = block
        # Unlike a factory function, this is real under any mode or default device.
        self.tensor = torch.frombuffer(bytearray(struct.pack("q", id(block))), dtype=torch.int64)


def number_of(tag: Tensor) -> int:
    return int(tag.tolist()[0])


def block_of(tag: Tensor) -> Any:
    """Return None if it has been deleted."""
    return _blocks.get(number_of(tag))
