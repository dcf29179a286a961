"""Finds the Swin blocks of a model and switches them to subclasses that work in chunks."""

import functools
import types
import warnings
from typing import Any, TypeVar

from torch import nn

from . import _block
from ._chunking.geometry import check_chunk_size
from ._recipe import CannotChunkError
from ._recognition import calls, structure, verdicts

Model = TypeVar("Model", bound=nn.Module)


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
        chunk_when_captured: also work in chunks under `torch.compile`, which then breaks its graph
            at each block, and in `torch.export` and `torch.jit.trace`, for one input shape only.
        recompute: in training, keep only each block's input and compute the rest again in
            backward. That is the default. With False, training runs the stock code.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    check_chunk_size(chunk_size)
    convertible, refused = list[Any](), dict[str, list[str]]()
    for name, block in model.named_modules():
        if structure.attention_path(block) is not None:
            try:
                _check_block(block)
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
    reasons_given: set[str] = set()  # shared, so that a model says each thing once
    for block in convertible:
        if not hasattr(block, "_stock_class"):
            block.__class__ = chunked_class(block.__class__)
        vars(block).update({name: value for name, value in options.items() if value is not None})
        vars(block)["_reasons_given"] = reasons_given
    return model


def _check_block(block: nn.Module) -> None:
    if "forward" in vars(block):
        raise CannotChunkError("has had its forward replaced")
    stock_class = getattr(block, "_stock_class", type(block))
    verdicts.first_recipe(block, stock_class, calls.example_calls(block, stock_class.forward))


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]}, like {len(names) - 1} more,"


@functools.cache
def chunked_class(stock_class: Any) -> Any:
    """Return a subclass of the same name, since some tools find blocks by that."""
    run = _block.forward

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        return run(self, stock_class, args, kwargs)

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return (new_block, (stock_class,), *object.__reduce_ex__(self, 2)[2:])

    # TorchScript compiles the source of the wrapped function, in the globals of the wrapper.
    stock = stock_class.forward
    scope = getattr(stock, "__globals__", {})
    wrapper = types.FunctionType(forward.__code__, scope, closure=forward.__closure__)
    members = {
        "forward": functools.wraps(stock)(wrapper),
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
    return object.__new__(chunked_class(stock_class))


def pickled_as(name: str, module: str, stock_class: Any) -> Any:
    """Return a class that old pickles name. Its instances load as today's converted blocks."""
    current = chunked_class(stock_class)

    def setstate(self: nn.Module, state: dict[str, Any]) -> None:
        self.__class__ = current
        self.__setstate__(state)

    return type(name, (current,), {"__setstate__": setstate, "__module__": module})
