"""Decides whether a block, as it is now, gives the same in chunks. Verdicts are remembered."""

import functools
import math
import types
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .. import _torch_private
from . import _call, _locality, _wiring
from ._call import Call, CannotChunkError
from ._recipe import Recipe

Result = TypeVar("Result")

_MAX_VERDICTS = 1024
_verdicts: dict[Hashable, Any] = {}


def checked_recipe(
    block: nn.Module, stock_class: Any, call: Call, stored_mask_fits: bool
) -> Recipe:
    _check_attention_is_unpatched(_call.attention_of(block))
    windows, shifts = _call.window_and_shift(block, len(call.sizes))
    if len(windows) != len(call.sizes):
        raise CannotChunkError("is given an input with other dims than its window has")
    small, state = _with_two_windows(call, windows), _fingerprint(block, stock_class)
    recipe = _remembered(
        (state, small, stored_mask_fits),
        lambda: _wiring.find_recipe(block, stock_class, small, stored_mask_fits),
    )
    weight = next((p for p in block.parameters() if p.is_floating_point()), torch.empty(()))
    # Sharded or absent weights cannot run. The block is checked again when it is called.
    if type(weight.data) is Tensor and not weight.is_meta:
        tokens = math.prod(axis.window for axis in recipe.axes(call.sizes, windows, shifts))
        parts = parts_of(block, recipe)
        _remembered(
            (state, recipe, call.channels, tokens, weight.dtype, weight.device),
            lambda: _locality.check_children(
                recipe, parts, weight.new_empty(call.channels), len(windows), tokens
            ),
            weight.device,
        )
    return recipe


def check_nobody_watches(block: nn.Module) -> None:
    for name, part in block.named_modules():
        if name and _torch_private.may_have_hooks(part):
            raise CannotChunkError(f"has a hook that would see only chunks (on {name})")


def parts_of(block: nn.Module, recipe: Recipe) -> dict[str, Any]:
    return {name: getattr(block, name) for name in (recipe.attention, *recipe.chains)}


def _check_attention_is_unpatched(attention: nn.Module) -> None:
    owner = next(cls for cls in type(attention).__mro__ if "forward" in vars(cls))
    written_in = getattr(owner.forward, "__qualname__", "").rpartition(".")[0]  # type: ignore[attr-defined]
    if "forward" in vars(attention) or written_in != owner.__qualname__:
        raise CannotChunkError("has had its attention's forward replaced")


def _with_two_windows(call: Call, windows: list[int]) -> Call:
    """Return the smallest call that pads and wraps in the same way."""
    pairs = list(zip(call.sizes, windows, strict=True))
    sizes = tuple(min(size, window + (size % window or window)) for size, window in pairs)
    if not call.mask_shape:
        return replace(call, sizes=sizes)
    count = math.prod(2 if size > window else 1 for size, window in pairs)
    return replace(call, sizes=sizes, mask_shape=(count, *call.mask_shape[1:]))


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


def _fingerprint(block: nn.Module, stock_class: Any) -> Hashable:
    """Return all that a verdict depends on: classes, code and settings, but no tensor's values."""
    modules = tuple(
        (name, type(part), type(part).forward, *_settings(part))
        for name, part in block.named_modules(remove_duplicate=False)
    )
    classes: tuple[Any, ...] = (stock_class, type(_call.attention_of(block)))
    return modules, tuple(scope.get(name) for cls in classes for scope, name in _code_names(cls))


def _settings(module: nn.Module) -> Iterator[Hashable]:
    for name, value in vars(module).items():
        if _call.is_constant(value) or (callable(value) and isinstance(value, Hashable)):
            yield name, value
        elif isinstance(value, (list, tuple)) and all(map(_call.is_constant, value)):
            yield name, tuple(value)
    yield getattr(vars(module).get("config"), "output_attentions", None)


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
