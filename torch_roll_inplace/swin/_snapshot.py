"""Copies of modules that share their tensors, and do not change when the originals do."""

from collections import OrderedDict
from types import MethodType
from typing import Any, TypeVar

from torch import Tensor, nn

from .._torch_private import BUFFERS, CHILDREN, MODULE_INTERNALS, PARAMETERS, bypass_hooks

Value = TypeVar("Value")
Slot = tuple[Any, Any]  # a dict or list, and a key

_HOOKS = MODULE_INTERNALS - {PARAMETERS, BUFFERS, CHILDREN}
_CONTAINERS = (nn.Module, dict, list, set, MethodType)


def snapshot(value: Value, with_hooks: bool = False) -> Value:
    """Copy modules and the plain containers in them, but nothing else."""
    return _copy(value, {}, with_hooks)  # type: ignore[no-any-return]


def _copy(value: Any, memo: dict[int, Any], with_hooks: bool) -> Any:
    if id(value) in memo:
        return memo[id(value)]
    kind = type(value)
    if kind is MethodType:
        return MethodType(value.__func__, memo.get(id(value.__self__), value.__self__))
    if kind in (list, set):
        return kind(_copy(item, memo, with_hooks) for item in value)
    if kind in (dict, OrderedDict):
        copy = items = memo[id(value)] = value.copy()
    elif isinstance(value, nn.Module):
        copy = memo[id(value)] = object.__new__(kind)
        items = vars(copy)
        items.update(vars(value))
        if not with_hooks:
            bypass_hooks(copy)
    else:
        return value
    for key in list(items) if with_hooks or copy is items else items.keys() - _HOOKS:
        if isinstance(items[key], _CONTAINERS):
            items[key] = _copy(items[key], memo, with_hooks)
    return copy


def tensor_slots(value: Any) -> list[Slot]:
    """Return every place in a snapshot that holds a tensor: parameters, buffers and attributes."""
    slots, pending, seen = list[Slot](), [value], set()
    for item in pending:
        container = vars(item) if isinstance(item, nn.Module) else item
        if type(container) not in (dict, OrderedDict, list) or id(container) in seen:
            continue
        seen.add(id(container))
        for key, held in enumerate(container) if type(container) is list else container.items():
            if container is not item and key in _HOOKS:
                continue
            if isinstance(held, _CONTAINERS):
                pending.append(held)
            elif isinstance(held, Tensor):
                slots.append((container, key))
    return slots
