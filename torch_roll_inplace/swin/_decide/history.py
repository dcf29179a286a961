"""Makes the recomputation in an activation checkpoint choose as its first pass did.

`_block.py` asks a block's `History` for the choice of every call.

The choice depends on the call and on the block as it is, so both passes nearly always choose alike,
and nothing is noted. Two changes can upset that: new options, and a fallback, which is a call that
a hook or a patch sends to the stock code. From such a change until the backward pass after it, each
choice is noted on the checkpoints that make the call.
"""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from .._base.checkpoints import Anonymous, may_be_in_checkpoint, running_checkpoints
from .plan import Choice, Options, Request


@dataclass
class _Notes:
    """The choices for a checkpoint's calls of one shape, and how far each recomputation is."""

    choices: list[Choice] = field(default_factory=list)
    repeated: dict[Hashable, int] = field(default_factory=dict)


class History:
    def __init__(self) -> None:
        self._notes: weakref.WeakKeyDictionary[Any, dict[Hashable, _Notes]]
        self._notes = weakref.WeakKeyDictionary()
        # These are the options that held before a change. They are None if nothing has changed.
        self._before: Options | None = None
        self._met_fallback = self._met_backward = False

    def note_change(self, before: Options) -> None:
        self._end_step()
        self._before = self._before or before

    def choose(self, request: Request) -> Choice:
        choice = now = request.choose(request.options)
        if not (now.is_fallback or self._before or self._notes):
            return now
        running = running_checkpoints() if may_be_in_checkpoint() else ((), None)
        first_passes, recomputation = running
        if recomputation is not None:
            choice, self._met_backward = self._repeat(request, now, *recomputation), True
        else:
            self._end_step()
        if choice.is_fallback or choice is not now:
            self._before, self._met_fallback = self._before or now.options, True
        for checkpoint in first_passes if self._before else ():
            by_kind = self._notes.setdefault(checkpoint, {})
            by_kind.setdefault(_kind_of(request), _Notes()).choices.append(choice)
        return choice

    def _end_step(self) -> None:
        if self._met_backward:
            self._before = self._before if self._met_fallback else None
            self._met_fallback = self._met_backward = False
            self._notes.pop(Anonymous, None)

    def _repeat(self, request: Request, now: Choice, checkpoint: Any, run: Hashable) -> Choice:
        is_anonymous = checkpoint not in self._notes
        by_kind = self._notes.get(Anonymous if is_anonymous else checkpoint, {})
        choice: Choice | None
        # The first pass came before any change, so nothing was noted.
        if (notes := by_kind.get(_kind_of(request))) is None:
            choice = request.choose(self._before) if self._before and not by_kind else now
            choice = request.earlier_choice(choice) if choice.is_fallback else choice
        elif is_anonymous and len({(c.options, c.is_fallback) for c in notes.choices}) > 1:
            choice = None
        elif (place := notes.repeated.get(run, 0)) < len(notes.choices):
            choice, notes.repeated[run] = notes.choices[place], place + 1
        # The change came part way through the first pass. That is harmless if no call trains in
        # chunks.
        else:
            matters = (c.is_fallback and c.options.recompute for c in (now, *notes.choices))
            choice = None if any(matters) else now
        if choice is None:
            raise RuntimeError(
                "A checkpoint is recomputing a converted Swin block, and cannot tell which of its "
                "calls this repeats, because a hook or a patch came or went within or after them. "
                "Give each call its own checkpoint, and keep hooks and patches until backward ends."
            )
        is_alike = (choice.options, choice.is_fallback) == (now.options, now.is_fallback)
        return now if is_alike else choice


def _kind_of(request: Request) -> Hashable:
    return request.x.shape, request.is_training
