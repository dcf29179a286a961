"""Puts rolls back in place in Inductor's graphs, which hold them as rolled copies.

Everything here only saves copies. A graph that it never sees is just as right.
"""

import functools
import hashlib
import sys
from pathlib import Path

from ... import _torch_private
from .nodes import IN_PLACE_ROLLS
from .reinplace import reinplace_rolls


def prepare() -> None:
    """Call this while a roll is being traced, which is before any cache is looked up."""
    if "torch._dynamo" in sys.modules:
        _torch_private.add_to_compile_cache_key("torch_roll_inplace", _source_digest())
        _torch_private.extend_inductor(reinplace_rolls, IN_PLACE_ROLLS.values())


@functools.cache
def _source_digest() -> str:
    """The key of a compiled graph does not see Python kernels, so this stands in for them."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
