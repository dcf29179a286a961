"""Checks that a block's children keep to their own token, window or sample.

Each is run whole and in pieces. It is also given one NaN, which reaches whatever the child mixes
it with even through weights that are still zero.
"""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from . import _copies
from ._call import CannotChunkError, Slot
from ._recipe import Recipe, drops_whole_samples


def check_children(
    recipe: Recipe, parts: Mapping[str, Any], like: Tensor, rank: int, window_tokens: int
) -> None:
    """`like` is a token of the dtype and on the device that the children work with."""
    parts = _copies.snapshot(dict(parts))
    state = [(c, k, c[k]) for c, k in _copies.tensor_slots(parts)]
    state = [
        (c, k, t) for c, k, t in state if not (t.requires_grad or isinstance(t, torch.nn.Parameter))
    ]
    for container, key, tensor in state:
        container[key] = tensor.clone()
    with _WithoutDropout():
        for chain in (recipe.before, recipe.after, recipe.second):
            tokens = _random_like(like, 2, *[1] * (rank - 2), 2, 3)
            for name in chain:
                problem = f"has norm layers or an MLP that may mix tokens ({name})"
                check = _check_samples if drops_whole_samples(parts[name]) else _check_tokens
                tokens = _checked(problem, check, parts[name], tokens)
        if recipe.attention_arguments is not None:
            windows = _random_like(like, 4, window_tokens)
            problem = "has its own attention, which may mix windows"
            _checked(problem, _check_windows, recipe, parts[recipe.attention], windows)
    if not all(torch.equal(container[key], tensor) for container, key, tensor in state):
        raise CannotChunkError("has a layer that changes its own state when it runs")


def _checked(problem: str, check: Callable[..., Tensor | None], *args: Any) -> Tensor:
    try:
        result = check(*args)
    except CannotChunkError:
        raise
    except Exception as error:
        raise CannotChunkError(problem) from error
    if result is None:
        raise CannotChunkError(problem)
    return result


def _check_tokens(module: Any, tokens: Tensor) -> Tensor | None:
    whole: Tensor = module(tokens.clone())
    flat, expected = tokens.flatten(0, -2), whole.flatten(0, -2)
    is_local = (
        whole.shape[:-1] == tokens.shape[:-1]
        and _close(module(flat.flip(0)[None, 1:])[0].flip(0), expected[:-1])
        and _contains_nan(lambda t: module(t.view(tokens.shape)).flatten(0, -2), flat)
        and _contains_nan(lambda t: module(t[None])[0], flat)
    )
    return whole if is_local else None


def _check_samples(module: Any, tokens: Tensor) -> Tensor | None:
    samples, state = torch.randn(16, 3, 2), torch.get_rng_state()
    scale = module(torch.ones(16, 1, 1))
    torch.set_rng_state(state)
    return tokens if _close(module(samples.clone()), samples * scale) else None


def _check_windows(recipe: Recipe, module: Any, windows: Tensor) -> Tensor | None:
    def attend(windows: Tensor, mask: Tensor | None) -> Tensor:
        assert recipe.attention_arguments is not None
        values = {Slot.TOKENS: windows.clone(), Slot.MASK: mask}
        result = recipe.attention_arguments.call(module, values)
        first, *maps = result if isinstance(result, tuple) else (result,)
        # transformers' eager attention returns its maps even if nobody has asked for them.
        is_wanted = getattr(getattr(module, "config", None), "output_attentions", True)
        if is_wanted and (recipe.outputs or 0) > 1 and any(m is not None for m in maps):
            raise CannotChunkError("returns its attention maps")
        return first  # type: ignore[no-any-return]

    masks = windows.new_zeros(2, windows.shape[1], windows.shape[1])
    masks[1].normal_()
    whole = attend(windows, masks)
    is_local = (
        whole.shape == windows.shape
        and _close(attend(windows[2:3], None), whole[2:3])
        and _close(attend(windows[3:], masks[1:]), whole[3:])
        and _contains_nan(lambda t: attend(t, masks), windows)
    )
    return whole if is_local else None


def _contains_nan(function: Callable[[Tensor], Tensor], items: Tensor) -> bool:
    poisoned, middle = items.clone(), len(items) // 2 + 1
    poisoned[middle] = torch.nan
    result = function(poisoned)
    return not (result[:middle].isnan().any() or result[middle + 1 :].isnan().any())


def _close(a: Tensor, b: Tensor) -> bool:
    # Generous, because some layers compute in less precision than they return.
    tolerance = max(4 * torch.finfo(a.dtype).eps, 1e-4 if a.is_cpu else 5e-3) * b.abs().max()
    return a.shape == b.shape and bool(((a - b).abs() <= tolerance).all())


def _random_like(like: Tensor, *shape: int) -> Tensor:
    return torch.randn(*shape, len(like)).to(like)


class _WithoutDropout(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (functional.dropout, torch.dropout):
            return args[0]
        if func is functional.scaled_dot_product_attention:
            args = (*args[:4], 0.0, *args[5:]) if len(args) > 4 else args
            kwargs = {key: value for key, value in (kwargs or {}).items() if key != "dropout_p"}
        return func(*args, **(kwargs or {}))
