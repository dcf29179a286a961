"""Decides how one call of a converted block goes, for `history.py` and the compiled operators.

What is true of the block is checked once, and its plan is kept under its guards. What is true only
of the call's surroundings is asked each time.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ... import _context
from ..._torch_private import dispatch
from .._base.checkpoints import may_be_in_checkpoint
from .._base.guards import Guards, hooks_of
from .._base.reasons import CannotChunkError, NotWantedError, TransientError, layer_name
from .._base.recipe import MaskSource, Recipe, Slot
from .._recognize import calls, structure, verdicts
from .._run.block import axes_of
from .._run.conditions import is_capturing
from .._run.geometry import Axis, Tiling, example_shape, fits, smallest_chunk, tile

TOO_SMALL = "is given too few tokens for chunks to save anything in inference"


class Options(NamedTuple):
    chunk_size: int | None
    recompute: bool


@dataclass(frozen=True)
class Plan:
    call: calls.Call
    recipe: Recipe
    axes: tuple[Axis, ...]
    tiling: Tiling = field(compare=False)


class Choice(NamedTuple):
    options: Options
    outcome: Plan | CannotChunkError

    @property
    def is_fallback(self) -> bool:
        return not isinstance(self.outcome, (Plan, NotWantedError))


class Request:
    """A call of a block, and the block as it is at that moment."""

    def __init__(
        self,
        block: Any,
        args: Sequence[Any],
        kwargs: Any,
        captured: bool = False,
        traced: bool = False,
    ) -> None:
        self.block, given = block, calls.keyed(args, kwargs)
        arguments, self.values = calls.sort_arguments(block._stock_class.forward, given)
        self._readings = calls.readings_of(block, arguments, self.values)
        self.x: Tensor = self.values[Slot.TOKENS]
        (self._batch, *_), self._any_batch = example_shape(self.x)
        self._any_batch |= traced
        self.options = Options(block._chunk_size, block._recompute)
        self.guards = Guards(block)
        self.is_training = any(module.training for module in self.guards.modules.values())
        self.needs_gradients = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (self.x, *self.guards.tensors)
        )
        self.trains = not captured and (self.needs_gradients or self.is_training)

    def choose(self, options: Options) -> Choice:
        try:
            return Choice(options, self._plan_in_surroundings(options))
        except CannotChunkError as reason:
            return Choice(options, reason.without_frames())

    def earlier_choice(self, fallback: Choice) -> Choice | None:
        """Return how this call went before a hook or a patch came, or None if that is unclear."""
        call = self._call_key(fallback.options.chunk_size)
        entries = list(self.block._plans.entries.items())
        plans = {
            key[1]: outcome
            for key, outcome in entries
            if key[0] == call and isinstance(outcome, Plan)
        }
        found = {plans[self.guards.key]} if self.guards.key in plans else set(plans.values())
        return (
            None
            if len(found) > 1
            else Choice(fallback.options, next(iter(found), fallback.outcome))
        )

    def plan(self, chunk_size: int | None) -> Plan:
        """Return the block's own plan, whatever the surroundings."""
        verdicts.require_checkable(self.guards)
        key = (self._call_key(chunk_size), self.guards.key)
        plan: Plan = self.block._plans.recall(key, lambda: self._new_plan(chunk_size))
        if (mask := self.mask(plan.recipe)) is not None and mask.requires_grad:
            raise TransientError("is given a mask that is learnt")
        return plan

    def mask(self, recipe: Recipe) -> Tensor | None:
        if recipe.mask_source is MaskSource.BUFFER:
            return self.block.attn_mask  # type: ignore[no-any-return]
        return self.values[Slot.MASK] if recipe.mask_source is MaskSource.ARGUMENT else None

    def _call_key(self, chunk_size: int | None) -> Hashable:
        batch = (self._batch, self._any_batch)
        return self._readings, batch, self.x.device, self.is_training, self.trains, chunk_size

    def _plan_in_surroundings(self, options: Options) -> Plan:
        if self.trains and not options.recompute:
            raise NotWantedError("trains, and was converted with recompute=False")
        _check_input(self.x)
        check_surroundings(self.guards, self.trains)
        plan = self.plan(options.chunk_size)
        # With dropout, the choice must not depend on grad mode, which a reentrant checkpoint
        # changes. It must also agree with `is_small_inference`, which reads only the block's mode.
        has_dropout = plan.recipe.has_dropout
        if has_dropout and not options.recompute:
            raise NotWantedError("has dropout, and was converted with recompute=False")
        is_small = plan.tiling.count == 1 or (not self._any_batch and _is_small(self.x))
        is_inference = not (self.block.training if has_dropout else self.trains)
        if is_small and is_inference and options.chunk_size is None:
            raise NotWantedError(TOO_SMALL)
        if has_dropout and is_capturing(self.x.device):
            raise TransientError("has dropout, whose seed a captured stream would never renew")
        return plan

    def _new_plan(self, chunk_size: int | None) -> Plan:
        block, x = self.block, self.x
        call, recipe = verdicts.first_recipe(self.guards, self._readings, block._verdicts)
        axes = axes_of(recipe, call.sizes, *structure.window_and_shift(block, len(call.sizes)))
        if (mask := self.mask(recipe)) is not None and not fits(mask, axes, self._batch):
            raise CannotChunkError("is given a mask that is not one for each window")
        verdicts.require_same_ops(self.guards, recipe, call, self._batch, x.device, block._verdicts)
        shape = (self._batch, *call.sizes, call.channels)
        trains = self.trains or recipe.has_dropout
        tiling = tile(shape, x.device, axes, chunk_size, trains, self._any_batch)
        return Plan(call, recipe, tuple(axes), tiling)


def is_small_inference(block: Any, x: Any) -> bool:
    """Whether a call can save nothing, as is known without the cost of its guards."""
    if block.training or torch.is_grad_enabled() or block._chunk_size is not None:
        return False
    if type(x) is not Tensor or x.dim() < 3 or not _is_small(x):
        return False
    return torch.is_inference_mode_enabled() or not may_be_in_checkpoint()


def _is_small(x: Tensor) -> bool:
    return x.numel() <= smallest_chunk(x.device) * x.shape[-1]


def check_surroundings(guards: Guards, trains: bool) -> None:
    if dispatch.functorch_is_active():
        raise TransientError("is called under a torch.func transform. Use torch.autograd instead")
    if trains and dispatch.dual_level() >= 0:
        raise TransientError("trains under forward-mode AD. Leave the dual level to save memory")
    remedy = "It saves memory again once that is removed"
    if hooks_of(None):
        raise TransientError(f"has a hook that would see only chunks, on every module. {remedy}")
    for path, module in guards.modules.items():
        if path and (hooks := hooks_of(module)):
            # If the weights are sharded, the hook is not the user's to remove, so that reason comes
            # first.
            verdicts.require_whole_weights(guards)
            number, hook = next(iter(hooks.items()))
            what = f"{getattr(hook, '__name__', type(hook).__name__)} on {layer_name(path, module)}"
            text = f"has a hook that would see only chunks, {what}. {remedy}"
            raise TransientError(text, functools.partial(hooks.__contains__, number))


def is_plain(x: Tensor) -> bool:
    if type(x) in (Tensor, nn.Parameter):
        return True
    return _context.is_fake(x) and _context.is_exporting()


def _check_input(x: Tensor) -> None:
    if x.is_meta:
        raise TransientError("is given a tensor without data")
    if is_plain(x):
        return
    author = next(cls for cls in type(x).__mro__ if "__torch_function__" in vars(cls))
    only_carries_metadata = author is Tensor or author.__module__ == "monai.data.meta_tensor"
    if _context.intercepts(x) or not only_carries_metadata:
        raise TransientError(
            f"is given a {type(x).__name__}, which may change what ops do. Pass a plain tensor"
        )
