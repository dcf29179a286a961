"""A copy of a block with a stand-in for each layer, which records what its `forward` does.

`wiring.py` compares candidate recipes with it.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._base.guards import Guards, is_constant, value_as_setting
from .._base.reasons import CannotChunkError, ChangesItselfError
from .._base.recipe import Arguments, MaskSource, Slot, Unread
from .._base.snapshot import hide, snapshot, tensor_slots
from .._run import rng, torchvision_attention
from . import calls, structure
from .calls import Call
from .isolation import DEVICE_TYPES, forbid_global_rng

BATCH = 2
_CHECKPOINT_SWITCH = re.compile("checkpoint|with_cp")
_ATTENTION = "Give it its own attention module, and call that with (windows, mask)"
_MASK = (
    "gives its attention a mask that is not (windows, tokens, tokens) of floats or booleans. "
    "Reshape or cast it inside the attention"
)


class Probe:
    def __init__(
        self, guards: Guards, call: Call, channels: int, attention_outputs: int | None, fits: bool
    ) -> None:
        """Copy the block. `fits` says that its stored mask has the shape for the real sizes."""
        block = guards.modules[""]
        self.call, self.attention = call, structure.attention_path(block) or ""
        self.windows, self.shifts = structure.window_and_shift(block, len(call.sizes))
        self.parts: dict[str, Any] = {}  # These are the stand-ins by path, for a recipe to run.
        self.leaves: list[Tensor] = []  # These tensors stand in for parameters.
        self.masks: dict[MaskSource, Tensor | None] = {MaskSource.COMPUTED: None}
        # The attributes below record what the last run of `forward` showed.
        self.calls: list[str] = []
        self.widths: set[int] = set()  # These are the sizes of the last dim of the layers' inputs.
        self.attention_arguments: Arguments | None = None
        # These are the candidates for `Recipe.masked_score`.
        self.masked_scores: tuple[float | bool | None, ...] = (-100.0,)
        self.shares_mask = False
        self.outputs: int | None = None
        self._conditions: set[object] = set()

        self._generator = torch.Generator().manual_seed(0)
        self.attention_outputs = attention_outputs
        twin, wiring = snapshot(block), [""]
        self._twin, self._forward = twin, getattr(block, "_stock_class", type(block)).forward
        for path, part, is_wiring in list(structure.layers_and_wiring(twin)):
            if is_wiring:
                wiring.append(path)
            elif type(part) is not nn.Identity:
                self._replace(path, self._stand_in(block, path, channels))
        for module in map(twin.get_submodule, wiring):
            turn_off_checkpoints(module)
        # No guard watches the values of these tensors, so they get random ones, which must not
        # matter.
        for holder, key in tensor_slots(twin):
            tensor = holder[key]
            if value_as_setting(tensor) is None:
                holder[key] = self._leaf(*tensor.shape[: 1 if key == "attn_mask" else None])
        hide(twin, [(path, name) for path, name in guards.unwatched if path in wiring])
        vars(twin).update(self._geometry(block, fits))

    def random(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self._generator)

    def own_forward(self, x: Tensor, may_settle: bool = True) -> Tensor:
        given = x.clone()
        tokens = given.flatten(1, -2) if self.call.is_flat else given
        values = calls.size_arguments(self.call) | {Slot.TOKENS: tokens}
        values[Slot.MASK] = self.masks.get(MaskSource.ARGUMENT)
        before, self.calls = self._state(), []
        with forbid_global_rng("its forward"):
            result = self.call.arguments.call(functools.partial(self._forward, self._twin), values)
        changed = {name for _, name, _ in before ^ self._state()}
        if may_settle and changed and changed <= {"window_size", "shift_size"}:
            self.own_forward(x, may_settle=False)
            raise ChangesItselfError("fits its window to its input")
        if changed or not torch.equal(given, x):
            raise CannotChunkError("changes itself or its input when it runs")
        first, *rest = result if type(result) is tuple else (result,)
        if first.shape != tokens.shape or any(value is not None for value in rest):
            raise CannotChunkError("returns more than its tokens")
        self.outputs = len(result) if type(result) is tuple else None
        return first.reshape(x.shape)  # type: ignore[no-any-return]

    def _state(self) -> set[tuple[str, str, object]]:
        guards = Guards(self._twin)
        state = {(path, *item) for path, (_, items) in guards.states.items() for item in items}
        return state | {("", "", id(tensor)) for tensor in guards.tensors}

    def steps_in_precision(self, x: Tensor, autocast: torch.dtype | None) -> list[str] | None:
        """Return the ops of `forward`, or None unless its layers run as its caller asked."""
        dtypes = {kind: torch.get_autocast_dtype(kind) for kind in DEVICE_TYPES}
        for device_type in dtypes:  # Unlike `torch.autocast`, these setters need no such device.
            torch.set_autocast_enabled(device_type, autocast is not None)
            torch.set_autocast_dtype(device_type, autocast or torch.bfloat16)
        self._conditions = set()
        try:
            with _Steps() as steps:
                self._note_conditions(self.own_forward(x))
            self._note_conditions(x)
        finally:
            for device_type, dtype in dtypes.items():
                torch.set_autocast_enabled(device_type, False)
                torch.set_autocast_dtype(device_type, dtype)
        return steps.names if len(self._conditions) == 1 else None

    def _note_conditions(self, x: Tensor) -> None:
        autocast = (torch.is_autocast_enabled, torch.get_autocast_dtype)
        states = (ask(device_type) for ask in autocast for device_type in DEVICE_TYPES)
        self._conditions.add((x.dtype, *states))

    def _replace(self, path: str, function: Callable[..., Any]) -> None:
        def recorded(*args: Any, **kwargs: Any) -> Any:
            input = (*args, *kwargs.values())[0]
            self.calls.append(path)
            self.widths.add(input.shape[-1])
            self._note_conditions(input)
            return function(*args, **kwargs)

        layer, (parent, _, name) = self._twin.get_submodule(path), path.rpartition(".")
        self._twin.get_submodule(parent).add_module(name, _StandIn(recorded, layer))

    def _stand_in(self, block: nn.Module, path: str, channels: int) -> Callable[..., Any]:
        if path != self.attention:
            part: Any = functools.partial(_on_each_token, self._leaf(2))
        elif structure.attention_cuts_windows(block):
            with rng.drawing_from(lambda: self._generator):
                part = torchvision_attention.narrow_twin(structure.attention_of(block), channels)
            self.leaves += part.parameters()
        else:
            self.parts[path] = functools.partial(_attend, self._leaf())
            return self._recorded_attention
        self.parts[path] = part
        return lambda x: part(x.double()).to(x.dtype)

    def _recorded_attention(self, *args: Any, **kwargs: Any) -> Any:
        items, mask = [], None
        for position, (key, value) in enumerate(calls.keyed(args, kwargs)):
            if position == 0:
                windows, value = value, Slot.TOKENS
            elif isinstance(value, Unread):
                value = Slot.UNREAD
            elif position == 1 and (value is None or isinstance(value, Tensor)):
                mask, value = value, Slot.MASK
            elif not is_constant(value):
                raise CannotChunkError(f"passes more than windows and a mask. {_ATTENTION}")
            items.append((key, value))
        self.attention_arguments, self.masked_scores = Arguments(tuple(items)), (None,)
        if mask is not None:
            if mask.dim() != 3 or not (mask.is_floating_point() or mask.dtype == torch.bool):
                raise CannotChunkError(_MASK)
            self.masked_scores = (mask.min().item(),) if mask.is_floating_point() else (False, True)
            self.shares_mask = len(mask) < len(windows)
        result = self.parts[self.attention](windows.double(), mask).to(windows.dtype)
        count = self.attention_outputs
        return result if count is None else (result, None)[:count]

    def _geometry(self, block: nn.Module, stored_mask_fits: bool) -> dict[str, Any]:
        """Return the attributes that tell a block of this call's sizes, and make up its masks."""
        call = self.call
        attributes = calls.size_attributes(block, call)
        if Slot.MASK in call.arguments:
            mask = self.random(*call.mask_shape)
            self.masks[MaskSource.ARGUMENT] = mask > 0 if call.mask_is_bool else mask
        if stored_mask_fits:
            count = calls.count_windows(call.sizes, self.windows)
            mask = self.random(count, *[math.prod(self.windows)] * 2)
            mask = mask > 0 if block.attn_mask.dtype == torch.bool else mask
            attributes["attn_mask"] = self.masks[MaskSource.BUFFER] = mask
        return attributes

    def _leaf(self, *shape: int) -> Tensor:
        self.leaves.append(self.random(*shape).requires_grad_())
        return self.leaves[-1]


def turn_off_checkpoints(module: nn.Module) -> None:
    """Turn off a block's own checkpoint, which changes no value but sets the random state."""
    for name, value in vars(module).items():
        if value is True and _CHECKPOINT_SWITCH.search(name):
            vars(module)[name] = False


class _StandIn(nn.Module):
    def __init__(self, function: Callable[..., Any], layer: nn.Module) -> None:
        super().__init__()
        self.forward, self.training, self._has = function, layer.training, layer.__dir__

    def __getattr__(self, name: str) -> Any:
        if "_has" in vars(self) and name in self._has():
            raise CannotChunkError(f"has a forward that reads `{name}` of one of its layers")
        return super().__getattr__(name)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # Calling `forward` directly hides the call from global hooks and from export.
        return self.forward(*args, **kwargs)


class _Steps(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # A cast to the dtype that a tensor has may be skipped, and any other shows in the layers.
        if isinstance(result, Tensor) and func.__name__ not in ("to", "type", "type_as"):
            self.names.append(func.__name__)
        return result


def _on_each_token(parameters: Tensor, x: Tensor) -> Tensor:
    """Stands in for a layer, and is as sensitive to large values as to small ones."""
    others = x.roll(1, -1)
    return x + parameters[0] + others * torch.sin(others.asinh() + parameters[1])


def _attend(parameter: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """Stands in for attention: every token, position and entry of the mask affects the result."""
    windows, mask, *_ = (*args, *kwargs.values(), None)
    # Adding the parameter makes padding non-zero, so that it matters whether padding is masked.
    windows, tokens = windows + parameter.exp(), windows.shape[1]
    weights = torch.arange(tokens * tokens, dtype=torch.float64).view(tokens, tokens).cos() / tokens
    if isinstance(mask, Tensor):
        windows = windows.unflatten(0, (-1, len(mask)))
        weights = weights * (1 + mask.double().tanh())
    return (weights @ windows).flatten(0, -3)  # type: ignore[no-any-return]
