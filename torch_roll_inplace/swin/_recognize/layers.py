"""Checks that a block's layers keep to their own token, window or sample, and remember nothing.

Each is run whole and in pieces. It is also given one NaN, which reaches whatever the layer mixes
it with even through weights that are still zero, and marks all that is computed from the input.

`verdicts.py` calls `check` once it has a recipe.
"""

import contextlib
import functools
import gc
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from ... import _context
from .._base.guards import Guards
from .._base.reasons import CannotChunkError, TransientError, layer_name
from .._base.recipe import Layers, Recipe, Slot, drops_whole_samples
from .._base.snapshot import hide, snapshot, tensor_slots
from .._run.block import draw_scales
from .._run.job import NARROW
from .isolation import forbid_global_rng

# A test takes a layer and its input. It returns the output, or None if the layer mixes tokens.
Test = Callable[[Any, Tensor], Tensor | None]


def check(
    recipe: Recipe,
    parts: Mapping[str, Any],
    rank: int,
    window_tokens: int,
    channels: int,
    dtypes: Sequence[torch.dtype],
    device: torch.device,
) -> tuple[bool, bool]:
    """Raise unless the layers can run in chunks.

    Return whether any has dropout on, and whether the attention can share masks among samples.
    `dtypes` are those of the weights. Each layer is checked in the first way in which it runs.
    """
    observer, layers = _Observer(), recipe.layers
    sharing: list[bool] = []
    precisions: list[tuple[torch.dtype, Any]] = [(d, contextlib.nullcontext) for d in dtypes]
    for dtype in (dtype for dtype in dtypes if dtype in NARROW and len(dtypes) > 1):
        precisions.append((dtype, functools.partial(torch.autocast, device.type, dtype)))

    def check_part(role: str, path: str, test: Test, input: Tensor) -> Any:
        reasons = []
        for dtype, autocast in precisions:
            try:
                with autocast():
                    return observer.check(parts[path], test, input.to(dtype))
            except CannotChunkError as error:
                reasons.append((error.without_frames(), dtype))
                if not isinstance(error, TransientError):
                    break
        reason, dtype = reasons[0 if isinstance(reasons[-1][0], TransientError) else -1]
        inner = _innermost_with(str(reason), parts[path], test, input.to(dtype))
        name = layer_name(f"{path}.{inner}".rstrip("."), parts[path].get_submodule(inner))
        raise type(reason)(f"has {role}, of which {name} {reason}")

    for chain in (layers.before, layers.after, layers.second):
        tokens = _random(2, *[1] * (rank - 2), 2, 3, channels).to(device)
        for path in chain:
            if drops_whole_samples(parts[path]):
                _check_stochastic_depth(layer_name(path, parts[path]), parts[path])
            else:
                tokens = check_part("norm layers or an MLP", path, _on_tokens, tokens)
    if layers.attention_arguments is not None:
        windows = _random(4, window_tokens, channels).to(device)
        test = functools.partial(_on_windows, recipe, sharing)
        check_part("its own attention", layers.attention, test, windows)
    return observer.met_dropout, any(sharing)


def _innermost_with(fault: str, part: nn.Module, test: Test, input: Tensor) -> str:
    """Return the path of the layer within `part` that has the fault by itself, if there is one."""
    twin, inputs = _private_copy(part)[0], dict[str, Tensor]()

    def record(path: str, forward: Any, x: Any, *args: Any, **kwargs: Any) -> Any:
        if type(x) is Tensor and x.dim() > 1:
            inputs.setdefault(path, x.detach().clone())
        return forward(x, *args, **kwargs)

    for path, module in list(twin.named_modules())[1:]:
        module.forward = functools.partial(record, path, module.forward)
    with contextlib.suppress(Exception):
        _Observer().run(twin, test, input)
    for path in sorted(inputs, key=lambda path: -path.count(".")):
        try:
            _Observer().check(part.get_submodule(path), _on_tokens, inputs[path])
        except CannotChunkError as reason:
            if str(reason) == fault:
                return path
    return ""


def _random(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float32, generator=torch.Generator().manual_seed(0))


def _private_copy(module: nn.Module) -> tuple[nn.Module, list[tuple[Any, Any, Tensor]]]:
    """Return a copy that can run without changing `module`, and what each of its buffers was."""
    twin, buffers = snapshot(module), []
    for holder, key in tensor_slots(twin):
        tensor = holder[key] = _made_real(holder[key])
        is_weight = tensor.requires_grad or isinstance(tensor, nn.Parameter)
        if not _context.intercepts(tensor) and (tensor.is_inference() or not is_weight):
            holder[key] = tensor.clone()
            buffers.append((holder, key, tensor))
    return twin, buffers


def _made_real(tensor: Any) -> Tensor:
    """Replace an export's fake weight, even inside a quantized one, by made-up real values."""
    if _context.is_fake(tensor):
        return (_random(*tensor.shape).abs() / 16).to(tensor.device, tensor.dtype)
    names, context = getattr(tensor, "__tensor_flatten__", lambda: ((), None))()
    inner = {name: _made_real(getattr(tensor, name)) for name in names}
    if all(value is getattr(tensor, name) for name, value in inner.items()):
        return tensor  # type: ignore[no-any-return]
    return tensor.__tensor_unflatten__(inner, context, tensor.shape, tensor.stride())  # type: ignore[no-any-return]


def _check_stochastic_depth(name: str, module: Any) -> None:
    def on_one_seed(function: Callable[[Any], Any]) -> Any:
        twin = _private_copy(module)[0]
        hide(twin, Guards(twin).unwatched)
        with forbid_global_rng(name, torch.Generator().manual_seed(0)):
            return function(twin)

    samples = _random(16, 3, 2)
    try:
        result = on_one_seed(lambda twin: twin(samples.clone()))
        scales = on_one_seed(lambda twin: draw_scales([(0, twin)], samples))
    except CannotChunkError:
        raise
    except Exception as error:
        raise TransientError(f"has stochastic depth, {name}, that raises {error!r}") from error
    if not _close(result, samples * scales.get(0, 1)):
        raise CannotChunkError(f"has stochastic depth, {name}, that does more than scale samples")


def _on_tokens(layer: Any, tokens: Tensor) -> Tensor | None:
    whole: Tensor = layer(tokens.clone())
    flat, expected = tokens.flatten(0, -2), whole.flatten(0, -2)
    is_local = (
        whole.shape[:-1] == tokens.shape[:-1]
        and _nan_stays_put(lambda t: layer(t.view(tokens.shape)).flatten(0, -2), flat)
        and _close(layer(flat.flip(0)[None, 1:])[0].flip(0), expected[:-1])
        and _nan_stays_put(lambda t: layer(t[None])[0], flat)
    )
    return whole if is_local else None


def _on_windows(
    recipe: Recipe, sharing: list[bool], attention: Any, windows: Tensor
) -> Tensor | None:
    def attend(windows: Tensor, mask: Tensor | None) -> Tensor:
        mask = None if recipe.masked_score is None else mask
        return attention(windows, through=functools.partial(_attend, recipe.layers, mask))  # type: ignore[no-any-return]

    masks = windows.new_zeros(len(windows), windows.shape[1], windows.shape[1])
    masks[1::2] = _random(*masks[1::2].shape)
    # The diagonal differs from the rest, so no row is empty whatever True means.
    if is_bool := isinstance(recipe.masked_score, bool):
        masks = (masks == 0) ^ torch.eye(windows.shape[1], dtype=torch.bool, device=masks.device)
    whole, twice = attend(windows, masks), [2, 3, 2, 3]
    is_local = (
        whole.shape == windows.shape
        and _nan_stays_put(lambda t: attend(t, masks), windows)
        and _close(attend(windows[2:3], masks[2:3] if is_bool else None), whole[2:3])
        and _close(attend(windows[3:], masks[3:]), whole[3:])
    )
    with contextlib.suppress(Exception):
        sharing.append(_close(attend(windows[twice], masks[2:]), whole[twice]))
    return whole if is_local else None


def _attend(layers: Layers, mask: Tensor | None, module: Any, windows: Tensor) -> Tensor:
    assert layers.attention_arguments is not None
    values = {Slot.TOKENS: windows.clone(), Slot.MASK: mask}
    result = layers.attention_arguments.call(module, values)
    first, *maps = result if isinstance(result, tuple) else (result,)
    # transformers' eager attention returns its maps even if nobody has asked for them.
    is_wanted = getattr(getattr(module, "config", None), "output_attentions", True)
    if is_wanted and (layers.outputs or 0) > 1 and any(m is not None for m in maps):
        raise CannotChunkError("returns its attention maps")
    return first  # type: ignore[no-any-return]


def _nan_stays_put(function: Callable[[Tensor], Tensor], items: Tensor) -> bool:
    poisoned, middle = items.clone(), len(items) // 2 + 1
    poisoned[middle] = torch.nan
    with torch.enable_grad():  # Some layers keep their attention maps only in grad mode.
        result = function(poisoned.requires_grad_().clone())
    return not (result[:middle].isnan().any() or result[middle + 1 :].isnan().any())


def _close(a: Tensor, b: Tensor) -> bool:
    # The tolerance is generous, because some layers compute in less precision than they return.
    on_the_cpu: Any = torch.backends.mkldnn
    is_exact = a.is_cpu and on_the_cpu.matmul.fp32_precision in ("none", "ieee")
    is_exact &= not torch.is_autocast_enabled("cpu")
    tolerance = max(4 * torch.finfo(a.dtype).eps, 1e-4 if is_exact else 2e-2) * b.abs().max()
    return a.shape == b.shape and bool(((a - b).abs() <= tolerance).all())


class _Observer(TorchFunctionMode):
    """Turns dropout off, and follows the NaN if there is one."""

    def __init__(self) -> None:
        super().__init__()
        self.met_dropout = False
        self._poisoned: list[weakref.ref[Tensor]] = []
        self._drops_a_constant = self._leaves_torch = False

    def check(self, layer: nn.Module, test: Test, input: Tensor) -> Tensor:
        """Return what `test` makes of a copy of `layer`, or raise why it cannot be chunked."""
        twin, buffers = _private_copy(layer)
        before = Guards(twin).key
        result = self.run(twin, test, input)
        guards = Guards(twin)
        # Run the layer again. A cache changes only once, but a counter changes each time.
        if guards.unwatched or guards.key != before:
            hide(twin, guards.unwatched)
            before = Guards(twin).key
            self.run(twin, test, input)
            guards = Guards(twin)
        if guards.key != before or not all(torch.equal(h[key], was) for h, key, was in buffers):
            raise CannotChunkError("changes its own state when it runs")
        return result

    def run(self, layer: nn.Module, test: Test, input: Tensor) -> Tensor:
        def observed(x: Tensor, through: Any = lambda layer, x: layer(x)) -> Tensor:
            self._poisoned, self._drops_a_constant = [], False
            with forbid_global_rng("its forward", may_choose_kernels=True), self:
                result: Tensor = through(layer, x).detach().clone()
            if x.isfinite().all() and not result.isfinite().all():
                raise TransientError("gives values that are not finite")
            self._check_nothing_is_kept((result, x))
            return result

        try:
            result = test(observed, input)
        except CannotChunkError:
            raise
        except Exception as error:
            reason = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise TransientError(f"fails on a few tokens alone ({reason})") from error
        if result is None:
            raise CannotChunkError("mixes tokens that chunks would keep apart")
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

    def _check_nothing_is_kept(self, ours: tuple[object, ...]) -> None:
        if self._poisoned and self._drops_a_constant:
            raise CannotChunkError("uses one draw of dropout for several tokens")

        def any_is_kept() -> bool:
            alive = (tensor for ref in self._poisoned if (tensor := ref()) is not None)
            return any(all(tensor is not own for own in ours) for tensor in alive)

        if any_is_kept():
            gc.collect()  # Perhaps only a reference cycle keeps the tensor alive.
        if any_is_kept() or self._leaves_torch:
            raise CannotChunkError(
                "keeps values from its input, and would be left with one chunk's. Turn that off "
                "to save memory"
            )
