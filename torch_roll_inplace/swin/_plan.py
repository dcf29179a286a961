"""Decides how one call of a converted block goes. Nothing here runs it.

What is true of the block is checked once, and its plan is kept until the block changes. What is
true only of the call's surroundings is asked each time, and never remembered.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from .. import _torch_private
from . import _history
from ._chunking.conditions import is_capturing
from ._chunking.geometry import Tiling, fits, smallest_chunk, tile
from ._chunking.run import axes_of
from ._recipe import CannotChunkError, MaskSource, PassingError, Recipe, Slot
from ._recognition import calls, structure, verdicts
from ._survey import Survey


@dataclass(frozen=True, eq=False)
class Plan:
    call: calls.Call
    recipe: Recipe
    tiling: Tiling

    def mask(self, block: nn.Module, values: dict[Slot, Any]) -> Tensor | None:
        return _mask(self.recipe, block, values)


class Request:
    """A call of a block, and the block as it is at that moment."""

    def __init__(self, block: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self.block, given = block, calls.keyed(args, kwargs)
        arguments, self.values = calls.sort_arguments(block._stock_class.forward, given)
        self._readings = calls.readings_of(block, arguments, self.values)
        self.x: Tensor = self.values[Slot.TOKENS]
        self.survey = Survey(block)
        self.needs_gradients = torch.is_grad_enabled() and any(
            tensor.requires_grad for tensor in (self.x, *self.survey.tensors)
        )
        self._key = (self._readings, _shape_of(self.x), self.survey.key())

    def decide(self) -> Plan | None:
        """Return the plan, or None if chunks would save nothing. Raise if they are not possible."""
        history, shape, situation = self.block._history, _shape_of(self.x), hash(self._key)
        node = _torch_private.number_of_running_node()
        if node is not None:
            if not history.entries:  # its forward came before it was converted
                return None
            past = _history.repeated(history, shape, situation, node)
            if past and (past.way is None or past.way.call in self._readings):
                return past.way  # type: ignore[no-any-return]
        plan = None
        try:
            plan = self.plan_here()
        finally:
            if node is None and not torch.is_inference_mode_enabled():
                _history.note(history, shape, situation, plan)
        return plan

    def plan_here(self, is_captured: bool = False) -> Plan | None:
        trains = not is_captured and (self.needs_gradients or self.survey.is_training)
        if trains and not self.block._recompute:
            return None
        _check_input(self.x)
        check_surroundings(self.survey, trains)
        plan = self.plan(trains)
        if plan.tiling.count == 1 and not trains and self.block._chunk_size is None:
            return None
        if plan.recipe.has_dropout and is_capturing(self.x.device):
            raise PassingError("has dropout, whose seed a captured stream would never renew")
        return plan

    def plan(self, trains: bool) -> Plan:
        """Return the block's own plan, whatever the surroundings."""
        key = (self._key, trains, self.block._chunk_size)
        plan: Plan = self.block._plans.recall(key, lambda: self._new_plan(trains))
        mask = plan.mask(self.block, self.values)
        if mask is not None and mask.requires_grad:
            raise PassingError("is given a mask that is learnt")
        return plan

    def _new_plan(self, trains: bool) -> Plan:
        block, x = self.block, self.x
        call, recipe = verdicts.first_recipe(
            self.survey, block._stock_class, self._readings, block._verdicts
        )
        axes = axes_of(recipe, call.sizes, *structure.window_and_shift(block, len(call.sizes)))
        mask = _mask(recipe, block, self.values)
        if mask is not None and not fits(mask, axes, len(x)):
            raise CannotChunkError("is given a mask that is not one for each window")
        shape = (len(x), *call.sizes, call.channels)
        return Plan(call, recipe, tile(shape, x.device, axes, block._chunk_size, trains))


def is_small_inference(block: Any, x: Any) -> bool:
    """Whether a call can save nothing, as is known without a look at the block's layers."""
    if block.training or torch.is_grad_enabled() or block._chunk_size is not None:
        return False
    if type(x) is not Tensor or x.dim() < 3 or x.numel() > smallest_chunk(x.device) * x.shape[-1]:
        return False
    if _torch_private.backward_id() is not None:
        return False
    if not torch.is_inference_mode_enabled():
        _history.note(block._history, _shape_of(x), None, None)
    return True


def check_surroundings(survey: Survey, trains: bool) -> None:
    if _torch_private.functorch_is_active():
        raise PassingError("is called under a torch.func transform. Use torch.autograd instead")
    if trains and _torch_private.forward_ad_may_be_active():
        raise PassingError("trains under forward-mode AD. Leave the dual level to save memory")
    if survey.hooked or _torch_private.may_have_global_hooks():
        raise PassingError(
            f"has a hook that would see only chunks (on {survey.hooked or 'every module'}). "
            "It saves memory again once that is removed"
        )


def is_plain(x: Tensor) -> bool:
    if type(x) in (Tensor, nn.Parameter):
        return True
    return _torch_private.is_fake(x) and _torch_private.is_exporting()


def _check_input(x: Tensor) -> None:
    if x.is_meta:
        raise PassingError("is given a tensor without data")
    if is_plain(x):
        return
    author = next(cls for cls in type(x).__mro__ if "__torch_function__" in vars(cls))
    only_carries_metadata = author is Tensor or author.__module__ == "monai.data.meta_tensor"
    if _torch_private.intercepts(x) or not only_carries_metadata:
        raise PassingError(
            f"is given a {type(x).__name__}, which may change what ops do. Pass a plain tensor"
        )


def _mask(recipe: Recipe, block: Any, values: dict[Slot, Any]) -> Tensor | None:
    if recipe.mask_source is MaskSource.BUFFER:
        return block.attn_mask  # type: ignore[no-any-return]
    return values[Slot.MASK] if recipe.mask_source is MaskSource.ARGUMENT else None


def _shape_of(x: Tensor) -> Hashable:
    return x.shape, x.device
