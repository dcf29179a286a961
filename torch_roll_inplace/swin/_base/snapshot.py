"""Makes copies of modules that share their tensors, and do not change when the originals do.

The checks experiment on such copies, and backward uses one to see a block as forward did.
"""

import weakref
from collections import OrderedDict
from collections.abc import Iterable
from types import MethodType
from typing import Any, NoReturn, TypeVar

from torch import Tensor, nn

from ..._torch_private.swin import BUFFERS, CALL, CHILDREN, MODULE_INTERNALS, PARAMETERS
from .reasons import CannotChunkError

Value = TypeVar("Value")

_HOOKS = MODULE_INTERNALS - {PARAMETERS, BUFFERS, CHILDREN}
# Listing these types only saves time.
_LEAVES = frozenset({type(None), bool, int, float, str, tuple})
_CONTAINERS = (nn.Module, dict, list, set, MethodType)


def snapshot(value: Value) -> Value:
    """Copy modules and the plain containers in them, but nothing else."""
    return _copy(value, {})  # type: ignore[no-any-return]


def _copy(value: Any, memo: dict[int, Any]) -> Any:
    if id(value) in memo:
        return memo[id(value)]
    kind = type(value)
    if kind is MethodType:
        return MethodType(value.__func__, memo.get(id(value.__self__), value.__self__))
    if kind in (list, set):
        copy: Any = kind()
        memo[id(value)] = copy
        (copy.extend if kind is list else copy.update)(_copy(v, memo) for v in value)
        return copy
    if kind in (dict, OrderedDict):
        copy = items = memo[id(value)] = value.copy()
    elif isinstance(value, nn.Module):
        copy = memo[id(value)] = object.__new__(kind)
        items = vars(copy)
        items.update(vars(value))
        # The reference is weak, since a cycle would keep the tensors alive.
        items[CALL] = _forward_of(weakref.ref(copy))
    else:
        return value
    for key in list(items) if copy is items else items.keys() - _HOOKS:
        if type(held := items[key]) not in _LEAVES and isinstance(held, _CONTAINERS):
            items[key] = _copy(held, memo)
    return copy


def _forward_of(module: Any) -> Any:
    return lambda *args, **kwargs: module().forward(*args, **kwargs)


def hide(twin: nn.Module, attributes: Iterable[tuple[str, str]]) -> None:
    """Make it an error to read these attributes of a snapshot, each given by path and name."""
    for path, name in attributes:
        module = twin.get_submodule(path)

        def refuse(module: nn.Module, name: str = name) -> NoReturn:
            kind = type(vars(module).get(name)).__name__
            raise CannotChunkError(f"reads `{name}`, a {kind} in which a change cannot be seen")

        kind = type(module)
        module.__class__ = type(kind.__name__, (kind,), {name: property(refuse)})


def tensor_slots(value: Any) -> list[tuple[Any, Any]]:
    """Return the dict or list, and the key, of each parameter, buffer and other tensor."""
    slots, pending, seen = [], [value], set()
    for item in pending:
        container = vars(item) if isinstance(item, nn.Module) else item
        if type(container) not in (dict, OrderedDict, list) or id(container) in seen:
            continue
        seen.add(id(container))
        keys: Any = range(len(container)) if type(container) is list else container
        for key in keys if container is item else sorted(container.keys() - _HOOKS):
            if type(held := container[key]) in _LEAVES:
                continue
            if isinstance(held, Tensor):
                slots.append((container, key))
            elif isinstance(held, _CONTAINERS) and (type(held) is not dict or held):
                pending.append(held)
    return slots
