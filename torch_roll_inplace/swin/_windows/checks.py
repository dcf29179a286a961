"""Checks that a user's function treats each window alone, so that chunks do not change its result.

`mapping.py` asks before it touches the input. The function runs on two windows, then on the same
in reverse order, with one of them full of NaN, and on one alone. Their effects are undone. The
verdict is kept, so later calls neither repeat them nor wait for a device.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx.node import map_aggregate
from torch.nn.utils import parametrize

from ... import _context
from ..._torch_private import dispatch
from ..._torch_private import swin as private
from .._base.reasons import CannotChunkError
from .._base.state import Cache
from .._recognize.isolation import isolated
from .._recognize.verdicts import has_values
from .._run import rng
from .._run.conditions import Conditions, is_capturing
from .._run.job import storage_of
from .reachable import Reachable
from .state import State

USE_EXTRAS = "Pass what differs between samples or places in `extras`"
_BATCH_NORM = (
    "calls a batch norm that is training, which would take its statistics from each chunk. Apply "
    "it outside map_windows_, or call eval() on it"
)
_MIXES = (
    "mixes windows with each other, as a mean over dim 0 does. Compute that outside map_windows_, "
    "and pass the result in `extras`"
)
_DEPENDS_ON_PLACE = (
    "gives a window a result that depends on its place in the chunk, or on the number of windows. "
    + USE_EXTRAS
)
_SHARES_DRAWS = (
    "draws one random number for a whole window or for several, as stochastic depth (DropPath) "
    "does, and so would drop windows instead of samples. Draw a scale for each sample outside "
    "map_windows_, and pass it in `extras`"
)
_verdicts = Cache()


class MixesWindowsError(CannotChunkError):
    """The function does not treat each window alone, so `map_windows_` refuses it."""


def refusal(reason: MixesWindowsError) -> ValueError:
    return ValueError(
        f"map_windows_ calls its function on one chunk at a time, but the function {reason}."
    )


def check(
    function: Callable[..., Tensor],
    reachable: Reachable,
    form: Hashable,
    make_arguments: Callable[[], list[Tensor]],
    device: torch.device,
) -> None:
    """Raise a `CannotChunkError` unless `function` is known to give the same in chunks.

    `make_arguments` returns its arguments for two windows, and `form` describes those.
    """
    if reachable.obstacle:
        raise CannotChunkError(reachable.obstacle)
    if dispatch.functorch_is_active():
        raise CannotChunkError("is called under a torch.func transform")
    if private.caches_parametrizations() and any(
        map(parametrize.is_parametrized, reachable.modules)
    ):
        raise CannotChunkError("has a parametrized layer, and parametrize.cached() is on")

    def run_checks(conditions: Conditions) -> None:
        if any(map(nn.parameter.is_lazy, reachable.tensors)):
            raise CannotChunkError("has a lazy layer, which this call initializes")
        if not all(has_values(t) or _context.is_fake(t) for t in reachable.tensors):
            raise CannotChunkError("has weights that are sharded or absent")
        state = State(reachable)

        def call_and_restore(*arguments: Tensor) -> Tensor:
            try:
                return function(*arguments)
            finally:
                state.restore()

        with torch.no_grad(), conditions.restored():
            compare_calls(call_and_restore, make_arguments(), reachable.tensors)

    def find_verdict() -> None:
        run = functools.partial(run_checks, Conditions(device))
        if _context.added_keys() or is_capturing(device):
            isolated(run, device)  # No mode or tracer may see the extra calls.
        else:
            run()

    _verdicts.recall((form, *reachable.signature), find_verdict)


def compare_calls(
    function: Callable[..., Tensor],
    arguments: list[Tensor],
    held: Iterable[Tensor],
    takes_one_window: bool = True,
) -> None:
    """Raise unless `function`, which holds the tensors `held`, treats each window alone.

    Unless it `takes_one_window`, it is only given as many windows as `arguments` has.
    """
    sandbox, count = _Sandbox(held), len(arguments[0])

    def call(arguments: Sequence[Tensor]) -> Tensor:
        sandbox.draws = []
        try:
            with rng.pushed(sandbox):
                result = function(*(argument.clone() for argument in arguments))
            return result.detach().reshape(arguments[0].shape)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            reason = f"fails on a few windows alone ({type(error).__name__}: {first_line})"
            raise CannotChunkError(f"{reason}. {USE_EXTRAS}") from None

    whole, whole_draws = call(arguments), sandbox.draws
    if any(size and (size % count or size == count) for size in whole_draws):
        raise MixesWindowsError(_SHARES_DRAWS)
    # A NaN reaches whatever it is mixed with, however small the weight.
    poisoned = arguments[0].clone()
    with_nan = whole
    with contextlib.suppress(CannotChunkError, RuntimeError):  # The function or dtype takes no NaN.
        poisoned[-1] = torch.nan
        with_nan = call([poisoned, *arguments[1:]])
    if not torch.equal(with_nan[:-1].isnan(), whole[:-1].isnan()):
        raise MixesWindowsError(_BATCH_NORM if sandbox.met_batch_norm else _MIXES)
    if not _is_close(call([argument.flip(0) for argument in arguments]).flip(0), whole):
        raise MixesWindowsError(_DEPENDS_ON_PLACE)
    if takes_one_window:
        if not _is_close(call([argument[-1:] for argument in arguments]), whole[-1:]):
            raise MixesWindowsError(_DEPENDS_ON_PLACE)
        if sum(sandbox.draws) * count != sum(whole_draws):
            raise MixesWindowsError(_SHARES_DRAWS)


def made_up_like(tensor: Tensor) -> Tensor:
    """Return a real tensor, with harmless values, in place of a fake one."""
    shape = [size if isinstance(size, int) else private.example_of(size) for size in tensor.shape]
    if not tensor.is_floating_point():
        return torch.full(
            shape, tensor.dtype == torch.bool, dtype=tensor.dtype, device=tensor.device
        )
    values = random_values(shape)
    # A vector may be a variance, and a matrix should keep the size of what it multiplies.
    values = values.abs() if len(shape) < 2 else values / math.sqrt(max(shape[-1], 1))
    return values.to(tensor.device, tensor.dtype)


def random_values(shape: Sequence[int]) -> Tensor:
    # NumPy draws them, since the sandbox would take a draw by torch for one of the function's.
    return torch.from_numpy(np.random.default_rng(0).standard_normal(tuple(shape), np.float32))


def _is_close(actual: Tensor, expected: Tensor) -> bool:
    # Kernels round differently for different numbers of windows, and some work in low precision.
    is_precise = actual.is_cpu and actual.itemsize > 2 and not torch.is_autocast_enabled("cpu")
    dtype = torch.promote_types(actual.dtype, torch.float32)
    actual, expected = (tensor.to(dtype).nan_to_num(0, 0, 0) for tensor in (actual, expected))
    return bool((actual - expected).norm() <= (1e-2 if is_precise else 5e-2) * expected.norm())


class _Sandbox(private.DispatchMode):  # type: ignore[misc]
    """Gives each op copies of the function's own tensors, and constants for its random numbers."""

    supports_higher_order_operators = True

    def __init__(self, held: Iterable[Tensor]) -> None:
        super().__init__()
        self._storages = {id(storage): storage for storage in map(storage_of, held)}
        self.draws: list[int] = []  # This has the number of values that each random op made.
        self.met_batch_norm = False

    def dispatch(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is torch.ops.prim.device.default:
            return op(*args)
        args, kwargs = map_aggregate((args, kwargs or {}), self._copy_if_held)
        self.met_batch_norm |= "batch_norm" in op.name()
        if torch.Tag.nondeterministic_seeded not in getattr(op, "tags", ()):
            return op(*args, **kwargs)
        given = rng.named_arguments(op, args, kwargs)
        if switches := rng.SWITCHES.intersection(given):  # It is dropout, so turn it off.
            args = [
                type(v)(0) if name in switches else v for name, v in zip(given, args, strict=False)
            ]
            return op(*args, **{name: 0 if name in switches else v for name, v in kwargs.items()})
        device = given.get("device") or getattr(args[0], "device", "cpu")
        result = op.overloadpacket(*args, **{**kwargs, "generator": torch.Generator(device)})
        self.draws.append(result.numel())
        return result.fill_(0.5)

    def _copy_if_held(self, value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value
        if _context.is_fake(value):
            return made_up_like(value)
        if _context.intercepts(value) or id(storage_of(value)) not in self._storages:
            return value
        copy = value.detach().clone()
        is_dense = copy.is_floating_point() and copy.layout == torch.strided and copy.itemsize > 1
        if is_dense and copy.dim() > 0 and (copy == copy[:1]).all():
            # Equal rows, as in a gate that starts at zero, would hide which row a window gets.
            noise = random_values([len(copy), *[1] * (copy.dim() - 1)])
            copy += noise.abs().to(copy) / 4
        return copy


_Sandbox.__torch_dispatch__ = _Sandbox.dispatch  # Naming it so in the class would import Dynamo.
