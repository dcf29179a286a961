"""Notices if backward computes other values than forward did, from a sample of them.

Reading a value makes the host wait for an accelerator, so a backward pass reads only once.

`recompute.py`, `checkpoint.py` and the compiled operators take the samples.
"""

import weakref
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..._torch_private import swin as private
from .conditions import is_capturing

CHANGED = (
    "Backward computed the windows again and got other values than forward did. Something that "
    "they depend on has changed since, such as a weight, a mode or a method."
)
SIZE = 61
# Sharp attention can make a result's error this many times that of its input.
_MOST_GAIN = 256


def sample_of(result: Tensor) -> Tensor:
    values = result.detach().flatten()
    if len(values) < SIZE:
        return torch.nn.functional.pad(values, (0, SIZE - len(values)))
    return values[:: (len(values) // SIZE - 1) | 1][:SIZE].clone()


def with_sources(sample: Tensor, input: Tensor, weights: Iterable[Tensor]) -> Tensor:
    """Append samples of what a result came from, to show how far a saved-tensor hook rounds it."""
    floats = (weight for weight in weights if weight.is_floating_point() and not weight.is_sparse)
    sources = (input.detach(), max(floats, key=Tensor.numel, default=input).detach())
    places = torch.arange(SIZE, device=input.device)
    taken = (t.take(places.to(t.device) * t.numel() // SIZE) for t in sources)
    return torch.cat([sample, *(values.to(sample) for values in taken)])


def require_same(first: Tensor, second: Tensor) -> None:
    """Raise, by the end of this backward pass, unless two samples agree."""
    if is_capturing(first.device):
        return
    number = private.backward_id()
    comparison = _pending.get(number)
    if comparison is not None:
        comparison.pairs.append((first, second))
        return
    comparison = _Comparison(first, second)
    if number >= 0:
        private.engine.queue_callback(comparison)
        _pending[number] = comparison
    else:
        comparison()


class _Comparison:
    def __init__(self, first: Tensor, second: Tensor) -> None:
        self.pairs = [(first, second)]

    @torch.no_grad()
    def __call__(self) -> None:
        groups: dict[object, list[Tensor]] = {}
        for pair in self.pairs:
            groups.setdefault((pair[0].device, pair[0].dtype, len(pair[0])), []).extend(pair)
        verdicts = [_differ(torch.stack(group)) for group in groups.values()]
        differ = torch.stack([verdict.to(verdicts[0].device) for verdict in verdicts]).any()
        if any(first.dtype != second.dtype for first, second in self.pairs) or differ:
            raise RuntimeError(CHANGED)


# The keys are the ids of backward passes, and each pass keeps its comparison alive.
_pending: weakref.WeakValueDictionary[int, _Comparison] = weakref.WeakValueDictionary()


def _differ(samples: Tensor) -> Tensor:
    samples = samples.unflatten(1, (-1, SIZE))
    first, second = samples[::2], samples[1::2]
    errors = (first - second).abs() / first.nan_to_num(0, 0, 0).abs().amax(2, keepdim=True)
    # Kernels that are not deterministic differ in their last bits.
    allowed: Any = min(64 * torch.finfo(first.dtype).eps, 0.02)
    if samples.shape[1] > 1:
        allowed = allowed + _MOST_GAIN * errors[:, 1:].nan_to_num(0).amax((1, 2))[:, None]
    return (errors[:, 0] > allowed).any()  # type: ignore[no-any-return]
