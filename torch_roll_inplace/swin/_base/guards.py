"""Describes all that a block holds, so that a verdict is reused only while none of it changes.

A value that cannot be described is *unwatched*. The checks hide it, and so fail if it matters.

Each call of a converted block builds its `Guards`, and looks its plan up under their `key`.
"""

import enum
import functools
import inspect
import logging
import re
import threading
from collections import deque
from collections.abc import Hashable
from pathlib import PurePath
from types import (
    BuiltinFunctionType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ... import _context
from ..._arguments import has_storage
from ..._torch_private import dispatch
from ..._torch_private import swin as private
from ..._torch_private.swin import BUFFERS, CHILDREN, MODULE_INTERNALS, PARAMETERS
from .nonlocals import Nonlocals
from .state import OUR_ATTRIBUTES, Cache

_IGNORED = MODULE_INTERNALS | OUR_ATTRIBUTES
# transformers' configs have these long tables, which no layer reads.
_LABELS = ("id2label", "label2id")
_CONSTANTS = (type(None), bool, int, float, str)
_CODE = frozenset({FunctionType, classmethod, staticmethod, property})
_PLAIN = frozenset({*_CONSTANTS, BuiltinFunctionType, ModuleType, torch.dtype, torch.device})
_ATOMS = _PLAIN | _CODE
# Values of these types either never change, or cannot change a result.
_INERT = (*_CONSTANTS, complex, bytes, range, enum.Enum, np.number, np.bool_, PurePath, re.Pattern)
_INERT += (ModuleType, logging.Logger, type(threading.Lock()), type(threading.RLock()))  # type: ignore[assignment]
_MOST_LEVELS, _MOST_ITEMS = 8, 4096


def is_constant(value: Any) -> bool:
    return isinstance(value, _CONSTANTS)


def is_scripted(module: nn.Module) -> bool:
    return not isinstance(vars(module).get(PARAMETERS), dict)


def hooks_of(module: nn.Module | None) -> dict[int, Any] | None:
    """Return one non-empty table of a module's hooks, or of the global hooks for None."""
    tables = private.GLOBAL_HOOKS if module is None else vars(module)
    for kind in private.HOOKS:
        if table := tables.get(kind):
            return table  # type: ignore[no-any-return]
    return None


def value_as_setting(tensor: Tensor) -> str | None:
    """Return the value of a one-element CPU tensor, which counts as a setting. Others give None."""
    if type(tensor) is not Tensor or tensor.numel() != 1 or tensor.requires_grad:
        return None
    is_readable = tensor.is_cpu and not dispatch.functorch_is_active()
    is_readable = is_readable and not tensor.is_sparse and has_storage(tensor)
    return repr(tensor.tolist()) if is_readable else None


class _UnwatchableError(Exception):
    pass


class Guards:
    def __init__(self, root: nn.Module) -> None:
        self.modules = dict(root.named_modules(remove_duplicate=False))
        # For each module's path, this holds its class and code, and each attribute's name and
        # value.
        self.states: dict[str, tuple[Hashable, tuple[tuple[str, Hashable], ...]]] = {}
        self.tensors: list[Tensor] = []
        # Each entry is a module's path and an attribute's name.
        self.unwatched: list[tuple[str, str]] = []
        # This is a module's path, and the reason why it cannot even be checked.
        self.obstacle: tuple[str, str] | None = None
        # These are the paths of the modules whose code reads a tensor from a global or a closure.
        self.reads_outside_tensor: set[str] = set()
        self._searches: Cache = vars(root).get("_verdicts") or Cache()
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
        if private.FSDP_CHILD in attributes[CHILDREN]:
            self.obstacle = self._path, "FSDP shards by itself. Let FSDP wrap whole blocks instead"
        settings: list[tuple[str, Any]] = [
            (name, None if tensor is None else self._tensor(tensor))
            for name, tensor in attributes[PARAMETERS].items()
        ]
        buffers = attributes[BUFFERS]
        for name in (*sorted(attributes.keys() - _IGNORED), *buffers):
            value = buffers[name] if name in buffers else attributes[name]
            try:
                settings.append((name, value if type(value) in _PLAIN else self._value(value)))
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
        """Describe its methods and class attributes, and all that its `forward` reads."""
        if kind in self._classes:
            return self._classes[kind]
        self._classes[kind] = kind  # A class attribute may lead back to the class.
        methods, data = [], []
        for cls in kind.__mro__[:-1]:
            for name, value in vars(cls).items() if cls is not nn.Module else ():
                if type(value) in _CODE:
                    methods.append((name, value))
                elif name[:2] != "__":
                    data.append(value if type(value) in _PLAIN else self._value_or_identity(value))
        forward = dict(reversed(methods)).get("forward")
        read = forward and self._nonlocals(forward, tuple(methods))
        self._classes[kind] = kind, *methods, read, *data
        return self._classes[kind]

    def _nonlocals(self, function: Any, methods: tuple[tuple[str, Any], ...] = ()) -> Hashable:
        """Describe the globals and closure variables that a function reads."""
        found = self._searches.recall((function, methods), lambda: Nonlocals(function, methods))
        values, count = found.values(), len(self.tensors)
        if _ATOMS.issuperset(map(type, values)):  # This is the usual case, and the quickest.
            return tuple(values)
        try:
            described = self._items(values, 0)
        except _UnwatchableError:
            self.obstacle = (
                self._path,
                "reads a global or a closure in which a change cannot be seen",
            )
            return None
        if any(value_as_setting(tensor) is None for tensor in self.tensors[count:]):
            self.reads_outside_tensor.add(self._path)
        return described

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
            owner_key = id(value.__self__) if owner is None else owner
            return self._value(value.__func__, level), owner_key
        if kind is FunctionType and level == 0:
            return value, self._nonlocals(value)
        if isinstance(value, type):
            return self._class(value) if _may_hold_settings(value) else value
        if isinstance(value, functools.partial):
            return self._value(value.func, level), self._items((value.args, value.keywords), level)
        if isinstance(value, _INERT) or inspect.isroutine(value):
            return value if isinstance(value, Hashable) else id(value)
        if kind is np.ndarray and value.size <= _MOST_ITEMS:
            return value.shape, self._items(value.ravel().tolist(), level)
        if isinstance(value, (tuple, list, set, frozenset, deque)):
            return self._items(value, level)
        if kind is SimpleNamespace or (kind.__new__ is object.__new__ and not _is_operator(kind)):
            # A block and its layers often share one config, so each object is described once.
            if id(value) not in self._objects:
                self._objects[id(value)] = self._class(kind), self._value(_fields_of(value), level)
            return self._objects[id(value)]
        if callable(value):  # Compiled code has nothing that we could look into.
            return kind, id(value)
        raise _UnwatchableError

    def _items(self, items: Any, level: int) -> Hashable:
        if level > _MOST_LEVELS or len(items) > _MOST_ITEMS:
            raise _UnwatchableError
        return tuple([v if type(v) in _ATOMS else self._value(v, level + 1) for v in items])

    def _module(self, module: nn.Module, level: int) -> Hashable:
        """Describe a module that is held in some other way than as a child."""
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
    except RuntimeError:  # Opacus's ExpandedWeight raises when it is asked.
        return False


def _may_hold_settings(kind: type) -> bool:
    """Whether users may keep a setting on this class. Those of torch and Python are left out."""
    return kind.__module__.partition(".")[0] not in ("torch", "builtins")


def _is_operator(kind: type) -> bool:
    return kind.__module__ == type(torch.ops.aten.add).__module__


def _fields_of(value: Any) -> dict[str, Any]:
    fields = {n: v for n, v in getattr(value, "__dict__", {}).items() if n not in _LABELS}
    for cls in type(value).__mro__ if hasattr(type(value), "__slots__") else ():
        slots = (name for name, slot in vars(cls).items() if type(slot) is MemberDescriptorType)
        fields |= {name: getattr(value, name, None) for name in slots}
    return fields
