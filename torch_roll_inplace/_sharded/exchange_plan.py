"""Plans, for `roll.py`, the roll of one dim that is cut into consecutive shards. It moves no data.

A shard gains as many rows as it loses, so the rows that change owner decompose into rings in
which every member sends and receives the same number. A member receives into the very rows it has
just sent, which keeps staging bounded, and sorts its rows locally afterwards.
"""

import bisect
import functools
import itertools
from collections import deque
from dataclasses import dataclass


@dataclass(frozen=True)
class Exchange:
    """Send these local rows to one shard, and replace them with as many from another."""

    start: int
    rows: int
    send_to: int
    receive_from: int


@dataclass(frozen=True)
class Rotation:
    """Roll these local rows by `shift`."""

    start: int
    rows: int
    shift: int


@dataclass(frozen=True)
class ShardPlan:
    """One shard's part: the exchanges, then the rotations, then a roll of the whole shard."""

    exchanges: tuple[Exchange, ...]
    rotations: tuple[Rotation, ...]
    final_shift: int


@dataclass
class _Rows:
    start: int
    count: int
    target: int  # The rows belong to this shard after the roll.
    target_start: int


@functools.lru_cache(maxsize=256)
def plan_shard(sizes: tuple[int, ...], shift: int, shard: int) -> ShardPlan:
    """Return one shard's plan. All list their rings in the same order, so that none deadlocks."""
    if sizes[shard] == 0:
        return ShardPlan((), (), 0)
    rows = _split_by_target(sizes, shift)
    held = [piece for piece in rows[shard] if piece.target == shard]
    leaving = [deque(p for p in pieces if p.target != s) for s, pieces in enumerate(rows)]
    exchanges = []
    for first in range(len(sizes)):
        while leaving[first]:
            ring = _find_ring(leaving, first)
            count = min(leaving[member][0].count for member in ring)
            if shard in ring:
                source = ring[ring.index(shard) - 1]
                sent, received = leaving[shard][0], leaving[source][0]
                exchanges.append(Exchange(sent.start, count, sent.target, source))
                held.append(_Rows(sent.start, count, shard, received.target_start))
            for member in ring:
                _consume(leaving[member], count)
    held.sort(key=lambda piece: piece.start)
    return ShardPlan(tuple(exchanges), _sorting_rotations(held, sizes[shard]), held[0].target_start)


def _split_by_target(sizes: tuple[int, ...], shift: int) -> list[list[_Rows]]:
    bounds = [0, *itertools.accumulate(sizes)]
    shards: list[list[_Rows]] = [[] for _ in sizes]
    for shard, size in enumerate(sizes):
        start = 0
        while start < size:
            row = (bounds[shard] + start + shift) % bounds[-1]
            target = bisect.bisect_right(bounds, row) - 1
            count = min(size - start, bounds[target + 1] - row)
            shards[shard].append(_Rows(start, count, target, row - bounds[target]))
            start += count
    return shards


def _find_ring(leaving: list[deque[_Rows]], shard: int) -> list[int]:
    # A shard that is owed rows still has rows to send, so the walk cannot end.
    visited: dict[int, int] = {}
    while shard not in visited:
        visited[shard] = len(visited)
        shard = leaving[shard][0].target
    return list(visited)[visited[shard] :]


def _consume(queue: deque[_Rows], count: int) -> None:
    piece = queue.popleft()
    if piece.count > count:
        queue.appendleft(
            _Rows(
                piece.start + count, piece.count - count, piece.target, piece.target_start + count
            )
        )


def _sorting_rotations(held: list[_Rows], size: int) -> tuple[Rotation, ...]:
    """Put the pieces in cyclic order behind the first, which leaves just a roll of the whole."""
    # Each run is the start that it should have and its number of rows, in the runs' present order.
    runs: list[tuple[int, int]] = []
    for piece in held:
        wanted = (piece.target_start - held[0].target_start) % size
        if runs and sum(runs[-1]) == wanted:
            runs[-1] = (runs[-1][0], runs[-1][1] + piece.count)
        else:
            runs.append((wanted, piece.count))
    rotations = []
    while runs:
        position = runs.index(min(runs))
        start, rows = runs.pop(position)
        if position > 0:
            skipped = sum(count for _, count in runs[:position])
            rotations.append(Rotation(start, skipped + rows, rows))
    return tuple(rotations)
