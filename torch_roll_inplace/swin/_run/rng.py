"""Makes a chunk's random draws the same in backward as they were in forward.

Converted blocks seed each chunk. `checkpoint.py` saves and restores the global generators.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor

from ... import _context
from ..._torch_private import dispatch
from ..._torch_private import swin as private

_CPU = torch.device("cpu")
# A random op draws nothing if an argument with one of these names is zero.
SWITCHES = frozenset({"dropout_p", "train", "training"})
States = dict[torch.device, Tensor]


def new_seed() -> Tensor:
    return torch.randint(1 << 62, (1,), device="cpu")


def read_seed(seed: Tensor) -> int | None:
    """Return the seed, or None in inference mode, where no backward pass will repeat the draws."""
    return None if torch.is_inference_mode_enabled() else int(seed)


def seeded(seed: int, device: torch.device) -> contextlib.AbstractContextManager[None]:
    """Draw from `seed` within the block. On the CPU, other threads' draws do not interfere."""
    generator = torch.Generator(device).manual_seed(seed)
    if device.type == "cpu":
        return drawing_from(lambda: generator)
    # A GPU's fused dropout takes no generator, so we set the global one.
    return _with_states({device: generator.get_state()})


def forbidden() -> contextlib.AbstractContextManager[None]:
    def refuse() -> NoReturn:
        raise RuntimeError(
            "a Swin block has begun to draw random numbers. Compile the model again."
        )

    return drawing_from(refuse)


def drawing_from(
    generator: Callable[[], torch.Generator],
) -> contextlib.AbstractContextManager[None]:
    """Give each random op of this thread `generator()`, which may raise instead."""
    mode = _DrawMode()
    mode.generator = generator
    return pushed(mode)


@contextlib.contextmanager
def pushed(mode: Any) -> Iterator[None]:
    """Turn on a dispatch mode. Entering it with `with` would set flags that all threads share."""
    private.push_mode(mode)
    try:
        yield
    finally:
        private.pop_mode(None)


def named_arguments(op: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    given = {argument.name: argument.default_value for argument in private.arguments_of(op)}
    return given | dict(zip(given, args, strict=False)) | dict(kwargs)


class _DrawMode(private.DispatchMode):  # type: ignore[misc]
    def dispatch(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in getattr(op, "tags", ()):
            given = named_arguments(op, args, kwargs)
            if all(given.get(name) != 0 for name in SWITCHES):
                return op.overloadpacket(*args, **kwargs | {"generator": self.generator()})
        return op(*args, **kwargs)


# Defining `__torch_dispatch__` in the class body would import Dynamo.
_DrawMode.__torch_dispatch__ = _DrawMode.dispatch


class RngState:
    """The states of the global generators before a function that may draw anything."""

    def __init__(self, device: torch.device) -> None:
        self._states = {each: _state(each) for each in {_CPU, device}}

    def keep_if_drawn(self, again: Callable[[], object]) -> None:
        """Forget the generators from which the function, which `again` repeats, has not drawn."""
        if dispatch.dispatch_modes() or _context.is_tracing():
            return  # A mode or a tracer would record the comparison below.
        self._states = {d: s for d, s in self._states.items() if not torch.equal(s, _state(d))}
        # Another thread may have drawn, so we run the function again to find out.
        if self._states and threading.active_count() > 1:
            with contextlib.suppress(RuntimeError), torch.no_grad(), forbidden():
                again()
                self._states = {}

    def restored(self) -> contextlib.AbstractContextManager[None]:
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
