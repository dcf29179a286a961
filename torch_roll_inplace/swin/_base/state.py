"""Holds what converted blocks remember between calls. None of it goes into a copy or a pickle."""

import struct
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from .reasons import CannotChunkError, TransientError

Value = TypeVar("Value")

# The last of these names occurs only in old pickles.
UNPICKLED_ATTRIBUTES = frozenset({"_plans", "_history", "_tag", "_reasons_given"})
OUR_ATTRIBUTES = UNPICKLED_ATTRIBUTES | {
    *("_chunk_size", "_chunk_when_captured", "_recompute", "_verdicts", "_name_in_model")
}
_CAPACITY = 1024


class Cache:
    """Holds results and refusals. A model's blocks share one, and with it the warnings given."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, Any] = {}
        self.warnings: dict[str, list[Callable[[], bool]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def recall(self, key: Hashable, find: Callable[[], Value]) -> Value:
        """Return or raise what `find` did when `key` was first met."""
        found: Any = self.entries.get(key, self)
        if found is self:
            try:
                found = find()
            except TransientError:
                raise
            except CannotChunkError as reason:
                found = reason.without_frames()
            if len(self.entries) >= _CAPACITY:
                self.entries = dict(list(self.entries.items())[_CAPACITY // 2 :])
            self.entries[key] = found
        if isinstance(found, CannotChunkError):
            raise found.without_frames()
        return found  # type: ignore[no-any-return]


_tags: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()


class Tag:
    """A tensor that names a block in compiled code, so that a graph is not tied to one block.

    The tensor is wrapped, so that tools that collect a module's tensors pass it by. It owns what
    a compiled backward needs, which thus lives as long as the block or an autograd graph does.
    """

    def __init__(self, block: Any) -> None:
        number = id(memory := bytearray(8))
        struct.pack_into("q", memory, 0, number)
        # Unlike a factory function, `frombuffer` makes a real CPU tensor under any mode or default
        # device.
        self.tensor = torch.frombuffer(memory, dtype=torch.int64)
        vars(self.tensor).update(block=weakref.ref(block), snapshots={})
        _tags[number] = self.tensor


def owner_of(tag: Tensor) -> Any:
    """Return the original of a tag, with its `block()` and its `snapshots`."""
    if (original := _tags.get(tag.tolist()[0])) is None:
        raise RuntimeError("a compiled Swin block was deleted before its backward pass")
    return original
