"""Describes all that a block holds, so that a verdict is reused only while none of it changes.

A value that cannot be described is *unwatched*. The checks hide it, and so fail if it matters.
"""

import enum
import functools
import inspect
import logging
import re
import threading
import weakref
from collections import deque
from collections.abc import Hashable, Iterable
from pathlib import PurePath
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import _context
from ..._torch_private import front
from ..._torch_private import swin as private
from ..._torch_private.swin import BUFFERS, CHILDREN, MODULE_INTERNALS, PARAMETERS
from .state import OUR_ATTRIBUTES

_IGNORED = MODULE_INTERNALS | OUR_ATTRIBUTES
_LABELS = ("id2label", "label2id")  # long tables in transformers' configs, which no layer reads
_CONSTANTS = (type(None), bool, int, float, str)
_CODE = (FunctionType, classmethod, staticmethod, property)
_ATOMS = frozenset({*_CONSTANTS, *_CODE, torch.dtype, torch.device})
# What never changes, and then what changes no result.
_INERT = (*_CONSTANTS, complex, bytes, range, enum.Enum, np.number, np.bool_, PurePath, re.Pattern)
_INERT += (ModuleType, logging.Logger, type(threading.Lock()), type(threading.RLock()))  # type: ignore[assignment]
_MOST_LEVELS, _MOST_ITEMS = 8, 4096
_globals_by_class: weakref.WeakKeyDictionary[type, Any] = weakref.WeakKeyDictionary()


def is_constant(value: Any) -> bool:
    return isinstance(value, _CONSTANTS)


def is_scripted(module: nn.Module) -> bool:
    return not isinstance(vars(module).get(PARAMETERS), dict)


def hooks_of(module: nn.Module | None) -> dict[int, Any] | None:
    """Return a table of a module's hooks, or of the global ones, that is not empty."""
    tables = private.GLOBAL_HOOKS if module is None else vars(module)
    for kind in private.HOOKS:
        if (table := tables.get(kind)) or table is None:
            return table or {0: "perhaps"}
    return None


def value_as_setting(tensor: Tensor) -> str | None:
    """A tensor of one element counts as a setting, where reading it waits for no device."""
    if type(tensor) is not Tensor or tensor.numel() != 1 or tensor.requires_grad:
        return None
    is_readable = tensor.is_cpu and not front.functorch_is_active()
    return repr(tensor.tolist()) if is_readable and not tensor.is_sparse else None


class _UnwatchableError(Exception):
    pass


class Guards:
    def __init__(self, root: nn.Module) -> None:
        self.modules = dict(root.named_modules(remove_duplicate=False))
        # By path: the module's class and code, and then each name with what it holds.
        self.states: dict[str, tuple[Hashable, tuple[tuple[str, Hashable], ...]]] = {}
        self.tensors: list[Tensor] = []
        self.unwatched: list[tuple[str, str]] = []  # paths and names
        self.obstacle: tuple[str, str] | None = None  # a path, and why it cannot even be checked
        self._classes: dict[type, Hashable] = {}
        self._objects: dict[int, Hashable] = {}
        for path, module in self.modules.items():
            self._path, kind = path, vars(type(module)).get("_stock_class", type(module))
            self.states[path] = self._class(kind), self._settings(module)
        self.key = tuple(self.states.items())

    def _settings(self, module: nn.Module) -> tuple[tuple[str, Hashable], ...]:
        attributes = vars(module)
        if is_scripted(module):
            self.obstacle = self._path, "is scripted"
            return ()
        if private.caches_parametrizations() and "parametrizations" in attributes[CHILDREN]:
            self.obstacle = self._path, "is parametrized, and parametrize.cached() is on"
        settings: list[tuple[str, Any]] = [
            (name, None if tensor is None else self._tensor(tensor))
            for name, tensor in attributes[PARAMETERS].items()
        ]
        held = [(name, attributes[name]) for name in sorted(attributes.keys() - _IGNORED)]
        for name, value in (*held, *attributes[BUFFERS].items()):
            try:
                settings.append((name, value if type(value) in _ATOMS else self._value(value)))
            except _UnwatchableError:
                settings.append((name, type(value)))
                self.unwatched.append((self._path, name))
        return tuple(settings)

    def _tensor(self, tensor: Tensor) -> Hashable:
        kind: Any = type(tensor)
        if kind is not nn.Parameter and kind is not Tensor and not _context.is_fake(tensor):
            if _context.overrides_functions(tensor) and not _is_frozen(tensor):
                self.obstacle = self._path, f"trains a {kind.__name__}, which may change its ops"
                return kind  # type: ignore[no-any-return]
            kind = kind, *map(self._value_or_identity, vars(tensor).values())
        self.tensors.append(tensor)
        return kind, tensor.shape, tensor.dtype, tensor.device

    def _class(self, kind: type) -> Hashable:
        """Return its methods and class attributes, and the functions that those methods call."""
        if kind not in self._classes:
            self._classes[kind] = kind
            members = [
                value
                for cls in kind.__mro__[:-1]
                if cls is not nn.Module
                for name, value in vars(cls).items()
                if type(value) is FunctionType or name[:2] != "__"
            ]
            if (names := _globals_by_class.get(kind)) is None:
                names = _globals_by_class[kind] = _functions_called_by(members)
            members += [scope.get(name) for scope, name in names]
            described = [m if type(m) in _ATOMS else self._value_or_identity(m) for m in members]
            self._classes[kind] = kind, *described
        return self._classes[kind]

    def _value_or_identity(self, value: Any) -> Hashable:
        try:
            return value if isinstance(value, type) else self._value(value, 1)
        except _UnwatchableError:
            return id(value)

    def _value(self, value: Any, level: int = 0) -> Hashable:
        kind: Any = type(value)
        if kind is tuple or kind is list:
            return self._items(value, level)
        if isinstance(value, dict):
            return self._items(value, level), self._items(value.values(), level)
        if isinstance(value, Tensor):
            return self._tensor(value), value_as_setting(value)
        if isinstance(value, nn.Module):
            return self._module(value, level)
        if kind is MethodType:
            owner = self._path_of(value.__self__)
            return value.__func__, id(value.__self__) if owner is None else owner
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, functools.partial):
            return self._items((value.func, value.args, value.keywords), level)
        if isinstance(value, _INERT) or inspect.isroutine(value):
            return value
        if kind is np.ndarray and value.size <= _MOST_ITEMS:
            return value.shape, self._items(value.ravel().tolist(), level)
        if isinstance(value, (tuple, list, set, frozenset, deque)):
            return self._items(value, level)
        if kind is SimpleNamespace or (kind.__new__ is object.__new__ and not _is_operator(kind)):
            if id(value) not in self._objects:  # a block and its layers often share a config
                self._objects[id(value)] = self._class(kind), self._value(_fields_of(value), level)
            return self._objects[id(value)]
        if callable(value):  # compiled code
            return kind, id(value)
        raise _UnwatchableError

    def _items(self, items: Any, level: int) -> Hashable:
        if level > _MOST_LEVELS or len(items) > _MOST_ITEMS:
            raise _UnwatchableError
        return tuple([v if type(v) in _ATOMS else self._value(v, level + 1) for v in items])

    def _module(self, module: nn.Module, level: int) -> Hashable:
        """For one that is held in some other way than as a child."""
        if (path := self._path_of(module)) is not None:
            return path
        if hooks_of(module):
            raise _UnwatchableError
        kept = (PARAMETERS, BUFFERS, CHILDREN)
        held = {n: value for n, value in vars(module).items() if n in kept or n not in _IGNORED}
        return self._class(type(module)), self._value(held, level)

    def _path_of(self, value: object) -> str | None:
        return next((path for path, module in self.modules.items() if module is value), None)


def _is_frozen(tensor: Tensor) -> bool:
    try:
        return not tensor.requires_grad
    except RuntimeError:  # ExpandedWeight will not say
        return False


def _is_operator(kind: type) -> bool:
    return kind.__module__ == type(torch.ops.aten.add).__module__


def _fields_of(value: Any) -> dict[str, Any]:
    fields = {n: v for n, v in getattr(value, "__dict__", {}).items() if n not in _LABELS}
    for cls in type(value).__mro__ if hasattr(type(value), "__slots__") else ():
        slots = (name for name, slot in vars(cls).items() if type(slot) is MemberDescriptorType)
        fields |= {name: getattr(value, name, None) for name in slots}
    return fields


def _functions_called_by(members: Iterable[Any]) -> list[tuple[dict[str, Any], str]]:
    methods = (member for member in members if type(member) is FunctionType)
    used = ((method.__globals__, name) for method in methods for name in method.__code__.co_names)
    return [(scope, name) for scope, name in used if type(scope.get(name)) is FunctionType]
