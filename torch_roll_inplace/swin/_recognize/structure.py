"""Finds the parts of a block, under the names that Swin code gives them.

A part is either a layer, which maps tokens, or wiring, which connects layers. All the checks use
this module to tell them apart.
"""

import inspect
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from .._base.reasons import CannotChunkError
from .._base.recipe import drops_whole_samples


def attention_path(block: nn.Module) -> str | None:
    """Return where the attention is, in a module that looks like a Swin block."""
    for name, child in block.named_children():
        owners = (owner for owner in (block, child) if hasattr(owner, "shift_size"))
        if name in ("attn", "attention") and any(hasattr(o, "window_size") for o in owners):
            # OpenMMLab's `attn` cuts the windows, and passes them to an attention within.
            inner = [n for n, part in child.named_children() if hasattr(part, "window_size")]
            is_wrapper = len(inner) == 1 and not hasattr(block, "shift_size")
            return f"{name}.{inner[0]}" if is_wrapper else name
    return None


def attention_of(block: nn.Module) -> Any:
    return block.get_submodule(_found_attention_path(block))


def attention_cuts_windows(block: nn.Module) -> bool:
    return _owner_of_shift(block) is attention_of(block)


def window_and_shift(block: nn.Module, rank: int) -> tuple[list[int], list[int]]:
    owner = _owner_of_shift(block)
    try:
        window, shift = (
            [operator.index(v) for v in (value if isinstance(value, Sequence) else [value] * rank)]
            for value in (owner.window_size, owner.shift_size)
        )
    except TypeError:
        raise CannotChunkError("has a window size or a shift that is not made of ints") from None
    if len(window) != len(shift) or not all(0 <= s < w for s, w in zip(shift, window, strict=True)):
        raise CannotChunkError("has a shift that does not fit its window")
    return window, shift


def layers_and_wiring(block: nn.Module) -> Iterator[tuple[str, nn.Module, bool]]:
    """Yield the path of each part, the part, and whether it is wiring, whose children follow.

    Wiring is what does more than map tokens: it cuts windows, drops samples or adds a residual.
    """
    attention = _found_attention_path(block)

    def within(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module, bool]]:
        for path, part in module.named_modules(prefix=prefix, remove_duplicate=False):
            if path == prefix or path.rpartition(".")[0] != prefix:
                continue
            is_wiring = path != attention and (attention.startswith(f"{path}.") or _is_wiring(part))
            yield path, part, is_wiring
            yield from within(part, path) if is_wiring else ()

    return within(block, "")


def check_attention_is_unpatched(block: nn.Module) -> None:
    attention = attention_of(block)
    owner = next(cls for cls in type(attention).__mro__ if "forward" in vars(cls))
    written_in = getattr(vars(owner)["forward"], "__qualname__", "").rpartition(".")[0]
    if "forward" in vars(attention) or written_in != owner.__qualname__:
        raise CannotChunkError("has had its attention's forward replaced")


def _is_wiring(part: nn.Module) -> bool:
    if drops_whole_samples(part) or "forward" in vars(part):
        return False
    takes_residual = "identity" in inspect.signature(part.forward).parameters
    return takes_residual or any(map(drops_whole_samples, part.modules()))


def _found_attention_path(block: nn.Module) -> str:
    path = attention_path(block)
    if path is None:
        raise CannotChunkError("has its own attention, without a window size and a shift")
    return path


def _owner_of_shift(block: nn.Module) -> Any:
    name = _found_attention_path(block).partition(".")[0]
    return block if hasattr(block, "shift_size") else block.get_submodule(name)
