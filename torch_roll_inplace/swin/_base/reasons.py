"""Why a block runs its own code, and how the user hears of it."""

import warnings
from collections.abc import Callable
from typing import Any

_MOST_WARNINGS = 2  # in the same words, for a cause that has gone and come back

# Each hears of every call of a converted block, and why it was not chunked, if it was not.
listeners: list[Callable[[Any, str | None], None]] = []


class CannotChunkError(Exception):
    """Says why, in words that follow "it". A second argument tells whether that still holds."""

    def __str__(self) -> str:
        return str(self.args[0])

    def without_frames(self) -> "CannotChunkError":
        """Keeping the error itself would keep the tensors of every caller."""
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
    return f"{path} ({repr(layer).partition('(')[0]})"  # a quantized Linear's class is Linear


def announce(block: Any, reason: CannotChunkError | None) -> None:
    """Say how a call goes. With no reason, it goes in chunks."""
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
