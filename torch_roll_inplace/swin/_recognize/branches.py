"""Checks that a block does at its real sizes what it did on the small inputs of the other checks.

`verdicts.py` calls this once for each new shape. The block's own `forward` runs on meta tensors,
which cost no memory, at both sizes. It must make the same ops on its tokens, with the same scalars.
It must also never read a value of them, since a chunk has other values than the whole input.
`wiring.py` runs `forward` only on the CPU, so it must also make the same ops on the real device.
"""

import functools
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from .._base.guards import Guards, value_as_setting
from .._base.reasons import CannotChunkError
from .._base.recipe import MaskSource, Recipe, Slot, drops_whole_samples
from .._base.snapshot import snapshot, tensor_slots
from . import calls, structure
from .calls import Call
from .probe import turn_off_checkpoints

# The numbers that these ops take are sizes or positions, which follow the input's shape.
_TAKE_SIZES = frozenset(
    {"view", "reshape", "unflatten", "expand", "broadcast_to", "repeat", "repeat_interleave"}
    | {"tile", "pad", "narrow", "split", "chunk", "tensor_split", "__getitem__", "__setitem__"}
    | {"new_zeros", "new_ones", "new_empty", "new_full"}
)
_READ_VALUES = frozenset(
    {"__bool__", "__int__", "__float__", "__index__", "__contains__", "is_nonzero", "item"}
    | {"tolist", "numpy", "__array__", "equal", "allclose"}
)
_META = torch.device("meta")
_DEVICE_FLAGS = frozenset({"is_cpu", "is_cuda", "is_mps", "is_xla", "is_xpu"})


def list_ops(guards: Guards, recipe: Recipe, call: Call, batch: int) -> list[Hashable]:
    """Return the ops that the block makes on an input of this call's sizes."""
    try:
        return _run_on_meta(guards, recipe, call, batch, _META, with_layers=True)
    except CannotChunkError:
        raise
    except Exception:  # A layer has no meta kernel, as a quantized one may not.
        return list_ops_between_layers(guards, recipe, call, batch, _META)


def list_ops_between_layers(
    guards: Guards, recipe: Recipe, call: Call, batch: int, device: torch.device
) -> list[Hashable]:
    """Return the ops that the block makes outside its layers, if its input is on `device`."""
    try:
        return _run_on_meta(guards, recipe, call, batch, device, with_layers=False)
    except CannotChunkError:
        raise
    except Exception as error:
        raise CannotChunkError(f"has a forward that fails on meta tensors ({error!r})") from None


def _run_on_meta(
    guards: Guards, recipe: Recipe, call: Call, batch: int, device: torch.device, with_layers: bool
) -> list[Hashable]:
    block: Any = snapshot(guards.modules[""])
    recorder = _Recorder(device)
    wiring = [block]
    for path, part, is_wiring in structure.layers_and_wiring(block):
        if is_wiring:
            wiring.append(part)
        elif drops_whole_samples(part) or not with_layers:
            is_attention = path == recipe.layers.attention
            outputs = recipe.layers.attention_outputs if is_attention else None
            part.forward = functools.partial(_return_input, outputs)
    for module in wiring:
        turn_off_checkpoints(module)
        # A layer reads its own tensors anew for each chunk, but a recipe never reads the wiring's.
        for name in _tensor_names(module):
            if value_as_setting(tensor := getattr(module, name)) is None:
                vars(module)[name] = recorder.follow(_on_meta(tensor))
    for holder, key in tensor_slots(block):
        # A small tensor on the CPU may be a setting or a counter. Others need no values here.
        is_small = value_as_setting(holder[key]) is not None
        holder[key] = holder[key].clone() if is_small else _on_meta(holder[key])

    vars(block).update(calls.size_attributes(block, call))
    windows, _ = structure.window_and_shift(block, len(call.sizes))
    if recipe.mask_source is MaskSource.BUFFER:
        count = calls.count_windows(call.sizes, windows)
        vars(block)["attn_mask"] = block.attn_mask.new_empty(count, *block.attn_mask.shape[1:])
    tokens = torch.empty(batch, *call.sizes, call.channels, device="meta")
    values = calls.size_arguments(call)
    values[Slot.TOKENS] = recorder.follow(tokens.flatten(1, -2) if call.is_flat else tokens)
    mask_dtype = torch.bool if call.mask_is_bool else torch.float32
    values[Slot.MASK] = torch.zeros((), dtype=mask_dtype, device="cpu").expand(call.mask_shape)
    forward = getattr(block, "_stock_class", type(block)).forward
    with recorder:
        call.arguments.call(functools.partial(forward, block), values)
    return recorder.ops


def _tensor_names(module: torch.nn.Module) -> list[str]:
    held = (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
    items = (*held, *vars(module).items())
    return [name for name, value in items if isinstance(value, Tensor) and name != "attn_mask"]


def _return_input(outputs: int | None, *args: Any, **kwargs: Any) -> Any:
    input = (*args, *kwargs.values())[0]
    return input if outputs is None else (input, None)[:outputs]


def _on_meta(value: Any) -> Any:
    """Return a meta tensor like `value`. All floats become float32, so that dtypes agree."""
    if not isinstance(value, Tensor) or value.is_meta:
        return value
    dtype = torch.float32 if value.is_floating_point() else value.dtype
    return torch.empty(value.shape, dtype=dtype, device="meta")


class _Recorder(TorchFunctionMode):
    """Lists the ops on the tensors that it follows, and then follows their results too.

    Under it, a meta tensor claims to be on `device`.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        # We make a new object, so that `is` tells a meta tensor's claimed device from a real one.
        self._device = torch.device(str(device))
        self.ops: list[Hashable] = []
        self._followed: dict[int, Tensor] = {}

    def follow(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            self._followed[id(value)] = value
        return value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__" and args[0].is_meta:
            attribute = getattr(func.__self__, "__name__", "")
            if attribute == "device":
                return self._device
            if attribute in _DEVICE_FLAGS:
                return attribute == f"is_{self._device.type}"
        args, kwargs = map_aggregate((args, kwargs), self._meta_if_claimed)
        operands: list[Any] = []
        map_aggregate((args, kwargs), operands.append)
        is_followed = any(id(operand) in self._followed for operand in operands)
        if is_followed and name in _READ_VALUES:
            raise CannotChunkError(
                "reads the values of a tensor, as an `if` on one does, and chunks could decide "
                "otherwise than the whole input. Use torch.where in a layer instead"
            )
        if any(isinstance(operand, Tensor) and operand.is_meta for operand in operands):
            args, kwargs = map_aggregate((args, kwargs), _on_meta)
        result = func(*args, **(kwargs or {}))
        if is_followed and name != "__get__" and not isinstance(result, (int, torch.Size)):
            scalars = () if name in _TAKE_SIZES else tuple(map(_as_scalar, operands))
            self.ops.append((name, scalars))
        if is_followed:
            map_aggregate(args[0] if name == "__setitem__" else result, self.follow)
        return result

    def _meta_if_claimed(self, value: Any) -> Any:
        return _META if value is self._device else value


def _as_scalar(operand: Any) -> str | None:
    if isinstance(operand, Tensor):
        return value_as_setting(operand)
    return repr(operand) if isinstance(operand, (int, float, str)) else None
