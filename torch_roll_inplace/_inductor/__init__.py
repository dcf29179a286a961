"""Puts rolls back in place in Inductor's graphs, which hold them as rolled copies.

The fake kernel of a rolled copy calls `prepare`. `reinplace.py` is the place to start reading.
The faults of Inductor that these files name were met in torch 2.14, unless they say otherwise.
"""

import sys

from .._torch_private import dispatch
from . import cache_key


def prepare() -> None:
    """Hook into the compiler. This is in time, since a roll is traced before any cache lookup."""
    if dispatch.DYNAMO in sys.modules:
        cache_key.extend()
    if dispatch.INDUCTOR in sys.modules:
        from . import hooks

        hooks.add_pass()
