"""Decides whether a block, as it is now, gives the same in chunks, and caches that verdict.

`convert_`, `plan.py` and `call_sites.py` ask here. This runs the checks of `wiring.py`, `layers.py`
and `branches.py`.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import torch
from torch import Tensor, nn

from ... import _arguments, _context
from ..._torch_private import swin as private
from .._base.guards import Guards
from .._base.reasons import CannotChunkError, NotCheckedError, TransientError, layer_name
from .._base.recipe import Recipe, drops_whole_samples
from .._base.state import Cache
from .._run import torchvision_attention
from .._run.block import axes_of
from . import branches, calls, layers, structure, wiring
from .calls import Call
from .isolation import isolated
from .probe import BATCH

_CPU = torch.device("cpu")


def require_checkable(guards: Guards) -> None:
    if guards.obstacle is not None:
        path, what = guards.obstacle
        subject = f"has a layer, {layer_name(path, guards.modules[path])}, that " if path else ""
        raise NotCheckedError(subject + what)


def require_whole_weights(guards: Guards) -> None:
    if not all(map(has_values, guards.tensors)):
        raise NotCheckedError("has weights that are sharded or absent")


def require_same_ops(
    guards: Guards, recipe: Recipe, call: Call, batch: int, device: torch.device, known: Cache
) -> None:
    """Raise if the block does anything in this call that it did not do when it was checked."""

    def ops_by(lister: Callable[..., list[Hashable]], *form: Hashable) -> list[Hashable]:
        run = functools.partial(lister, guards, recipe, *form)
        return known.recall((state, *form), lambda: isolated(run, _CPU))

    # Blocks that differ only in their rate of stochastic depth share this verdict.
    state = tuple(item for item in guards.key if not drops_whole_samples(guards.modules[item[0]]))
    windows, _ = structure.window_and_shift(guards.modules[""], len(call.sizes))
    small = calls.smallest_like(call, windows, BATCH)
    if ops_by(branches.list_ops, call, batch) != ops_by(branches.list_ops, small, BATCH):
        raise CannotChunkError("does something else at this batch or size than on a small input")
    if device == _CPU:
        return
    # The layers themselves run on the real device, so only the code between them is compared.
    on_device = ops_by(branches.list_ops_between_layers, call, batch, device)
    on_the_cpu = ops_by(branches.list_ops_between_layers, small, BATCH, _CPU)
    if on_device != on_the_cpu:
        raise CannotChunkError(
            f"has a forward that does something else on {device} than on the CPU"
        )


def first_recipe(guards: Guards, readings: Iterable[Call], known: Cache) -> tuple[Call, Recipe]:
    """Return the first of some readings of a call for which the block has a recipe.

    `known` holds the verdicts on the model's blocks, under all that each depends on.
    """
    require_checkable(guards)
    require_whole_weights(guards)
    reasons = []
    for call in readings:
        try:
            return call, _checked_recipe(guards, call, known)
        except NotCheckedError:
            raise
        except CannotChunkError as reason:
            reasons.append(reason.without_frames())
    # A temporary reason wins, so that the refusal is not cached. A `forward` that fails has
    # probably been given the wrong kind of input, so that reason loses.
    ranks = {TransientError: -1, wiring.FailsError: 1}
    raise min(reasons, key=lambda reason: ranks.get(type(reason), 0)).without_frames()


def _checked_recipe(guards: Guards, call: Call, known: Cache) -> Recipe:
    block = guards.modules[""]
    structure.check_attention_is_unpatched(block)
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    if len(windows) != len(call.sizes):
        raise CannotChunkError("is given an input with other dims than its window has")
    recipe = _recipe_of_wiring(guards, call, known)

    # A replica of DataParallel has plain tensors in place of its parameters.
    floats = [tensor for tensor in guards.tensors if tensor.is_floating_point()]
    floats.sort(key=lambda t: (not isinstance(t, nn.Parameter), not t.requires_grad, t.dim() > 2))
    dtypes = tuple(dict.fromkeys(tensor.dtype for tensor in floats)) or (torch.float32,)
    device = floats[0].device if floats else _CPU
    tokens = math.prod(axis.window for axis in axes_of(recipe, call.sizes, windows, shifts))
    parts = recipe.layers.found_in(guards.modules)
    form = (len(windows), tokens, call.channels, dtypes, device)
    has_dropout, can_share = known.recall(
        (recipe.layers, type(recipe.masked_score), guards.key[1:], form),
        lambda: isolated(lambda: layers.check(recipe, parts, *form), device),
    )
    if recipe.layers.attention_arguments is None:
        has_dropout |= torchvision_attention.has_dropout(parts[recipe.layers.attention])
    return replace(recipe, has_dropout=has_dropout, shares_mask=recipe.shares_mask and can_share)


def has_values(weight: Tensor) -> bool:
    if _context.is_fake(weight):
        return _context.is_exporting()  # The checks make up values for an export's weights.
    if weight.is_meta or private.is_shard(weight):
        return False
    # FSDP and offloading free the storage of a weight and leave its shape.
    is_dense = type(weight) in (Tensor, nn.Parameter) and weight.layout == torch.strided
    return not is_dense or _arguments.has_storage(torch.func.debug_unwrap(weight))


def _recipe_of_wiring(guards: Guards, call: Call, known: Cache) -> Recipe:
    block = guards.modules[""]
    windows, shifts = structure.window_and_shift(block, len(call.sizes))
    stored = getattr(block, "attn_mask", None)
    mask_shape = (calls.count_windows(call.sizes, windows), *[math.prod(windows)] * 2)
    is_example = call.at_own_resolution and call.sizes == tuple(2 * window for window in windows)
    stored_fits = isinstance(stored, Tensor) and (is_example or stored.shape == mask_shape)
    of_mask = (stored is None, stored_fits, getattr(stored, "dtype", None) == torch.bool)
    wiring_paths = ["", *(path for path, _, is_own in structure.layers_and_wiring(block) if is_own)]
    if guards.reads_outside_tensor.intersection(wiring_paths):
        raise CannotChunkError(
            "has a forward that reads a tensor from a global or a closure. Move that into a layer"
        )
    state = (_wiring_state(guards, call), *windows, *shifts, *of_mask)
    small = calls.smallest_like(call, windows, BATCH)
    find = functools.partial(wiring.find_recipe, guards, small, stored_fits)
    return known.recall((state, replace(small, channels=0)), lambda: isolated(find, _CPU))


def _wiring_state(guards: Guards, call: Call) -> Hashable:
    """Return the cache key of the wiring. It omits the layers' settings, so blocks share it."""
    block, (code, settings) = guards.modules[""], guards.states[""]
    # The probe sets these attributes itself.
    ignored = (*calls.SIZE_ATTRIBUTES.values(), "attn_mask")
    ignored += ("input_resolution",) if call.at_own_resolution else ()
    states: list[Hashable] = [code, *(item for item in settings if item[0] not in ignored)]
    for path, part, is_wiring in structure.layers_and_wiring(block):
        code, settings = guards.states[path]
        names = tuple(name for name, _ in settings)
        states.append((path, code, settings if is_wiring else (names, part.training)))
    return tuple(states)
