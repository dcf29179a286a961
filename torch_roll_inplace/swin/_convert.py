"""Finds the Swin blocks of a model and switches them to subclasses that work in chunks."""

import functools
import types
import warnings
from typing import Any, TypeVar

from torch import nn

from . import _block, _captured
from ._cache import Cache
from ._chunking.geometry import check_chunk_size
from ._recipe import CannotChunkError
from ._recognition import calls, structure, verdicts
from ._survey import Survey
from ._tags import Tag

Model = TypeVar("Model", bound=nn.Module)

_OWN = ("_plans", "_history", "_tag")  # a copy of a block gets new ones


def convert_(
    model: Model,
    *,
    chunk_size: int | None = None,
    chunk_when_captured: bool | None = None,
    recompute: bool | None = None,
) -> Model:
    """Make the Swin blocks in `model` work inside one buffer, a chunk at a time, and return it.

    A block is recognised by its structure and checked against its own `forward`. One that cannot
    be shown to give the same is left alone, with a warning. No weight, buffer, `state_dict` key or
    random state changes. Converting again changes only the options that are given.

    Args:
        model: a block, or any module that contains some.
        chunk_size: the most tokens to process at once, as in `map_windows_`.
        chunk_when_captured: by default `torch.compile` works in chunks, and exports and traces
            hold the stock code. With True they too work in chunks, for one input shape only.
            With False all of them get the stock code.
        recompute: in training, keep only each block's input and compute the rest again in
            backward. That is the default. With False, training runs the stock code.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    check_chunk_size(chunk_size)
    convertible, refused = list[Any](), dict[str, list[str]]()
    # Shared, so that a model checks and says each thing once.
    shared: dict[str, Any] = {"_verdicts": Cache(), "_reasons_given": set()}
    for name, block in model.named_modules():
        if structure.attention_path(block) is not None:
            try:
                _check_block(block, shared["_verdicts"])
                convertible.append(block)
            except CannotChunkError as reason:
                refused.setdefault(str(reason), []).append(name or "the model")
    obstacles = "; ".join(f"{_listed(names)} {reason}" for reason, names in refused.items())

    if not convertible:
        raise ValueError(
            f"{type(model).__name__} has no block that can be converted: "
            + (obstacles or "no module has an attention, a window size and a shift")
            + ". For other blocks, use swin.map_windows_."
        )
    if obstacles:
        warnings.warn(f"some Swin blocks were not converted: {obstacles}", stacklevel=2)
    options = {
        "_chunk_size": chunk_size,
        "_chunk_when_captured": chunk_when_captured,
        "_recompute": recompute,
    }
    for block in convertible:
        if not hasattr(block, "_stock_class"):
            block.__class__ = chunked_class(block.__class__)
            _adopt(block)
        vars(block).update({name: value for name, value in options.items() if value is not None})
        vars(block).update(shared)
    return model


def _adopt(block: Any) -> Any:
    """Give a new converted block what it remembers. Its state may replace the model's share."""
    vars(block).update(zip(_OWN, (Cache(), Cache(), Tag(block)), strict=True))
    vars(block).update(_verdicts=Cache(), _reasons_given=set())
    return block


def _check_block(block: nn.Module, known: Cache) -> None:
    if "forward" in vars(block):
        raise CannotChunkError("has had its forward replaced")
    stock_class = getattr(block, "_stock_class", type(block))
    examples = calls.example_calls(block, calls.example_arguments(stock_class.forward))
    verdicts.first_recipe(Survey(block), stock_class, examples, known)


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]}, like {len(names) - 1} more,"


@functools.cache
def chunked_class(stock_class: Any) -> Any:
    """Return a subclass of the same name, since some tools find blocks by that."""
    run = _block.forward

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        return run(self, stock_class, args, kwargs)

    def new(cls: Any, *args: Any, **kwargs: Any) -> Any:
        return _adopt(object.__new__(cls))

    def prepare_scriptable(self: nn.Module) -> Any:
        _captured.say_it_holds_stock_code(self, "A scripted model")
        return getattr(stock_class, "__prepare_scriptable__", lambda same: same)(self)

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        reduced: Any = object.__reduce_ex__(self, 2)
        state, *rest = reduced[2:]
        if isinstance(state, dict):
            state = {name: value for name, value in state.items() if name not in _OWN}
        return (new_block, (stock_class,), state, *rest)

    # TorchScript compiles the source of the wrapped function, in the globals of the wrapper.
    stock = stock_class.forward
    scope = getattr(stock, "__globals__", {})
    wrapper = types.FunctionType(forward.__code__, scope, closure=forward.__closure__)
    members = {
        "forward": functools.wraps(stock)(wrapper),
        "__new__": new,
        "__prepare_scriptable__": prepare_scriptable,
        "__reduce_ex__": reduce,
        "__module__": __name__,
        "_stock_class": stock_class,
        "_chunk_size": None,
        "_chunk_when_captured": False,
        "_recompute": True,
    }
    return type(stock_class)(stock_class.__name__, (stock_class,), members)


def new_block(stock_class: Any) -> Any:
    """Pickles name this function."""
    return _adopt(object.__new__(chunked_class(stock_class)))


def pickled_as(name: str, module: str, stock_class: Any) -> Any:
    """Return a class that old pickles name. Its instances load as today's converted blocks."""
    current = chunked_class(stock_class)

    def setstate(self: nn.Module, state: dict[str, Any]) -> None:
        self.__class__ = current
        self.__setstate__(state)

    return type(name, (current,), {"__setstate__": setstate, "__module__": module})
