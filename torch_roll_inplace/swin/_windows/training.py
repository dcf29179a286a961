"""Maps the chunks of `map_windows_` under autograd, with a checkpoint for each.

A chunk that leaves everything as it was can be computed again in backward, so its intermediates
are freed. From the first chunk that stores anything, they are kept, as in plain code.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from ... import _context
from .._run import buffer
from .._run.checkpoint import Checkpoint, summing_in_float32
from .._run.conditions import Conditions
from .._run.geometry import Chunk, Tiling
from .._run.job import storage_of
from .reachable import Reachable
from .state import State


def map_with_checkpoints(
    input: Tensor,
    pieces: Sequence[Iterator[Tensor]],
    tiling: Tiling,
    function: Callable[..., Tensor],
    reachable: Reachable,
) -> tuple[Tensor, bool]:
    """Return the mapped tensor, and whether the user's function turned out to have state.

    `function` takes a chunk, its tokens, and its next item from each of `pieces`.
    """
    before, for_backward = State(reachable), State(reachable, for_backward=True)
    for_backward.copy_small_tensors()
    held = {id(storage): storage for storage in map(storage_of, reachable.tensors)}
    conditions, wide_sums = Conditions(input.device), summing_in_float32(input, tiling.count)
    data_writes, has_state = _DataWrites(), False

    def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
        nonlocal has_state
        inputs = [tokens, *map(next, pieces)]
        checkpoint = Checkpoint(functools.partial(function, chunk), inputs, conditions)
        with wide_sums, data_writes if "data" in reachable.names else contextlib.nullcontext():
            result = checkpoint.forward(inputs)
        has_state = has_state or before.has_changed() or data_writes.has_seen_any(held)
        if not has_state:
            checkpoint.release(inputs, held, for_backward.restored)
            if before.has_changed():  # `release` may have begun another call, and cut it short.
                before.restore()
        return result

    return buffer.map_for_autograd(input, tiling, on_chunk), has_state


class _DataWrites(TorchFunctionMode):
    """Notices a write through `.data`, which does not move the version of the tensor itself."""

    def __init__(self) -> None:
        super().__init__()
        self._aliases: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if func == Tensor.data.__get__:  # type: ignore[attr-defined]
            self._aliases.append(result)
        return result

    def has_seen_any(self, held: dict[int, object]) -> bool:
        aliases, self._aliases = self._aliases, []
        return any(_context.version_of(t) and id(storage_of(t)) in held for t in aliases)
