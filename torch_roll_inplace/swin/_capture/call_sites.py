"""Describes one call of a block in a compiled graph, which the graph names by a key.

`dynamo.py` makes a `CallSite` while it traces, and the operators in `operators.py` look it up when
they run.

Blocks that are alike share a graph if each is compiled alone, and then share its call sites.
"""

import hashlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._inductor.cache_key import source_digest
from ..._torch_private.swin import BUFFERS, MODULE_INTERNALS, PARAMETERS
from .._base.guards import Guards, is_constant
from .._base.reasons import CannotChunkError
from .._base.recipe import Slot
from .._base.snapshot import snapshot
from .._base.state import OUR_ATTRIBUTES, owner_of
from .._decide.plan import check_surroundings
from .._recognize import calls, structure, verdicts
from .._recognize.isolation import isolated
from .._run.block import Run, axes_of
from .._run.conditions import Conditions
from .._run.geometry import Tiling
from .._run.job import is_ordinary, leaves_of

REMEDY = ". chunk_when_captured=True keeps the saving there, by breaking the graph"

# For each module, this has its path, its settings and the names of its tensors.
Modules = tuple[tuple[str, tuple[tuple[str, Any], ...], tuple[str, ...]], ...]

BY_KEY: dict[str, "CallSite"] = {}


class CallSite:
    def __init__(
        self,
        block: Any,
        form: Sequence[tuple[int | str, str, Any]],
        layout: Sequence[tuple[str, int | None]],
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        """Check the block. `layout` says which argument or attribute gets how many sizes."""
        stand_ins = {"tensor": torch.empty(0), "other": object()}
        given = ((key, stand_ins.get(kind, value)) for key, kind, value in form)
        self.arguments, _ = calls.sort_arguments(block._stock_class.forward, given)
        self.conditions, self._layout, guards = Conditions(device), layout, Guards(block)
        check_surroundings(guards, torch.is_grad_enabled())
        examples = calls.example_calls(block, self.arguments)
        call, self._recipe = verdicts.first_recipe(guards, examples, block._verdicts)
        self.drops, self._modules = self._recipe.layers.drops(guards.modules), _described(guards)
        trains = torch.is_grad_enabled()
        self.dtype = isolated(lambda: self._try_out(block, call, dtype, device, trains), device)

        # The key is the same in each run of a program, so that compile caches are of use.
        facts = (source_digest(), self._modules, self._recipe, form, layout, self.dtype)
        digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
        keys = (f"{digest}-{number}" for number in itertools.count())
        self.key = next(key for key in keys if BY_KEY.setdefault(key, self) is self)

    def description(self) -> tuple[Any, ...]:
        recipe = self._recipe
        return self.key, self._modules, self.drops, recipe.has_dropout, recipe.layers.outputs

    def refresh(self, tag: Tensor) -> None:
        """Copy the block anew for this pass, since Dynamo cannot guard all that a layer holds."""
        owner = owner_of(tag)
        if (block := owner.block()) is not None:
            owner.snapshots[self.key] = self._with(block, itertools.repeat(None))

    def call(
        self, tag: Tensor, tensors: Sequence[Tensor], sizes: Sequence[int]
    ) -> tuple[Any, dict[Slot, Any]]:
        """Return a copy of the block that holds these tensors, and the sizes that are arguments."""
        block = self._with(owner_of(tag).snapshots[self.key], iter(tensors))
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
            # The settings stay as they were traced, even if a checkpoint runs forward again after
            # eval().
            attributes.update((n, v) for n, v in settings if n in attributes and is_constant(v))
            for name in names:
                holders = (attributes[PARAMETERS], attributes[BUFFERS], attributes)
                next(holder for holder in holders if name in holder)[name] = next(tensors)
        return copy

    def _try_out(
        self, block: Any, call: calls.Call, dtype: torch.dtype, device: torch.device, trains: bool
    ) -> torch.dtype:
        """Return the output's dtype, having checked that the operator will get every gradient."""
        modules = dict(block.named_modules(remove_duplicate=False))
        held = [getattr(modules[path], name) for path, _, names in self._modules for name in names]
        leaves = [
            (t.clone() if t.is_inference() else t).detach().requires_grad_(t.requires_grad)
            for t in held
        ]
        parts = self._recipe.layers.found_in(Guards(self._with(block, iter(leaves))).modules)
        geometry = structure.window_and_shift(block, len(call.sizes))
        tiling = Tiling(1, axes_of(self._recipe, call.sizes, *geometry), 1 << 30)
        tokens = torch.zeros(1, *call.sizes, call.channels, dtype=dtype, device=device)
        run = Run(self._recipe, None, {}, seed=0)
        with torch.enable_grad(), self.conditions.restored():
            result = run(parts, tokens, next(tiling.chunks()))
        reached = leaves_of(result)
        used = {id(t) for t, leaf in zip(held, leaves, strict=True) if id(leaf) in reached}
        trained = {id(t) for t in held if t.requires_grad}
        if trains and (reached - set(map(id, leaves)) or used != trained):
            raise CannotChunkError(
                "is compiled, and trains a tensor that it does not hold or holds one that it does "
                f"not train{REMEDY}"
            )
        return result.dtype


def _described(guards: Guards) -> Modules:
    """Return what Dynamo is to guard. A quantized weight is no input of the operator."""
    described = []
    for path, module in guards.modules.items():
        attributes = vars(module)
        ignored = MODULE_INTERNALS | OUR_ATTRIBUTES
        ignored |= set() if path else set(calls.SIZE_ATTRIBUTES.values())
        settings, names = [], []
        for name, value in (attributes | attributes[PARAMETERS] | attributes[BUFFERS]).items():
            is_list = type(value) in (list, tuple) and all(map(is_constant, value))
            if isinstance(value, Tensor):
                names += [name] if is_ordinary(value) else []
            elif name not in ignored and (is_list or is_constant(value)):
                settings.append((name, tuple(value) if is_list else value))
        described.append((path, tuple(settings), tuple(names)))
    return tuple(described)
