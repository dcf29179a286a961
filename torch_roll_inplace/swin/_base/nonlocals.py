"""Finds the globals and closure variables that some code reads, for `guards.py` to watch.

The search follows the functions that the code names, and the attributes of Python modules, such as
`F.linear`. It reads bytecode, which is slow, so it is repeated only when something is rebound.
"""

import contextlib
import dis
import functools
import operator
import sysconfig
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

from torch import Tensor

_INSTALLED = ("site-packages", "dist-packages", sysconfig.get_path("stdlib"), "<frozen")
_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")


class Nonlocals:
    """What `function` reads, and what the `methods` that it calls read."""

    def __init__(self, function: Any, methods: tuple[tuple[str, Any], ...] = ()) -> None:
        self._function, self._methods = function, methods
        self._found: tuple[list[Any], list[Any]] = self._search()

    def values(self) -> list[Any]:
        """Return what each of those names is bound to now."""
        lookups, before = self._found
        if not all(map(operator.is_, [get(key) for get, key in lookups], before)):
            self._found = self._search()
        return self._found[1]

    def _search(self) -> tuple[list[Any], list[Any]]:
        lookups: dict[Any, tuple[Callable[[Any], Any], Any]] = {}
        pending, seen = [self._function], set()
        for item in pending:
            # A property, a static method or a class method wraps the function that runs.
            function = getattr(item, "fget", getattr(item, "__func__", item))
            if type(function) is not FunctionType or function in seen:
                continue
            is_method = any(item is method for _, method in self._methods)
            if not is_method and is_of_another_library(function, self._function):
                continue
            seen.add(function)
            for path in dotted_names(function.__code__):
                for owner, get, key in _lookups(function, path):
                    lookups[id(owner), id(key) if owner is None else key] = get, key
                    if type(get(key)) is FunctionType:
                        pending.append(get(key))
                pending += [method for name, method in self._methods if name in path]
        return list(lookups.values()), [get(key) for get, key in lookups.values()]


def is_of_another_library(function: FunctionType, caller: Any) -> bool:
    """Whether `function` is from an installed library other than that of `caller`.

    We assume that such a library keeps no setting that changes what `caller` computes.
    """
    module = str(function.__globals__.get("__name__"))
    package = module.partition(".")[0]
    if package == "torch":
        return not module.startswith("torch.nn.")
    is_installed = any(folder in function.__code__.co_filename for folder in _INSTALLED)
    is_callers = package == str(getattr(caller, "__module__", "")).partition(".")[0]
    return package == "torch_roll_inplace" or (is_installed and not is_callers)


def _lookups(function: FunctionType, path: list[str]) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the owner, the getter and the key of each binding that a dotted name goes through."""
    name, *attributes = path
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if name in cells:
        yield None, _contents_of, cells[name]
        value = _contents_of(cells[name])
    else:
        value = function.__globals__.get(name)
        if name in function.__globals__:
            yield function.__globals__, function.__globals__.get, name
    for attribute in attributes:
        if isinstance(value, ModuleType):
            yield value, vars(value).get, attribute
            value = vars(value).get(attribute)
        elif callable(getattr(Tensor, attribute, None)):  # A method of tensors can be patched too.
            yield Tensor, vars(Tensor).get, attribute


def _contents_of(cell: CellType) -> Any:
    with contextlib.suppress(ValueError):  # The variable has no value yet.
        return cell.cell_contents


@functools.lru_cache(maxsize=1024)
def dotted_names(code: CodeType) -> list[list[str]]:
    """Return each `a.b.c` in the code. Its first name is empty unless `a` may be nonlocal."""
    paths = [[""]]
    for instruction in dis.get_instructions(code):
        if instruction.opname in _LOADS_ATTRIBUTE:
            paths[-1].append(instruction.argval)
        elif instruction.opname != "EXTENDED_ARG":
            is_nonlocal = instruction.opname in ("LOAD_GLOBAL", "LOAD_DEREF")
            paths.append([instruction.argval if is_nonlocal else ""])
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # It is a lambda, a comprehension or an inner function.
            paths += dotted_names(constant)
    return [path for path in paths if path != [""]]
