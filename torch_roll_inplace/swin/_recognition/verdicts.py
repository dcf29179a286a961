"""Decides whether a block, as it is now, gives the same in chunks. Verdicts are remembered."""

import contextlib
import functools
import math
import types
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ... import _torch_private
from .._chunking.run import axes_of
from .._recipe import CannotChunkError, Recipe
from . import calls, layers, structure, wiring
from .calls import Call
from .probe import BATCH

Result = TypeVar("Result")

_MAX_VERDICTS = 4096
_verdicts: dict[Hashable, Any] = {}


def first_recipe(
    block: nn.Module, stock_class: Any, readings: Iterable[Call]
) -> tuple[Call, Recipe]:
    """Return the first of some readings of a call for which the block has a recipe."""
    reasons = []
    for call in readings:
        try:
            return call, _checked_recipe(block, stock_class, call)
        except CannotChunkError as reason:
            reasons.append(reason)
    # A forward that fails has probably been given the wrong kind of input, which says least.
    raise min(reasons, key=lambda reason: "forward that fails" in str(reason))


def _checked_recipe(block: nn.Module, stock_class: Any, call: Call) -> Recipe:
    structure.check_attention_is_unpatched(block)
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    if len(windows) != len(call.sizes):
        raise CannotChunkError("is given an input with other dims than its window has")
    recipe = _recipe_of_wiring(block, stock_class, call)
    weight = next((p for p in block.parameters() if p.is_floating_point()), torch.empty(()))
    # Sharded or absent weights cannot run. The block is checked again when it is called.
    is_exported = _torch_private.is_fake(weight) and _torch_private.is_exporting()
    if is_exported or (type(weight.data) is Tensor and not weight.is_meta):
        tokens = math.prod(axis.window for axis in axes_of(recipe, call.sizes, windows, shifts))
        parts = recipe.layers.found_in(block)
        settings = tuple(_state(*item) for part in parts.values() for item in part.named_modules())
        shape = (len(windows), tokens, call.channels)
        kind = (weight.dtype, weight.device)
        _remembered(
            (recipe.layers, settings, _code_of(parts[recipe.layers.attention]), shape, kind),
            lambda: layers.check(recipe.layers, parts, *shape, *kind),
            weight.device,
        )
    return recipe


def _recipe_of_wiring(block: nn.Module, stock_class: Any, call: Call) -> Recipe:
    """The layers' own settings take no part, so a model's blocks share most of these verdicts."""
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    stored = getattr(block, "attn_mask", None)
    mask_shape = (calls.count_windows(call.sizes, windows), *[math.prod(windows)] * 2)
    is_example = call.at_own_resolution and call.sizes == tuple(2 * window for window in windows)
    stored_fits = isinstance(stored, Tensor) and (is_example or stored.shape == mask_shape)
    attention = structure.attention_of(block)
    state = (
        _state("", block, ignored=calls.SIZE_ATTRIBUTES.values()),
        *(
            (_state(path, part), _code_of(part)) if is_wiring else (path, type(part))
            for path, part, is_wiring in structure.layers_and_wiring(block)
        ),
        (*windows, *shifts, attention.training),
        _code_of(stock_class),
        _code_of(attention),
        stored_fits,
    )

    def find(call: Call) -> Recipe:
        small = calls.smallest_like(call, windows, BATCH)
        check = functools.partial(wiring.find_recipe, block, stock_class, small, stored_fits)
        return _remembered((state, replace(small, channels=0)), check)

    # A model that takes a second size will take more, and should not stop to check at each.
    first_sizes = _verdicts.setdefault((state, call.channels, call.at_own_resolution), call.sizes)
    if call.sizes != first_sizes and len(windows) == 2:
        for other in calls.other_sizes(call, windows):
            with contextlib.suppress(CannotChunkError):
                find(other)
    return find(call)


def _remembered(key: Hashable, check: Callable[[], Result], device: Any = None) -> Result:
    verdict = _verdicts.get(key, _verdicts)
    if verdict is _verdicts:
        if len(_verdicts) >= _MAX_VERDICTS:
            _verdicts.clear()
        # A new thread knows nothing of the caller's autocast, modes, hooks, tracer or transforms.
        with ThreadPoolExecutor(1) as thread:
            verdict = _verdicts[key] = thread.submit(_isolated, check, device).result()
    if isinstance(verdict, str):
        raise CannotChunkError(verdict)
    return verdict  # type: ignore[no-any-return]


def _isolated(check: Callable[[], Result], device: torch.device | None) -> Result | str:
    devices, kind = (
        ([], "cpu") if device is None or device.type == "cpu" else ([device], device.type)
    )
    with torch.no_grad(), torch.random.fork_rng(devices, device_type=kind):
        torch.default_generator.manual_seed(0)
        try:
            return check()
        except CannotChunkError as error:
            return str(error)


def _state(path: str, module: nn.Module, ignored: Iterable[str] = ()) -> Hashable:
    """Return the class, code and settings of one module, but no tensor's values."""
    settings = (item for item in _settings(module) if item[0] not in ignored)
    return path, type(module), type(module).forward, *settings


def _settings(module: nn.Module) -> Iterator[tuple[str, Hashable]]:
    for name, value in vars(module).items():
        if calls.is_constant(value) or (callable(value) and isinstance(value, Hashable)):
            yield name, value
        elif isinstance(value, (list, tuple)) and all(map(calls.is_constant, value)):
            yield name, tuple(value)
    yield "config", getattr(vars(module).get("config"), "output_attentions", None)


def _code_of(module: nn.Module | type) -> Hashable:
    kind = module if isinstance(module, type) else type(module)
    return tuple(scope.get(name) for scope, name in _code_names(kind))


@functools.cache
def _code_names(module_class: type) -> list[tuple[Any, str]]:
    """Return where to look up the methods of a class, and the functions that those call."""
    found: list[tuple[Any, str]] = []
    for cls in module_class.__mro__[: module_class.__mro__.index(nn.Module)]:
        for name, method in vars(cls).items():
            if isinstance(method, types.FunctionType):
                scope, names = method.__globals__, method.__code__.co_names
                found.append((vars(cls), name))
                found += [(scope, n) for n in names if isinstance(scope.get(n), types.FunctionType)]
    return found
