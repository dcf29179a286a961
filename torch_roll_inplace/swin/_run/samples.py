"""Notices if backward computes other values than forward did, from a sample of them.

Reading a value makes the host wait for an accelerator, so a backward pass reads only once.
"""

import weakref

import torch
from torch import Tensor

from ... import _torch_private
from .conditions import is_capturing

SIZE = 61


def sample_of(result: Tensor) -> Tensor:
    values = result.detach().flatten()
    if len(values) < SIZE:
        return torch.nn.functional.pad(values, (0, SIZE - len(values)))
    return values[:: (len(values) // SIZE - 1) | 1][:SIZE].clone()


def require_same(first: Tensor, second: Tensor) -> None:
    """Raise, by the end of this backward pass, unless two samples agree."""
    if is_capturing(first.device):
        return
    number = _torch_private.backward_id()
    comparison = _pending.get(number)
    if comparison is not None:
        comparison.pairs.append((first, second))
        return
    comparison = _Comparison(first, second)
    if number is not None and _torch_private.after_backward(comparison):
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
            groups.setdefault((pair[0].device, pair[0].dtype), []).extend(pair)
        verdicts = [_differ(torch.stack(group)) for group in groups.values()]
        differ = torch.stack([verdict.to(verdicts[0].device) for verdict in verdicts]).any()
        if any(first.dtype != second.dtype for first, second in self.pairs) or differ:
            raise RuntimeError(
                "Backward computed the windows again and got other values than forward did. "
                "Something that they depend on has changed since, such as a weight, a mode or a "
                "method."
            )


# By backward pass, which keeps each alive.
_pending: weakref.WeakValueDictionary[int | None, _Comparison] = weakref.WeakValueDictionary()


def _differ(samples: Tensor) -> Tensor:
    first, second = samples[::2], samples[1::2]
    # Kernels that are not deterministic differ in their last bits.
    largest = first.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True)
    return ((first - second).abs() > min(64 * torch.finfo(first.dtype).eps, 0.02) * largest).any()
