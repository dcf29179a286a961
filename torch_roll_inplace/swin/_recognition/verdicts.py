"""Decides whether a block, as it is now, gives the same in chunks."""

import contextlib
import math
from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _torch_private
from .._cache import Cache
from .._chunking import torchvision_attention
from .._chunking.run import axes_of
from .._recipe import CannotChunkError, PassingError, Recipe
from .._survey import Survey, code_of
from . import calls, layers, structure, wiring
from .calls import Call
from .isolation import isolated
from .probe import BATCH

_CPU = torch.device("cpu")


def first_recipe(
    survey: Survey, stock_class: Any, readings: Iterable[Call], known: Cache
) -> tuple[Call, Recipe]:
    """Return the first of some readings of a call for which the block has a recipe.

    `known` holds the verdicts on the model's blocks, under all that each depends on.
    """
    reasons = []
    for call in readings:
        try:
            return call, _checked_recipe(survey, stock_class, call, known)
        except PassingError:
            raise
        except CannotChunkError as reason:
            # Keeping the error would make a cycle that holds every caller's tensors.
            reasons.append((type(reason), str(reason)))
    # A forward that fails has probably been given the wrong kind of input, which says least.
    kind, text = min(reasons, key=lambda reason: "forward that fails" in reason[1])
    raise kind(text)


def _checked_recipe(survey: Survey, stock_class: Any, call: Call, known: Cache) -> Recipe:
    block, weight = survey.block, survey.weight
    structure.check_attention_is_unpatched(block)
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    if len(windows) != len(call.sizes):
        raise CannotChunkError("is given an input with other dims than its window has")
    recipe = _recipe_of_wiring(survey, stock_class, call, known)
    is_exported = _torch_private.is_fake(weight) and _torch_private.is_exporting()
    if not is_exported and (type(weight.data) is not Tensor or weight.is_meta):
        # Sharded or absent weights cannot run. The block is checked again when it is called.
        return replace(recipe, has_dropout=survey.is_training)

    tokens = math.prod(axis.window for axis in axes_of(recipe, call.sizes, windows, shifts))
    parts = recipe.layers.found_in(block)
    form = (len(windows), tokens, call.channels, weight.dtype, weight.device)
    has_dropout = known.recall(
        (recipe.layers, *list(survey.states.items())[1:], form),
        lambda: isolated(lambda: layers.check(recipe.layers, parts, *form), weight.device),
    )
    if recipe.layers.attention_arguments is None:
        has_dropout |= torchvision_attention.has_dropout(parts[recipe.layers.attention])
    return replace(recipe, has_dropout=has_dropout)


def _recipe_of_wiring(survey: Survey, stock_class: Any, call: Call, known: Cache) -> Recipe:
    block = survey.block
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    stored = getattr(block, "attn_mask", None)
    mask_shape = (calls.count_windows(call.sizes, windows), *[math.prod(windows)] * 2)
    is_example = call.at_own_resolution and call.sizes == tuple(2 * window for window in windows)
    stored_fits = isinstance(stored, Tensor) and (is_example or stored.shape == mask_shape)
    state = (_wiring_state(survey, stock_class, call), *windows, *shifts, stored_fits)

    def find(call: Call) -> Recipe:
        small = calls.smallest_like(call, windows, BATCH)
        return known.recall(
            (state, replace(small, channels=0)),
            lambda: isolated(
                lambda: wiring.find_recipe(block, stock_class, small, stored_fits), _CPU
            ),
        )

    # A model that takes a second size will take more, and should not stop to check at each.
    stage = (state, call.channels, call.at_own_resolution)
    if (
        len(windows) == 2
        and not is_example
        and call.sizes != known.recall(stage, lambda: call.sizes)
    ):
        for other in calls.other_sizes(call, windows):
            with contextlib.suppress(CannotChunkError):
                find(other)
    return find(call)


def _wiring_state(survey: Survey, stock_class: Any, call: Call) -> Hashable:
    """The layers' own settings take no part, so a model's blocks share most of these verdicts."""
    # The probe sets the sizes itself.
    ignored = tuple(calls.SIZE_ATTRIBUTES.values())
    ignored += ("input_resolution",) if call.at_own_resolution else ()
    attention = structure.attention_of(survey.block)
    return (
        stock_class,
        code_of(stock_class),
        *(setting for setting in survey.states[""].settings if setting[0] not in ignored),
        *(
            (path, survey.states[path] if is_wiring else type(part))
            for path, part, is_wiring in structure.layers_and_wiring(survey.block)
        ),
        code_of(type(attention)),
        attention.training,
    )
