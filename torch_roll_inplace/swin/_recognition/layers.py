"""Checks that a block's layers keep to their own token, window or sample, and remember nothing.

Each is run whole and in pieces. It is also given one NaN, which reaches whatever the layer mixes
it with even through weights that are still zero, and marks all that is computed from the input.
"""

import functools
import gc
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ... import _torch_private
from .._recipe import CannotChunkError, Layers, PassingError, Slot, drops_whole_samples
from .._snapshot import snapshot, tensor_slots
from .._survey import is_constant
from .isolation import keeping_to_itself


def check(
    layers: Layers,
    parts: Mapping[str, Any],
    rank: int,
    window_tokens: int,
    channels: int,
    dtype: torch.dtype,
    device: torch.device,
) -> bool:
    """Raise unless the layers can run in chunks, and return whether any has dropout on."""
    parts, state, watcher = snapshot(dict(parts)), [], _Watcher()
    for holder, key in tensor_slots(parts):
        tensor = holder[key]
        if _torch_private.is_fake(tensor):  # in an export. Any weights will do.
            holder[key] = (_random(*tensor.shape).abs() / 16).to(tensor.device, tensor.dtype)
        elif tensor.is_inference() or not (
            tensor.requires_grad or isinstance(tensor, nn.Parameter)
        ):
            holder[key] = tensor.clone()
            state.append((holder, key, tensor))

    def check_all() -> None:
        for chain in (layers.before, layers.after, layers.second):
            tokens = _random(2, *[1] * (rank - 2), 2, 3, channels).to(device, dtype)
            for name in chain:
                if drops_whole_samples(parts[name]):
                    _check_stochastic_depth(name, parts[name])
                else:
                    subject = f"has norm layers or an MLP, of which {name}"
                    tokens = watcher.run(subject, "tokens", _check_tokens, parts[name], tokens)
        if layers.attention_arguments is not None:
            windows = _random(4, window_tokens, channels).to(device, dtype)
            attend = functools.partial(_attend, layers, parts[layers.attention])
            watcher.run("has its own attention, which", "windows", _check_windows, attend, windows)

    settings = _settings(parts)
    check_all()
    if settings != (settings := _settings(parts)):  # a cache changes once, and a counter again
        check_all()
    is_same = all(torch.equal(holder[key], tensor) for holder, key, tensor in state)
    if not is_same or settings != _settings(parts):
        raise CannotChunkError("has a layer that changes its own state when it runs")
    return watcher.met_dropout


def _random(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float32, generator=torch.Generator().manual_seed(0))


def _check_stochastic_depth(name: str, module: Any) -> None:
    def on_one_seed(input: Tensor) -> Any:
        with keeping_to_itself("one of its layers", torch.Generator().manual_seed(0)):
            return module(input.clone())

    samples = _random(16, 3, 2)
    try:
        only_scales = _close(on_one_seed(samples), samples * on_one_seed(torch.ones(16, 1, 1)))
    except CannotChunkError:
        raise
    except Exception as error:
        raise PassingError(f"has stochastic depth ({name}) that raises {error!r}") from error
    if not only_scales:
        raise CannotChunkError(
            f"has stochastic depth ({name}) that does more than scale each sample"
        )


def _check_tokens(module: Any, tokens: Tensor) -> Tensor | None:
    whole: Tensor = module(tokens.clone())
    flat, expected = tokens.flatten(0, -2), whole.flatten(0, -2)
    is_local = (
        whole.shape[:-1] == tokens.shape[:-1]
        and _contains_nan(lambda t: module(t.view(tokens.shape)).flatten(0, -2), flat)
        and _close(module(flat.flip(0)[None, 1:])[0].flip(0), expected[:-1])
        and _contains_nan(lambda t: module(t[None])[0], flat)
    )
    return whole if is_local else None


def _attend(layers: Layers, module: Any, windows: Tensor, mask: Tensor | None) -> Tensor:
    assert layers.attention_arguments is not None
    values = {Slot.TOKENS: windows.clone(), Slot.MASK: mask}
    result = layers.attention_arguments.call(module, values)
    first, *maps = result if isinstance(result, tuple) else (result,)
    # transformers' eager attention returns its maps even if nobody has asked for them.
    is_wanted = getattr(getattr(module, "config", None), "output_attentions", True)
    if is_wanted and (layers.outputs or 0) > 1 and any(m is not None for m in maps):
        raise CannotChunkError("returns its attention maps")
    return first  # type: ignore[no-any-return]


def _check_windows(attend: Any, windows: Tensor) -> Tensor | None:
    masks = windows.new_zeros(len(windows), windows.shape[1], windows.shape[1])
    masks[1::2] = _random(*masks[1::2].shape)
    whole: Tensor = attend(windows, masks)
    is_local = (
        whole.shape == windows.shape
        and _contains_nan(lambda t: attend(t, masks), windows)
        and _close(attend(windows[2:3], None), whole[2:3])
        and _close(attend(windows[3:], masks[3:]), whole[3:])
    )
    return whole if is_local else None


def _contains_nan(function: Callable[[Tensor], Tensor], items: Tensor) -> bool:
    poisoned, middle = items.clone(), len(items) // 2 + 1
    poisoned[middle] = torch.nan
    with torch.enable_grad():  # some layers keep their maps only then
        result = function(poisoned.requires_grad_().clone())
    return not (result[:middle].isnan().any() or result[middle + 1 :].isnan().any())


def _close(a: Tensor, b: Tensor) -> bool:
    # Generous, because some layers compute in less precision than they return.
    on_the_cpu: Any = torch.backends.mkldnn
    is_exact = a.is_cpu and on_the_cpu.matmul.fp32_precision in ("none", "ieee")
    tolerance = max(4 * torch.finfo(a.dtype).eps, 1e-4 if is_exact else 2e-2) * b.abs().max()
    return a.shape == b.shape and bool(((a - b).abs() <= tolerance).all())


def _settings(parts: Mapping[str, nn.Module]) -> list[object]:
    values = (v for part in parts.values() for m in part.modules() for v in vars(m).values())
    return [len(v) if type(v) is list else v for v in values if type(v) is list or is_constant(v)]


class _Watcher(TorchFunctionMode):
    """Turns dropout off, and follows the NaN if there is one."""

    def __init__(self) -> None:
        super().__init__()
        self.met_dropout = False
        self._poisoned: list[weakref.ref[Tensor]] = []
        self._drops_a_constant = self._leaves_torch = False

    def run(
        self, subject: str, unit: str, check: Callable[..., Any], function: Any, input: Tensor
    ) -> Tensor:
        """Return what `check` makes of `function`, each call of which is watched."""

        def watched(*args: Any) -> Tensor:
            self._poisoned, self._drops_a_constant = [], False
            with keeping_to_itself("one of its layers", may_choose_kernels=True), self:
                result: Tensor = function(*args).detach().clone()
            if args[0].isfinite().all() and not result.isfinite().all():
                raise PassingError(f"{subject} gives values that are not finite")
            self._check_nothing_is_kept(subject, (result, *args))
            return result

        try:
            result: Tensor | None = check(watched, input)
        except CannotChunkError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise PassingError(f"{subject} fails on a few {unit} alone ({reason})") from error
        if result is None:
            raise CannotChunkError(f"{subject} mixes {unit} that chunks would keep apart")
        return result

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if func in (functional.dropout, torch.dropout):
            rate, is_on = [*args[1:], *kwargs.values()][:2]
            self.met_dropout |= bool(rate and is_on)
            self._drops_a_constant |= bool(rate and is_on) and not args[0].isnan().any()
            return args[0]
        if func is functional.scaled_dot_product_attention:
            self.met_dropout |= bool(args[4] if len(args) > 4 else kwargs.pop("dropout_p", 0))
            args = (*args[:4], 0.0, *args[5:]) if len(args) > 4 else args
        if func in (Tensor.numpy, Tensor.tolist, Tensor.item):
            self._leaves_torch |= bool(args[0].isnan().any())
        result = func(*args, **kwargs)
        for value in (result, *args[:1]):
            if type(value) is Tensor and value.is_floating_point() and value.isnan().any():
                self._poisoned.append(weakref.ref(value))
        return result

    def _check_nothing_is_kept(self, subject: str, ours: tuple[object, ...]) -> None:
        if self._poisoned and self._drops_a_constant:
            raise CannotChunkError(f"{subject} uses one draw of dropout for several tokens")

        def any_is_kept() -> bool:
            alive = (tensor for ref in self._poisoned if (tensor := ref()) is not None)
            return any(all(tensor is not own for own in ours) for tensor in alive)

        if any_is_kept():
            gc.collect()  # it may only be in a cycle
        if any_is_kept() or self._leaves_torch:
            raise CannotChunkError(
                f"{subject} keeps values from its input, such as an attention map, and would be "
                "left with one chunk's. Turn that off to save memory"
            )
