"""Finds the recipe that a block's own `forward` follows, for `verdicts.py`.

That `forward` runs on a small input with a cheap stand-in for each layer. The order of their calls
suggests some recipes, and one is accepted only if it gives the same values and gradients. No
weight takes part, so zero biases hide nothing.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from .._base.guards import Guards
from .._base.reasons import CannotChunkError
from .._base.recipe import Layers, MaskSource, Recipe, ShortDim
from .._run import buffer
from .._run.block import Run, axes_of
from .._run.geometry import Tiling, fits
from . import structure
from .calls import Call
from .probe import BATCH, Probe

_NARROW_CHANNELS = 4
# A probe's spatial sizes are hardly ever this, so it shows which dim a block takes for channels.
_ODD_CHANNELS = 3
# Inputs of this size reach a clamp that guards against overflow in half precision.
_LARGE = 1e6


class FailsError(CannotChunkError):
    """The block's own forward raised."""


def find_recipe(guards: Guards, call: Call, stored_mask_fits: bool) -> Recipe:
    """Return the recipe for a small `call`. `stored_mask_fits` is true of the real call's sizes."""
    advice = functools.partial(_advice, guards, call, stored_mask_fits)
    failures = []
    # Some blocks insist on their width, and some attentions return tuples.
    for channels, outputs in itertools.product((_NARROW_CHANNELS, call.channels), (None, 1, 2)):
        probe = Probe(guards, call, channels, outputs, stored_mask_fits)
        try:
            return _checked_recipe(probe, probe.random(BATCH, *call.sizes, channels), advice)
        except (CannotChunkError, MemoryError, Warning):
            raise
        except Exception as error:
            failures.append(repr(error))
            if structure.attention_cuts_windows(guards.modules[""]):
                break
    raise FailsError(f"has a forward that fails on a small input ({failures[0]}){advice()}")


def _advice(guards: Guards, call: Call, stored_mask_fits: bool) -> str:
    """Return a sentence on what to change in a refused block, if the cause is a known one."""
    probe = Probe(guards, replace(call, is_flat=False), _ODD_CHANNELS, None, stored_mask_fits)
    with contextlib.suppress(Exception):
        probe.own_forward(probe.random(BATCH, _ODD_CHANNELS, *call.sizes))
        if probe.widths == {_ODD_CHANNELS}:
            return ". It must take channels last, so permute them outside the block"
    if list(guards.modules[""].parameters(recurse=False)):
        return ". It must keep each parameter, such as a LayerScale's, in a module that it calls"
    return ""


def _checked_recipe(probe: Probe, x: Tensor, advice: Callable[[], str]) -> Recipe:
    expected = probe.own_forward(x)
    for recipe, chunked in _candidates(probe):
        if _gives(chunked, x, expected) and _gives(chunked, *_large_case(probe, x)):
            _check_gradients(probe, chunked, x)
            _check_precision(probe, x)
            return recipe
    raise CannotChunkError(
        "is a variant or subclass whose forward does more than the usual block's, which is to add "
        "window attention to its input and then an MLP, with norms and stochastic depth" + advice()
    )


def _candidates(probe: Probe) -> Iterator[tuple[Recipe, Callable[[Tensor], Tensor]]]:
    calls = tuple(probe.calls)
    if calls.count(probe.attention) != 1:
        return
    at, tried = calls.index(probe.attention), set()
    splits, scores = range(at + 1, len(calls)), probe.masked_scores
    for short_dim, pads_first, mask_source, split, score in itertools.product(
        ShortDim, (True, False), probe.masks, splits, scores
    ):
        chains = (calls[:at], probe.attention, calls[at + 1 : split], calls[split:])
        layers = Layers(*chains, probe.attention_arguments, probe.attention_outputs, probe.outputs)
        recipe = Recipe(layers, short_dim, pads_first, mask_source, score, probe.shares_mask)
        axes = axes_of(recipe, probe.call.sizes, probe.windows, probe.shifts)
        mask, key = probe.masks[mask_source], (tuple(axes), mask_source, split, score)
        if key not in tried and (mask is None or fits(mask, axes, BATCH)):
            tried.add(key)
            yield recipe, _chunked(probe, recipe, mask_source, Tiling(BATCH, axes, 1 << 30))


def _chunked(
    probe: Probe, recipe: Recipe, mask_source: MaskSource, tiling: Tiling
) -> Callable[[Tensor], Tensor]:
    run = Run(recipe, probe.masks[mask_source], {})
    return lambda x: buffer.map_for_autograd(x, tiling, lambda *args: run(probe.parts, *args))


def _gives(chunked: Callable[[Tensor], Tensor], x: Tensor, expected: Tensor) -> bool:
    try:
        return _close(chunked(x), expected)
    # The candidate has a window size that this attention does not take.
    except (RuntimeError, IndexError):
        return False


def _large_case(probe: Probe, x: Tensor) -> tuple[Tensor, Tensor]:
    return x * _LARGE, probe.own_forward(x * _LARGE)


def _check_gradients(probe: Probe, chunked: Callable[[Tensor], Tensor], x: Tensor) -> None:
    weights, results = probe.random(*x.shape), []
    for function in (probe.own_forward, chunked):
        leaves = [x.clone().requires_grad_(), *probe.leaves]
        for leaf in leaves:
            leaf.grad = None
        with torch.enable_grad():
            output = function(leaves[0].clone())
            if output.requires_grad:
                # A reentrant checkpoint allows `backward`, but not `autograd.grad`.
                output.backward(weights)
        results.append([output.detach(), *(leaf.grad for leaf in leaves)])
    if not all(map(_close, *results)):
        raise CannotChunkError(
            "has a forward that stops or changes gradients, as no_grad() or detach() do. Put that "
            "inside the layer that it concerns"
        )


def _check_precision(probe: Probe, x: Tensor) -> None:
    steps = []
    for dtype, autocast in ((torch.float32, None), (torch.bfloat16,) * 2, (torch.float16,) * 2):
        steps.append(probe.steps_in_precision(x.to(dtype), autocast))
        if steps[-1] is None or steps[-1] != steps[0]:
            raise CannotChunkError(
                "has a forward that sets the precision of its layers, as autocast() or a cast do. "
                "Put that inside the layer that it concerns"
            )


def _close(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.shape == b.shape and bool(((a - b).abs() <= 1e-9 * (1 + b.abs().max())).all())
