"""Lets a checkpoint's recomputation go the way that its forward went, whatever has changed since.

Autograd numbers its nodes in the order in which forward made them. So the node that backward is
running says which of a block's calls is being repeated.
"""

from collections import deque
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from .._torch_private import is_inside_function, next_node_number
from ._cache import Cache

_KEPT_CHANGES = 16


@dataclass(slots=True)
class Calls:
    """Successive calls of a block, on one shape, that all went the same way."""

    way: Any
    situation: int | None  # a hash of the block's settings and arguments, if they were looked at
    is_reentrant: bool  # they were made inside an autograd Function, which has a node of its own
    first: int
    last: int


def note(history: Cache, shape: Hashable, situation: int | None, way: Any) -> None:
    now, is_reentrant = next_node_number(), is_inside_function()
    past: deque[Calls] = history.recall(shape, lambda: deque(maxlen=_KEPT_CHANGES))
    latest, kind = past[-1] if past else None, (way, situation, is_reentrant)
    if latest and (latest.way, latest.situation, latest.is_reentrant) == kind:
        latest.first, latest.last = min(latest.first, now), max(latest.last, now)
    else:
        past.append(Calls(*kind, now, now))


def repeated(history: Cache, shape: Hashable, situation: int, node: int) -> Calls | None:
    """Return the calls of which backward, at this node, is repeating one."""
    past = list(history.entries.get(shape, ()))[::-1]
    nearest = _nearest(past, node)
    if nearest is None or nearest.way is None or nearest.situation == situation:
        return nearest
    # One checkpoint may hold several calls, between which the block was changed.
    return _nearest([calls for calls in past if calls.situation == situation], node) or nearest


def _nearest(newest_first: list[Calls], node: int) -> Calls | None:
    within = [calls for calls in newest_first if calls.is_reentrant and calls.last > node]
    if within:
        return min(within, key=lambda calls: max(calls.first, node + 1))
    before = (calls for calls in newest_first if calls.first <= node and not calls.is_reentrant)
    return next(before, newest_first[0] if newest_first else None)
