"""Makes a chunk's random draws the same in backward as they were in forward."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import NoReturn

import torch
from torch import Tensor

from ... import _torch_private

_CPU = torch.device("cpu")
States = dict[torch.device, Tensor]


def new_seed() -> Tensor:
    return torch.randint(1 << 62, (1,), device="cpu")


def read_seed(seed: Tensor) -> int | None:
    """Nothing repeats what runs in inference mode, so that can draw as usual."""
    return None if torch.is_inference_mode_enabled() else int(seed)


def seeded(seed: int, device: torch.device) -> contextlib.AbstractContextManager[None]:
    """On the CPU this has a generator of its own, so the draws of other threads do not matter."""
    generator = torch.Generator(device).manual_seed(seed)
    if device.type == "cpu":
        return _torch_private.drawing_from(lambda: generator)
    return _with_states({device: generator.get_state()})  # fused dropout takes no generator


def forbidden() -> contextlib.AbstractContextManager[None]:
    def refuse() -> NoReturn:
        raise RuntimeError(
            "a Swin block has begun to draw random numbers. Compile the model again."
        )

    return _torch_private.drawing_from(refuse)


class Rewind:
    """The states of the global generators before a function that may draw anything."""

    def __init__(self, input: Tensor, may_draw: bool) -> None:
        self._states = {d: _state(d) for d in {_CPU, input.device}} if may_draw else {}

    def keep_if_drawn(self, again: Callable[[], object]) -> None:
        """Forget the generators from which the function, which `again` repeats, has not drawn."""
        if _torch_private.dispatch_modes_of_thread() or _torch_private.is_tracing():
            return  # they would see the comparison
        self._states = {d: s for d, s in self._states.items() if not torch.equal(s, _state(d))}
        if self._states and threading.active_count() > 1:  # it may have been another thread
            with contextlib.suppress(RuntimeError), torch.no_grad(), forbidden():
                again()
                self._states = {}

    def for_now(self) -> contextlib.AbstractContextManager[None]:
        return _with_states(self._states)


@contextlib.contextmanager
def _with_states(states: States) -> Iterator[None]:
    before = {device: _state(device) for device in states}
    _set_states(states)
    try:
        yield
    finally:
        _set_states(before)


def _state(device: torch.device) -> Tensor:
    if device.type == "cpu":
        return torch.get_rng_state()
    return torch.get_device_module(device).get_rng_state(device)  # type: ignore[no-any-return]


def _set_states(states: States) -> None:
    for device, state in states.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            torch.get_device_module(device).set_rng_state(state, device)
