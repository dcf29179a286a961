"""One walk over a block, which finds all that a decision about it can depend on."""

import functools
import types
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._torch_private import BUFFERS, MODULE_INTERNALS, PARAMETERS, may_have_hooks
from ._snapshot import tensor_slots

_NO_SETTINGS = MODULE_INTERNALS | {"_chunk_size", "_chunk_when_captured", "_recompute"}
_CONSTANTS = (type(None), bool, int, float, str)
_NO_WEIGHT = torch.empty((), dtype=torch.float32, device="cpu")


def is_constant(value: Any) -> bool:
    return isinstance(value, _CONSTANTS)


class State(NamedTuple):
    """The class, code and settings of one module, but no tensor's values."""

    kind: type
    code: Hashable
    settings: tuple[tuple[str, Hashable], ...]


class Survey:
    def __init__(self, block: nn.Module) -> None:
        self.block = block
        self.states: dict[str, State] = {}  # by path, the block's own first
        self.tensors: list[Tensor] = []  # all that its layers hold
        self.hooked: str | None = None  # the path of a layer with a hook
        self.is_training = False
        parameters: list[Tensor | None] = []
        buffers: list[Tensor | None] = []
        for path, module in block.named_modules(remove_duplicate=False):
            attributes, kind = vars(module), type(module)
            self.states[path] = State(kind, code_of(kind), self._settings(attributes, bool(path)))
            self.is_training |= module.training
            if path:
                parameters += attributes[PARAMETERS].values()
                buffers += attributes[BUFFERS].values()
                if may_have_hooks(module):
                    self.hooked = path
        # Parameters first. A replica of DataParallel has plain attributes in their place.
        self.tensors = [t for t in (*parameters, *self.tensors, *buffers) if t is not None]
        self.weight = next((t for t in self.tensors if t.is_floating_point()), _NO_WEIGHT)

    def key(self) -> Hashable:
        """Return a value that changes whenever a verdict on the block might."""
        stored_mask = getattr(getattr(self.block, "attn_mask", None), "shape", None)
        weight = self.weight
        return *self.states.items(), stored_mask, type(weight), weight.dtype, weight.device

    def _settings(self, attributes: dict[str, Any], is_layer: bool) -> tuple[tuple[str, Any], ...]:
        settings = []
        for name in sorted(attributes.keys() - _NO_SETTINGS):
            value = attributes[name]
            if isinstance(value, _CONSTANTS) or (callable(value) and isinstance(value, Hashable)):
                settings.append((name, value))
            elif isinstance(value, (list, tuple)) and all(map(is_constant, value)):
                settings.append((name, tuple(value)))
            elif name == "config":
                settings.append((name, getattr(value, "output_attentions", None)))
            elif is_layer:
                self.tensors += [holder[key] for holder, key in tensor_slots([value])]
        return tuple(settings)


def code_of(kind: Any) -> Hashable:
    """Return the methods of a class, and the functions that those call."""
    return kind.forward, *[scope.get(name) for scope, name in _code_names(kind)]


@functools.cache
def _code_names(kind: type) -> list[tuple[Any, str]]:
    found: list[tuple[Any, str]] = []
    for cls in kind.__mro__[: kind.__mro__.index(nn.Module)]:
        for name, method in vars(cls).items():
            if isinstance(method, types.FunctionType):
                scope, names = method.__globals__, method.__code__.co_names
                found.append((vars(cls), name))
                found += [(scope, n) for n in names if isinstance(scope.get(n), types.FunctionType)]
    return found
