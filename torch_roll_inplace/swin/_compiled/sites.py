"""A site is one call of a block in a compiled graph. The graph names it by a key.

Blocks that are alike share a graph if each is compiled alone, and then share its sites.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._export.inductor import source_digest
from ..._torch_private import BUFFERS, PARAMETERS
from .._chunking.conditions import Conditions
from .._chunking.geometry import Tiling
from .._chunking.job import leaves_of
from .._chunking.run import Run, axes_of
from .._plan import check_surroundings
from .._recipe import CannotChunkError, Slot
from .._recognition import calls, structure, verdicts
from .._recognition.isolation import isolated
from .._snapshot import snapshot
from .._survey import Survey, is_constant
from .._tags import block_of, number_of

# The path of each module, its settings, and the names of its tensors.
Modules = tuple[tuple[str, tuple[tuple[str, Any], ...], tuple[str, ...]], ...]

BY_KEY: dict[str, "Site"] = {}


class Site:
    def __init__(
        self,
        block: Any,
        form: Sequence[tuple[int | str, str, Any]],
        layout: Sequence[tuple[str, int | None]],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        """`layout` says which slot or attribute each size goes to, and how many go together."""
        stand_ins = {"tensor": torch.empty(0), "other": object()}
        given = ((key, stand_ins.get(kind, value)) for key, kind, value in form)
        self.arguments, _ = calls.sort_arguments(block._stock_class.forward, given)
        self.conditions, self._layout, survey = Conditions(device), layout, Survey(block)
        check_surroundings(survey, torch.is_grad_enabled())
        if type(survey.weight.data) is not Tensor or survey.weight.is_meta:
            raise CannotChunkError("is compiled with weights that are not plain tensors")
        examples = calls.example_calls(block, self.arguments)
        call, self._recipe = verdicts.first_recipe(
            survey, block._stock_class, examples, block._verdicts
        )
        self.drops = self._recipe.layers.stochastic_depth(self._recipe.layers.found_in(block))
        self._modules = _described(survey)
        self.dtype = isolated(lambda: self._try_out(block, call, dtype, device), device)
        self._latest: dict[int, Any] = {}  # each block that has run here, without its tensors

        # The same in each run of a program, so that compile caches are of use.
        facts = (source_digest(), self._modules, self._recipe, form, layout, self.dtype)
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
        keys = (f"{digest}-{number}" for number in itertools.count())
        self.key = next(key for key in keys if BY_KEY.setdefault(key, self) is self)

    def description(self) -> tuple[Any, ...]:
        recipe = self._recipe
        return self.key, self._modules, tuple(self.drops), recipe.has_dropout, recipe.layers.outputs

    def refresh(self, tag: Tensor) -> None:
        """Dynamo cannot guard all that a layer holds, so each forward pass takes it afresh."""
        if (block := block_of(tag)) is not None:
            self._latest[number_of(tag)] = self._with(block, itertools.repeat(None))

    def call(
        self, tag: Tensor, tensors: Sequence[Tensor], sizes: Sequence[int]
    ) -> tuple[Any, dict[Slot, Any]]:
        """Return a copy of the block that holds these tensors, and the sizes that are arguments."""
        block = self._with(self._latest[number_of(tag)], iter(tensors))
        values, numbers = {}, iter(sizes)
        for name, count in self._layout:
            value = next(numbers) if count is None else tuple(itertools.islice(numbers, count))
            if name in Slot.__members__:
                values[Slot[name]] = value
            else:
                vars(block)[name] = value
        return block, values

    def _with(self, block: nn.Module, tensors: Iterator[Tensor | None]) -> Any:
        copy = snapshot(block)
        modules = dict(copy.named_modules(remove_duplicate=False))
        for path, settings, names in self._modules:
            attributes: Any = vars(modules[path])
            # As they were traced, even if a checkpoint runs forward again after eval().
            attributes.update(setting for setting in settings if type(setting[1]) is not tuple)
            for name in names:
                holders = (attributes[PARAMETERS], attributes[BUFFERS], attributes)
                next(holder for holder in holders if name in holder)[name] = next(tensors)
        return copy

    def _try_out(
        self, block: Any, call: calls.Call, dtype: torch.dtype, device: torch.device
    ) -> torch.dtype:
        """Return the output's dtype, having checked that the operator will get every gradient."""
        modules = dict(block.named_modules(remove_duplicate=False))
        held = [getattr(modules[path], name) for path, _, names in self._modules for name in names]
        leaves = [
            (t.clone() if t.is_inference() else t).detach().requires_grad_(t.requires_grad)
            for t in held
        ]
        parts = self._recipe.layers.found_in(self._with(block, iter(leaves)))
        geometry = structure.window_and_shift(block, len(call.sizes))
        tiling = Tiling(1, axes_of(self._recipe, call.sizes, *geometry), 1 << 30)
        tokens = torch.zeros(1, *call.sizes, call.channels, dtype=dtype, device=device)
        run = Run(self._recipe, None, dict.fromkeys(dict(self.drops)), seed=0)
        with torch.enable_grad(), self.conditions.restored():
            result = run(parts, tokens, next(tiling.chunks()))
        reached = leaves_of(result)
        used = {id(t) for t, leaf in zip(held, leaves, strict=True) if id(leaf) in reached}
        if reached - set(map(id, leaves)) or used != {id(t) for t in held if t.requires_grad}:
            raise CannotChunkError(
                "is compiled, and trains a tensor that it does not hold or holds one that it does "
                "not train"
            )
        return result.dtype


def _described(survey: Survey) -> Modules:
    described = []
    for path, module in survey.block.named_modules(remove_duplicate=False):
        attributes = vars(module)
        ignored = ("config", *(() if path else calls.SIZE_ATTRIBUTES.values()))
        settings = tuple(
            (name, value)
            for name, value in survey.states[path].settings
            if name not in ignored and (is_constant(value) or type(value) is tuple)
        )
        held = {**attributes, **attributes[PARAMETERS], **attributes[BUFFERS]}
        names = tuple(name for name, value in held.items() if isinstance(value, Tensor))
        described.append((path, settings, names))
    return tuple(described)
