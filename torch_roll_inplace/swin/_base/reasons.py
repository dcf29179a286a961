"""Defines the reasons why code cannot run in chunks, and tells the user of them.

The checks raise these errors. `_block.py` catches them, runs the stock code and calls `announce`.
"""

import warnings
from collections.abc import Callable
from typing import Any

# The same warning is given this often at most, if its cause goes and comes back.
_MOST_WARNINGS = 2

# Each listener is called for every call of a converted block, with the reason why it was not
# chunked, or None. `swin.report` adds one.
listeners: list[Callable[[Any, str | None], None]] = []


class CannotChunkError(Exception):
    """`args[0]` is the reason, to follow "it". `args[1]()` says whether that still applies."""

    def __str__(self) -> str:
        return str(self.args[0])

    def without_frames(self) -> "CannotChunkError":
        """Return a copy without the traceback, whose frames would keep tensors alive."""
        return type(self)(*self.args)


class TransientError(CannotChunkError):
    """The reason may lie in the call's surroundings, so it is not remembered."""


class NotCheckedError(TransientError):
    """The checks cannot run just now. `convert_` leaves them to the block's calls."""


class ChangesItselfError(CannotChunkError):
    """The block fits its window or shift to this input, once. Its next call can go in chunks."""


class NotWantedError(CannotChunkError):
    """Chunks would save nothing, or the options rule them out."""


def layer_name(path: str, layer: object) -> str:
    # The repr tells a quantized Linear from a plain one, whose class has the same name.
    return f"{path} ({repr(layer).partition('(')[0]})"


def announce(block: Any, reason: CannotChunkError | None) -> None:
    """Tell the listeners and the user how a call goes. Without a reason, it goes in chunks."""
    for listener in listeners:
        listener(block, None if reason is None else str(reason))
    if reason is not None and not isinstance(reason, (ChangesItselfError, NotWantedError)):
        name = f" ({block._name_in_model})" if block._name_in_model else ""
        text = f"A converted {type(block).__name__}{name} runs its own code, and so saves no memory"
        warn_once(block, str(reason), f"{text}, because it {reason}.", *reason.args[1:])


def warn_once(block: Any, topic: str, text: str, holds: Callable[[], bool] = lambda: True) -> None:
    given = block._verdicts.warnings.setdefault(topic, [])
    if not given or (len(given) < _MOST_WARNINGS and not given[-1]()):
        given.append(holds)
        warnings.warn(text, stacklevel=3)
