"""Finds the objects that a user's function can read or change, for `state.py` to watch.

The search starts at the function and follows its closure, its globals and the items of containers.
It follows an attribute only if code that it has found names that attribute. So it leaves out the
unrelated layers of a large model, and the trainer that a module may refer to.
"""

import dis
import functools
import logging
import random
from array import array
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator
from queue import SimpleQueue
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    NoneType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._torch_private.swin import BUFFERS, CHILDREN, HOOKS, MODULE_INTERNALS, PARAMETERS
from .._base.guards import is_scripted
from .._base.nonlocals import dotted_names, is_of_another_library

_CONSTANTS = frozenset({NoneType, bool, int, float, str, bytes, torch.dtype, torch.device})
# Using one of these changes it in a way that cannot be seen or cannot be undone.
_OPAQUE = (
    Iterator,
    random.Random,
    np.random.Generator,
    np.random.RandomState,
    bytearray,
    array,
    SimpleQueue,
)
# Code with one of these names can reach a layer or a tensor without naming it.
_LOOKUPS = frozenset(
    {"getattr", "vars", "__dict__", CHILDREN, PARAMETERS, BUFFERS, "get_submodule", "apply"}
    | {"children", "modules", "parameters", "buffers"}
    | {"named_children", "named_modules", "named_parameters", "named_buffers"}
)
_ANY_LAYER = "*"
_MOST_OBJECTS = 100_000


class Attributes:
    """Presents the attributes of a class, a closure cell or an object with slots as a dict."""

    def __init__(self, owner: object) -> None:
        self._owner = owner

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return getattr(self._owner, name)
        except (AttributeError, ValueError):  # An empty cell raises ValueError.
            return default

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._owner, name)


class Reachable:
    """All that calling `function` can reach, sorted by how a change in it shows."""

    def __init__(self, function: Any) -> None:
        self.variables: list[tuple[Any, str]] = []  # Each is a dict or `Attributes`, and a name.
        self.namespaces: list[dict[str, Any]] = []  # These hold the attributes of objects.
        self.containers: list[Any] = []
        self.tensors: list[Tensor] = []
        self.arrays: list[np.ndarray] = []
        self.generators: list[torch.Generator] = []
        self.modules: list[nn.Module] = []
        self.names: set[str] = {"training"}
        self.obstacle: str | None = None  # This says why the function cannot be watched.
        # This lists the code and the settings, and so decides what the function does to windows.
        self.signature: list[Any] = []

        self._function = function
        self._settings: list[tuple[str, Hashable]] = []
        self._assigned: set[str] = set()
        self._pending, self._unnamed = [function], defaultdict[str, list[tuple[Any, str]]](list)
        seen = set()
        for value in self._pending:
            if type(value) not in _CONSTANTS and id(value) not in seen:
                seen.add(id(value))
                self._visit(value)
            if len(self._pending) > _MOST_OBJECTS:
                self.obstacle = f"can reach over {_MOST_OBJECTS} objects"
                break
        # A variable that the function assigns is its state, and no setting.
        self.signature += [value for name, value in self._settings if name not in self._assigned]
        del self._pending, self._unnamed, self._function

    def _visit(self, value: Any) -> None:
        if isinstance(value, Tensor):
            self.tensors.append(value)
        elif isinstance(value, nn.Module):
            self._visit_module(value)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, (MethodType, BuiltinFunctionType, staticmethod, classmethod)):
            self._pending += [getattr(value, "__func__", None), getattr(value, "__self__", None)]
        elif isinstance(value, property):
            self._pending += [value.fget, value.fset]
        elif isinstance(value, functools.partial):
            self._pending += [value.func, value.args, value.keywords]
        elif isinstance(value, (tuple, frozenset)):
            self._pending += value
        elif isinstance(value, (dict, list, set, deque)):
            self.containers.append(value)
            self._pending += value.values() if isinstance(value, dict) else value
        elif isinstance(value, torch.Generator):
            self.generators.append(value)
        elif isinstance(value, np.ndarray):
            self.arrays.append(value)
        elif isinstance(value, type):
            self._visit_class(value)
        elif value is random or value is np.random or isinstance(value, _OPAQUE):
            name = getattr(value, "__name__", type(value).__name__)
            self.obstacle = f"uses `{name}`, whose state cannot be watched"
        elif not isinstance(value, (ModuleType, logging.Logger)) and not _is_torchs(type(value)):
            self._visit_object(value)

    def _visit_function(self, function: FunctionType) -> None:
        code, scope = function.__code__, function.__globals__
        self.signature.append(code)
        self._assigned.update(_assigned_in(code))
        for name in _names_in(code):
            self._learn(name)
        if _is_torchs(function) or is_of_another_library(function, self._function):
            self._pending.append(vars(function).get("__wrapped__"))
            return
        self._pending += [function.__defaults__, function.__kwdefaults__]
        self._offer_all(vars(function))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            self._follow(Attributes(cell), "cell_contents", name)
        for name, *attributes in dotted_names(code):
            value = self._follow(scope, name) if name in scope else None
            for attribute in attributes:
                if isinstance(value, ModuleType) and attribute in vars(value):
                    value = self._follow(vars(value), attribute)
        # The function may also assign to globals that it never reads.
        self.variables += [
            (scope, name) for name, is_global in _assigned_in(code).items() if is_global
        ]

    def _visit_module(self, module: nn.Module) -> None:
        self.modules.append(module)
        self.signature.append(type(module))
        attributes = vars(module)
        if is_scripted(module):
            self.signature.append(module.training)
            self._pending += [*module.parameters(), *module.buffers()]
            return
        self._pending += [attributes[kind] for kind in HOOKS if attributes[kind]]
        self._pending.append(type(module))
        if module is not getattr(self._function, "__self__", None):
            self._pending += [vars(cls).get("forward") for cls in _own_classes(type(module))]
            self._pending.append(attributes.get("forward"))
        # We do not read torch's code, so its layers and containers count as using all they hold.
        uses_all = _extends_a_torch_layer(type(module))
        for namespace in (attributes, *map(attributes.get, (PARAMETERS, BUFFERS, CHILDREN))):
            self._offer_all(namespace, uses_all)

    def _visit_object(self, value: Any) -> None:
        self._pending.append(type(value))
        if isinstance(namespace := getattr(value, "__dict__", None), dict):
            self._offer_all(namespace)
        for cls in _own_classes(type(value)):
            for name, member in vars(cls).items() if "__slots__" in vars(cls) else ():
                if type(member) is MemberDescriptorType:
                    self._follow(Attributes(value), name)

    def _visit_class(self, kind: type) -> None:
        for cls in _own_classes(kind):
            for name, member in vars(cls).items():
                if not name.startswith("__"):
                    self._offer(vars(cls) if hasattr(member, "__get__") else Attributes(cls), name)
                elif type(member) is FunctionType and name != "__init__":
                    self._pending.append(member)  # Python calls such a method without its name.

    def _offer_all(self, namespace: Any, uses_all: bool = False) -> None:
        self.namespaces.append(namespace)
        for name in list(namespace):  # Another thread may be adding an attribute.
            if name not in MODULE_INTERNALS:
                (self._follow if uses_all else self._offer)(namespace, name)

    def _offer(self, namespace: Any, name: str) -> None:
        """Follow a variable now, or else as soon as some code turns out to name it."""
        is_layer = isinstance(namespace.get(name), (nn.Module, Tensor))
        if name in self.names or (is_layer and _ANY_LAYER in self.names):
            self._follow(namespace, name)
            return
        self._unnamed[name].append((namespace, name))
        if is_layer:
            self._unnamed[_ANY_LAYER].append((namespace, name))

    def _learn(self, name: str) -> None:
        self.names.add(name)
        for variable in self._unnamed.pop(name, ()):
            self._follow(*variable)

    def _follow(self, namespace: Any, name: str, name_in_code: str = "") -> Any:
        value = namespace.get(name)
        if hasattr(namespace, "__setitem__"):  # The methods of a class are only read.
            self.variables.append((namespace, name))
        self._pending.append(value)
        self._settings.append((name_in_code or name, _as_setting(value)))
        return value


def _as_setting(value: Any) -> Any:
    """Describe a value so coarsely that a counter or a new batch does not change the answer."""
    if type(value) in (int, float):
        return value == 0, value == 1
    return value if type(value) in _CONSTANTS else type(value)


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType) -> list[str]:
    names = [name for path in dotted_names(code) for name in path]
    names += [constant for constant in code.co_consts if isinstance(constant, str)]
    return list(dict.fromkeys(_ANY_LAYER if name in _LOOKUPS else name for name in names))


@functools.lru_cache(maxsize=1024)
def _assigned_in(code: CodeType) -> dict[str, bool]:
    """Return each attribute or nonlocal name that the code assigns, and whether it is a global."""
    stores = ("STORE_GLOBAL", "STORE_ATTR", "STORE_DEREF")
    found = (op for op in dis.get_instructions(code) if op.opname in stores)
    return {op.argval: op.opname == "STORE_GLOBAL" for op in found}


def _own_classes(kind: type) -> list[type]:
    """Return `kind` and its bases, without those of torch and of Python."""
    return [cls for cls in kind.__mro__ if not _is_torchs(cls) and cls.__module__ != "builtins"]


def _extends_a_torch_layer(kind: type) -> bool:
    return any(cls is not nn.Module and _is_torchs(cls) for cls in kind.__mro__)


def _is_torchs(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] == "torch"
