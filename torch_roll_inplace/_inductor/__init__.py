"""Puts rolls back in place in Inductor's graphs, which hold them as rolled copies.

Everything here only saves copies. A graph that it never sees is just as right. The faults of
Inductor that these files name were met in torch 2.14, unless they give other versions.
"""

import functools
import hashlib
import sys
from pathlib import Path

from torch.nn import Module

from .._torch_private.inductor import DYNAMO
from . import hooks
from .nodes import IN_PLACE_ROLLS
from .reinplace import reinplace_rolls


def prepare() -> None:
    """Call this while a roll is being traced, which is before any cache is looked up."""
    if DYNAMO in sys.modules:
        hooks.extend_cache_key(_key_of, source_digest())
        hooks.add_pass(reinplace_rolls, IN_PLACE_ROLLS.values())


def _key_of(module: Module | None) -> str | None:
    """Graphs without a roll keep the key that they have in any other process."""
    code = (getattr(part, "code", "") for part in (() if module is None else module.modules()))
    has_roll = any("torch_roll_inplace" in text or ".roll_" in text for text in code)
    return source_digest() if has_roll else None


@functools.cache
def source_digest() -> str:
    """The key of a compiled graph does not see Python kernels, so this stands in for them."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
