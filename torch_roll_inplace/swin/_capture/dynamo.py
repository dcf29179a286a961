"""The code that Dynamo traces in place of a block's `forward`, when `_block.py` is compiled.

It must not look at a size, which would specialise the graph. So it only finds out whether the
block can go in chunks at all. The operator makes the plan when it runs, and knows the sizes.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _context
from ..._torch_private.dynamo import statically_known_true
from .._base.reasons import CannotChunkError, announce
from .._base.state import owner_of
from .._recognize import calls
from .._run import rng
from .._run.block import draw_scales
from .._run.geometry import smallest_chunk
from . import call_sites, exports, operators
from .call_sites import REMEDY

BREAK_THE_GRAPH = object()
_SIZE_ATTRIBUTES = tuple(calls.SIZE_ATTRIBUTES.values())
_SIZE_SLOTS = ("SIZES", "HEIGHT", "WIDTH", "DEPTH")


def as_operator(block: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Return the block's output, or None for its stock code, or `BREAK_THE_GRAPH`."""
    is_wanted = block._chunk_when_captured or "_chunk_when_captured" not in block.__dict__
    if not is_wanted or (torch.is_grad_enabled() and not block._recompute):
        return None
    given = [*enumerate(args), *kwargs.items()]
    slots = _slots(block._tag.tensor, tuple([key for key, _ in given]))
    if slots is None:
        return None
    form, told, x, mask = _sorted(block, given, slots)
    sizes = [
        n for _, value in told for n in (value if isinstance(value, (tuple, list)) else [value])
    ]
    if type(x) is not Tensor or not all(isinstance(n, (int, torch.SymInt)) for n in sizes):
        return _refused(block, f"is compiled with a subclass, or sizes that are tensors{REMEDY}")
    is_inference = not (torch.is_grad_enabled() or block.training)
    is_small = statically_known_true(x.numel() <= smallest_chunk(x.device) * x.shape[-1])
    if is_inference and is_small and block._chunk_size is None:
        return None

    layout = tuple([(n, len(v) if isinstance(v, (tuple, list)) else None) for n, v in told])
    call_site = _new_call_site(block._tag.tensor, form, layout, x.dtype, x.device)
    if isinstance(call_site, str):
        return _refused(block, call_site)
    key, modules, drops, has_dropout, outputs = call_site
    tensors = _tensors_if_unchanged(block, modules)
    if tensors is None:
        return _refused(block, f"is changed by the compiled code that calls it{REMEDY}")
    drawn = draw_scales([(position, block.get_submodule(path)) for position, path in drops], x)
    seed = rng.new_seed() if has_dropout else None
    needs = [torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors]
    trains = torch.is_grad_enabled() and (x.requires_grad or any(needs))
    inputs = (x, tensors, list(drawn.values()), mask, seed, block._tag.tensor)
    output, _ = operators.forward(*inputs, sizes, list(drawn), needs, trains, key)
    return output if outputs is None else (output, *[None] * (outputs - 1))


def _sorted(block: Any, given: list[tuple[Any, Any]], slots: tuple[str, ...]) -> Any:
    """Return the call without its changing values, and then its sizes, tokens and mask."""
    form, x, mask = [], None, None
    told = [(n, getattr(block, n)) for n in _SIZE_ATTRIBUTES if getattr(block, n, None) is not None]
    for (key, value), slot in zip(given, slots, strict=True):
        if value is None or isinstance(value, bool if slot else (int, float, str)):
            form.append((key, "constant", value))
        else:
            form.append((key, "tensor" if isinstance(value, Tensor) else "other", None))
            if slot == "TOKENS":
                x = value
            elif slot == "MASK":
                mask = value
            elif slot in _SIZE_SLOTS:
                told.append((slot, value))
    return tuple(form), told, x, mask


def _tensors_if_unchanged(block: Any, described: call_sites.Modules) -> list[Tensor] | None:
    """Return the block's tensors, or None if its settings are not as described.

    Reading the settings also makes Dynamo guard them, and so compile again when they change.
    """
    modules, tensors = list(block.named_modules(remove_duplicate=False)), []
    if [path for path, _ in modules] != [path for path, _, _ in described]:
        return None
    for (_, module), (_, settings, tensor_names) in zip(modules, described, strict=True):
        for name, expected in settings:
            value = getattr(module, name)
            value = tuple(value) if isinstance(value, list) else value
            # The Dynamo of torch 2.11 and 2.12 crashes on `!=` between these values.
            is_same = not isinstance(value, Tensor) and value == expected
            if not is_same:
                return None
        tensors += [getattr(module, name) for name in tensor_names]
    return tensors


def _refused(block: Any, reason: str) -> Any:
    if block._chunk_when_captured:
        return BREAK_THE_GRAPH
    _say_why(block._tag.tensor, reason)
    return None


# Dynamo calls the functions below as it traces, and does not look inside them.
@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _slots(tag: Tensor, keys: tuple[int | str, ...]) -> tuple[str, ...] | None:
    block = owner_of(tag).block()
    if _context.is_exporting():  # The key of a call site would mean nothing in another process.
        exports.say_it_holds_stock_code(block, "A strict export", "Export with strict=False")
        return None
    slots = (calls.name_and_slot(block._stock_class.forward, key)[1] for key in keys)
    return tuple(slot.name if slot else "" for slot in slots)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _new_call_site(tag: Tensor, *call: Any) -> Any:
    try:
        return call_sites.CallSite(owner_of(tag).block(), *call).description()
    except CannotChunkError as reason:
        return str(reason)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def _say_why(tag: Tensor, reason: str) -> bool:
    announce(owner_of(tag).block(), CannotChunkError(reason))
    return True
