"""Has a checkpoint's recomputation go the way that its forward went.

The choice depends on the call and on the block as it is, so the second pass nearly always makes it
alike, and nothing here is written or read. Only a *change* can upset that: other options, or a
*detour*, which is a call that a hook, a patch or the like sends to the stock code. From a change
until the backward pass after it, each choice is noted on the checkpoints that make the call.
"""

import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from ..._torch_private import running_checkpoints
from .plan import Choice, Options, Request


@dataclass
class _Notes:
    """The calls that one checkpoint made on one shape, and how many each recomputation has made."""

    choices: list[Choice] = field(default_factory=list)
    repeated: dict[Hashable, int] = field(default_factory=dict)


class History:
    def __init__(self) -> None:
        self._notes: weakref.WeakKeyDictionary[Any, dict[Hashable, _Notes]]
        self._notes = weakref.WeakKeyDictionary()
        self._before: Options | None = None  # of the calls before a change, while there is one
        self._met_detour = self._met_backward = False

    def note_change(self, before: Options) -> None:
        self._end_step()
        self._before = self._before or before

    def choose(self, request: Request) -> Choice:
        choice = now = request.choose(request.options)
        if not (now.is_detour or self._before or self._notes):
            return now
        first_passes, recomputation = running_checkpoints()
        if recomputation is not None:
            choice, self._met_backward = self._repeat(request, now, *recomputation), True
        else:
            self._end_step()
        if first_passes and (choice.is_detour or choice is not now):
            self._before, self._met_detour = self._before or now.options, True
        for checkpoint in first_passes if self._before else ():
            by_shape = self._notes.setdefault(checkpoint, {})
            by_shape.setdefault(request.x.shape, _Notes()).choices.append(choice)
        return choice

    def _end_step(self) -> None:
        if self._met_backward:
            self._before = self._before if self._met_detour else None
            self._met_detour = self._met_backward = False

    def _repeat(self, request: Request, now: Choice, checkpoint: Any, run: Hashable) -> Choice:
        notes = self._notes.get(checkpoint, {}).get(request.x.shape)
        if notes is None:  # so it was no detour, and came before any change
            choice = request.choose(self._before) if self._before else now
            choice = request.earlier_choice(choice) if choice.is_detour else choice
        else:
            place = notes.repeated[run] = notes.repeated.get(run, -1) + 1
            is_known = place < len(notes.choices) or not (
                now.is_detour or any(past.is_detour for past in notes.choices)
            )
            choice = notes.choices[min(place, len(notes.choices) - 1)] if is_known else None
        if choice is None:
            raise RuntimeError(
                "A checkpoint is recomputing a converted Swin block, and cannot tell which of its "
                "calls this repeats, because a hook or a patch came or went within or after them. "
                "Give each call its own checkpoint, and keep hooks and patches until backward ends."
            )
        is_alike = (choice.options, choice.is_detour) == (now.options, now.is_detour)
        return now if is_alike else choice
