"""`convert_`, which finds the Swin blocks of a model and gives each a subclass that uses chunks."""

import copy
import functools
import types
import warnings
import weakref
from typing import Any, TypeVar

from torch import nn

from . import _block
from ._base.guards import Guards
from ._base.reasons import CannotChunkError, NotCheckedError
from ._base.state import UNPICKLED_ATTRIBUTES, Cache, Tag
from ._capture import exports
from ._decide.history import History
from ._decide.plan import Options
from ._recognize import calls, structure, verdicts
from ._run.geometry import check_chunk_size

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
        chunk_when_captured: by default `torch.compile` works in chunks, and exports and traces
            hold the stock code. With True they too work in chunks, for one image size only.
            With False all of them get the stock code.
        recompute: in training, keep only each block's input and compute the rest again in
            backward. That is the default. With False, training runs the stock code.

    Example:
        >>> import torchvision
        >>> model = swin.convert_(torchvision.models.swin_t())
        >>> model(torch.randn(1, 3, 224, 224)).shape
        torch.Size([1, 1000])
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    check_chunk_size(chunk_size)
    convertible: dict[str, Any] = {}
    refused: dict[str, list[str]] = {}  # For each reason, this has the names of the blocks.
    known = Cache()
    for name, block in model.named_modules():
        if structure.attention_path(block) is not None:
            if reason := why_not_convertible(block, known):
                refused.setdefault(reason, []).append(name or "the model")
            else:
                convertible[name] = block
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
    for name, block in convertible.items():
        is_new = not hasattr(block, "_stock_class")
        before = Options(None, False) if is_new else Options(block._chunk_size, block._recompute)
        as_converted(block)._history.note_change(before)
        vars(block).update({key: value for key, value in options.items() if value is not None})
        # The blocks share one cache, so that a model checks and announces each thing once.
        vars(block).update(_verdicts=known, _name_in_model=name)
    return model


def why_not_convertible(block: nn.Module, known: Cache) -> str | None:
    if "forward" in vars(block):
        return "has had its forward replaced"
    try:
        arguments = calls.example_arguments(getattr(block, "_stock_class", type(block)).forward)
        verdicts.first_recipe(Guards(block), calls.example_calls(block, arguments), known)
    except CannotChunkError as reason:
        return None if isinstance(reason, NotCheckedError) else str(reason)
    return None


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"{names[0]}, like {len(names) - 1} more,"


def chunked_class(stock_class: Any) -> Any:
    """Return a subclass of the same name, since some tools find blocks by that."""
    # We search the subclasses, since a cache of ours would keep both classes alive for ever.
    for known in stock_class.__subclasses__():
        if "_stock_class" in vars(known) and known.__new__.__globals__ is globals():
            return known
    run = _block.forward

    def forward(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        return run(self, stock_class, args, kwargs)

    def new(cls: Any, *args: Any, **kwargs: Any) -> Any:
        return _with_state(object.__new__(cls))

    def prepare_scriptable(self: nn.Module) -> Any:
        exports.say_it_holds_stock_code(self, "A scripted model")
        return getattr(stock_class, "__prepare_scriptable__", lambda same: same)(self)

    def reduce(self: nn.Module, protocol: int) -> tuple[Any, ...]:
        return as_converted, (_being_pickled.setdefault(id(self), _AsStock(self)),)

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
        "_name_in_model": "",
    }
    return type(stock_class)(stock_class.__name__, (stock_class,), members)


def _with_state(block: Any) -> Any:
    vars(block).update(_plans=Cache(), _history=History(), _tag=Tag(block))
    vars(block).setdefault("_verdicts", Cache())
    return block


class _AsStock:
    """Pickles a block as one of its stock class, which `weights_only` can be told to allow."""

    def __init__(self, block: Any) -> None:
        self._block = block

    def __reduce__(self) -> tuple[Any, ...]:
        reduced: Any = object.__reduce_ex__(self._block, 2)
        state, *rest = reduced[2:]
        if isinstance(state, dict):
            state = {n: value for n, value in state.items() if n not in UNPICKLED_ATTRIBUTES}
        return new_stock_block, (self._block._stock_class,), state, *rest


# A block's state may lead back to the block, and pickle must then meet the same object.
_being_pickled: weakref.WeakValueDictionary[int, _AsStock] = weakref.WeakValueDictionary()


# Stored pickles name the three functions below, so they must stay here.
def as_converted(block: Any) -> Any:
    # `copy.copy` passes the wrapper on without rebuilding it.
    block = copy.copy(block) if isinstance(block, _AsStock) else block
    if not hasattr(type(block), "_stock_class"):
        block.__class__ = chunked_class(type(block))
        _with_state(block)
    return block


def new_stock_block(stock_class: Any) -> Any:
    return object.__new__(stock_class)


def new_block(stock_class: Any) -> Any:
    return as_converted(new_stock_block(stock_class))
