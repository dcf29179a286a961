"""Stands in for the modules that earlier releases named in pickles, and that are now gone.

`swin/__init__.py` registers them, which happens before pickle looks for a submodule.
"""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

from torch import nn

from ._base.state import Cache
from ._convert import chunked_class

_BLOCKS = {
    "ChunkedSwinBlock": "SwinTransformerBlock",
    "ChunkedSwinBlockV2": "SwinTransformerBlockV2",
}


def register() -> None:
    _module("_cache", Cache=Cache)
    for library in ("timm", "torchvision"):
        _module(f"_{library}", __getattr__=functools.partial(_class_of_version_0_1, library))


def _module(name: str, **members: Any) -> None:
    module = sys.modules[f"{__package__}.{name}"] = ModuleType(f"{__package__}.{name}")
    vars(module).update(members)


def _class_of_version_0_1(library: str, name: str) -> type:
    """Return the class that a pickle of version 0.1 names. It loads as today's converted block."""
    if name not in _BLOCKS:
        raise AttributeError(name)
    stock = importlib.import_module(f"{library}.models.swin_transformer")
    current = chunked_class(getattr(stock, _BLOCKS[name]))

    def setstate(self: nn.Module, state: dict[str, Any]) -> None:
        self.__class__ = current
        self.__setstate__(state)

    return type(name, (current,), {"__setstate__": setstate})
