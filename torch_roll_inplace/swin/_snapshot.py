"""Copies of modules that share their tensors, and do not change when the originals do."""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, TypeVar

from torch import Tensor, nn

Value = TypeVar("Value")
Slot = tuple[Any, Any]  # a dict or list, and a key


def snapshot(value: Value, memo: dict[int, Any] | None = None) -> Value:
    """Copy modules and the plain containers in them, but nothing else."""
    memo = {} if memo is None else memo
    copy: Any = value
    if id(value) in memo:
        copy = memo[id(value)]
    elif isinstance(value, nn.Module):
        copy = memo[id(value)] = object.__new__(type(value))
        vars(copy).update(snapshot(vars(value), memo))
    elif type(value) in (dict, OrderedDict):
        copy = memo[id(value)] = type(value)()
        copy.update((key, snapshot(item, memo)) for key, item in value.items())  # type: ignore[attr-defined]
    elif type(value) in (list, set):
        copy = type(value)(snapshot(item, memo) for item in value)  # type: ignore[attr-defined, call-arg]
    return copy  # type: ignore[no-any-return]


def tensor_slots(value: Any, seen: set[int] | None = None) -> Iterator[Slot]:
    """Yield every place in a snapshot that holds a tensor: parameters, buffers and attributes."""
    seen = set() if seen is None else seen
    container = vars(value) if isinstance(value, nn.Module) else value
    if type(container) not in (dict, OrderedDict, list) or id(container) in seen:
        return
    seen.add(id(container))
    for key, item in enumerate(container) if type(container) is list else container.items():
        if isinstance(item, Tensor):
            yield container, key
        else:
            yield from tensor_slots(item, seen)
