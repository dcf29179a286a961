"""Adds a digest of our source to the cache key of each compiled graph that has a roll.

The key covers neither Python kernels nor our pass, so another release could reuse a stale graph.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any

from .._torch_private import tracing


@functools.cache
def extend() -> None:
    """Wrap the class that makes the key, since Inductor has no hook that sees the graph."""
    details = tracing.cache_key_class()
    initialize = details.__init__

    @functools.wraps(initialize)
    def extended(self: Any, gm: Any, *args: Any, **kwargs: Any) -> None:
        initialize(self, gm, *args, **kwargs)
        # Other graphs keep the key that they have in a process without this package.
        if gm is not None and any(map(_has_roll, gm.modules())):
            self.torch_roll_inplace = source_digest()

    details.__init__ = extended


def _has_roll(module: Any) -> bool:
    code = getattr(module, "code", "")
    return "torch_roll_inplace" in code or ".roll_" in code


@functools.cache
def source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()
