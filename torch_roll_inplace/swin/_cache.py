"""What a model remembers of its checks and calls. Pickles name this module's class."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ._recipe import CannotChunkError, PassingError

Value = TypeVar("Value")

_CAPACITY = 1024


class Cache:
    """Holds results and refusals. A copy or a pickle of it is empty."""

    def __init__(self) -> None:
        self.entries: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()

    def recall(self, key: Hashable, find: Callable[[], Value]) -> Value:
        """Return or raise what `find` did when `key` was first met."""
        found: Any = self.entries.get(key, self)
        if found is self:
            try:
                found = find()
            except PassingError:
                raise
            except CannotChunkError as reason:
                found = type(reason)(*reason.args)  # without the frames, and their tensors
            if len(self.entries) >= _CAPACITY:
                self.entries = dict(list(self.entries.items())[_CAPACITY // 2 :])
            self.entries[key] = found
        if isinstance(found, CannotChunkError):
            raise type(found)(*found.args)
        return found  # type: ignore[no-any-return]
