"""Notices random draws, which would differ from chunk to chunk."""

import contextlib
import pickle
import random
from collections.abc import Iterator

import numpy as np
import torch

from .._recipe import CannotChunkError


@contextlib.contextmanager
def refusing_draws(where: str, device: torch.device) -> Iterator[None]:
    before = _state(device)
    yield
    if _state(device) != before:
        raise CannotChunkError(
            f"draws random numbers in {where}. Only dropout of each element, and stochastic depth "
            "in a module whose class is named DropPath, can be done in chunks"
        )


def _state(device: torch.device) -> list[object]:
    states = [torch.get_rng_state()]
    if device.type != "cpu":
        states.append(torch.get_device_module(device).get_rng_state(device))
    others = (random.getstate(), pickle.dumps(np.random.get_state()))
    return [*(state.numpy().tobytes() for state in states), *others]
