"""Records what a user's function can reach, in order to notice a change and to undo it.

`checks.py` undoes what its extra calls change. `training.py` notices whether a chunk stores
anything, and shows the function in backward what it saw in forward.
"""

import contextlib
import gc
import operator
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor, nn, strided
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from ... import _context
from .._run.checkpoint import MODIFIED
from .._run.job import MAX_COPIED_BYTES
from .reachable import Reachable

_MISSING = object()


class State:
    """What the variables, containers, generators and tensors of a function hold at one moment.

    A state `for_backward` lives as long as the graph. So it leaves out the attributes that the
    function never reads, which may hold earlier graphs.
    """

    def __init__(self, reachable: Reachable, for_backward: bool = False) -> None:
        self._reachable, self._for_backward = reachable, for_backward
        self._containers = reachable.containers + ([] if for_backward else reachable.namespaces)
        self._tensors = [tensor for tensor in reachable.tensors if _has_address(tensor)]
        self._arrays = [array for array in reachable.arrays if array.nbytes <= MAX_COPIED_BYTES]
        self._objects, self._numbers = self._read_objects(), self._read_numbers()
        self._contents = [_shallow_copy(container) for container in self._containers]
        self._generator_states = [generator.get_state() for generator in reachable.generators]
        self._array_copies = [array.copy() for array in self._arrays]
        self._data = [tensor.data for tensor in self._tensors]
        self._marks = list(map(_version_and_address, self._tensors))

    def copy_small_tensors(self) -> None:
        """Autograd does not save a tensor such as a bias, so users may change it in place."""
        self._data = [t.clone() if t.nbytes <= MAX_COPIED_BYTES else t for t in self._data]

    def has_changed(self) -> bool:
        return not _are_identical(self._read_objects(), self._objects) or (
            self._read_numbers() != self._numbers
        )

    def restore(self) -> None:
        """Put back whatever has changed, but for the values of tensors that were not copied."""
        for (namespace, name), value in zip(self._reachable.variables, self._objects, strict=False):
            if namespace.get(name, _MISSING) is value:
                continue
            if value is _MISSING:
                del namespace[name]
            else:
                namespace[name] = value
        for container, contents in zip(self._containers, self._contents, strict=True):
            _refill(container, contents)
        for generator, state in zip(
            self._reachable.generators, self._generator_states, strict=True
        ):
            generator.set_state(state)
        for array, values in zip(self._arrays, self._array_copies, strict=True):
            if array.tobytes() != values.tobytes():
                np.copyto(array, values)
        for tensor, data, mark in zip(self._tensors, self._data, self._marks, strict=True):
            if _version_and_address(tensor) != mark:
                tensor.data = data

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        """Go back to this state within the block. Reading a large, changed tensor raises."""
        with contextlib.ExitStack() as stack:
            if self.has_changed():
                stack.callback(State(self._reachable, self._for_backward).restore)
                if lost := self._overwritten_tensors():
                    stack.enter_context(_RefusesToRead(lost))
                self.restore()
            yield

    def _overwritten_tensors(self) -> list[Tensor]:
        return [
            tensor
            for tensor, (version, _) in zip(self._tensors, self._marks, strict=True)
            if tensor.nbytes > MAX_COPIED_BYTES and _context.version_of(tensor) != version
        ]

    def _read_objects(self) -> list[Any]:
        values = [namespace.get(name, _MISSING) for namespace, name in self._reachable.variables]
        return values + gc.get_referents(*self._containers)

    def _read_numbers(self) -> list[Any]:
        numbers: list[Any] = list(map(_version_and_address, self._tensors))
        numbers += map(len, self._containers)
        numbers += [
            generator.get_state().numpy().tobytes() for generator in self._reachable.generators
        ]
        return numbers + [array.tobytes() for array in self._arrays]


class _RefusesToRead(TorchFunctionMode):
    """Raises if a tensor is computed from one of `tensors`. Asking for their sizes is fine."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self._ids = set(map(id, tensors))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands: list[Any] = []
        map_aggregate((args, kwargs), operands.append)
        result = func(*args, **(kwargs or {}))
        outputs = result if isinstance(result, (tuple, list)) else [result]
        makes_tensor = any(isinstance(output, Tensor) for output in outputs)
        if makes_tensor and self._ids.intersection(map(id, operands)):
            raise RuntimeError(MODIFIED)
        return result


def _refill(container: Any, contents: Any) -> None:
    if _are_identical(_items_of(container), _items_of(contents)):
        return
    if isinstance(container, dict):
        # Another thread may be reading a module's attributes, so the dict is never left empty.
        for key in container.keys() - contents.keys():
            del container[key]
        for key, value in contents.items():
            container[key] = value
    else:
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(contents)


def _shallow_copy(container: Any) -> Any:
    return dict(container.items()) if isinstance(container, dict) else list(container)


def _items_of(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


def _are_identical(first: list[Any], second: list[Any]) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _has_address(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == strided


def _version_and_address(tensor: Tensor) -> tuple[int | None, int]:
    return _context.version_of(tensor), tensor.data_ptr()
