"""Finds the Swin blocks of a model and switches them to their chunked subclasses."""

import importlib
import sys
import warnings
from types import ModuleType
from typing import Any, TypeVar

from torch import nn

from . import _block, _map

Model = TypeVar("Model", bound=nn.Module)

# A model can hold a library's blocks only if that library has been imported.
_ADAPTERS = {
    "torchvision.models.swin_transformer": "._torchvision",
    "timm.models.swin_transformer": "._timm",
}


def convert_(model: Model, *, chunk_size: int | None = None) -> Model:
    """Make the Swin blocks in `model` work inside one buffer, a chunk at a time, and return it.

    Knows torchvision's Swin, Swin V2 and video Swin, and timm's Swin. Parameters, buffers and
    `state_dict` keys stay as they are. A customised block is left alone, with a warning.

    Args:
        model: a block, or any module that contains some.
        chunk_size: the most tokens to process at once, as in `map_windows_`. Setting it also
            makes small inputs recompute in backward, which by default only large ones do.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, not {type(model).__name__}")
    _map.check_chunk_size(chunk_size)
    convertible, obstacles = [], []
    for library, adapter_name in _ADAPTERS.items():
        if library not in sys.modules:
            continue
        adapter = importlib.import_module(adapter_name, __package__)
        for name, block in model.named_modules():
            if isinstance(block, tuple(adapter.CONVERSIONS)):
                if obstacle := _obstacle(block, adapter):
                    obstacles.append(f"{name or 'the model'} {obstacle}")
                else:
                    convertible.append((block, adapter.CONVERSIONS.get(type(block), type(block))))

    if not convertible:
        raise ValueError(
            f"{type(model).__name__} has no block that can be converted: "
            + ("; ".join(obstacles) or "none is torchvision's or timm's SwinTransformerBlock")
            + ". For other blocks, use swin.map_windows_."
        )
    if obstacles:
        warnings.warn(f"some Swin blocks were not converted: {'; '.join(obstacles)}", stacklevel=2)
    for block, chunked_class in convertible:
        block.__class__ = chunked_class
        vars(block)["_chunk_size"] = chunk_size or getattr(block, "_chunk_size", None)
    return model


def _obstacle(block: Any, adapter: ModuleType) -> str | None:
    if type(block) not in (*adapter.CONVERSIONS, *adapter.CONVERSIONS.values()):
        return f"is a subclass ({type(block).__name__})"
    if "forward" in vars(block) or "forward" in vars(block.attn):
        return "has had its forward replaced"
    if not adapter.has_stock_layers(block):
        return "has its own attention or MLP"
    if not _block.has_per_token_norms(block):
        return "has norm layers that may mix tokens"
    return None
