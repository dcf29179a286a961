"""An activation checkpoint for one chunk, which decides after forward whether to recompute.

`torch.utils.checkpoint` must decide beforehand. Whether a function stores something, and so must
not run twice, shows only once it has run. `map_windows_` uses this for each chunk, and so does a
converted block that needs the gradient of a tensor from outside.
"""

import contextlib
import weakref
from collections.abc import Callable, Container
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks
from torch.fx.node import map_aggregate
from torch.overrides import TorchFunctionMode

from ... import _context
from .conditions import Conditions
from .job import NARROW, storage_of
from .rng import RngState
from .samples import CHANGED, require_same, sample_of, with_sources

MODIFIED = (
    "A tensor that the gradient of the windows needs has changed since forward: it was modified by "
    "an inplace operation."
)
Context = Callable[[], contextlib.AbstractContextManager[Any]]


class _Saved:
    """Stands in the graph for a tensor that an op has saved for backward."""

    def __init__(self, tensor: Tensor) -> None:
        self.tensor: Tensor | None = tensor.detach()
        self.version, self.form = _context.version_of(tensor), (tensor.shape, tensor.dtype)
        self.recompute: Callable[[], None] | None = None

    def unpack(self) -> Any:
        if self.recompute is None:
            if self.is_modified():
                raise RuntimeError(MODIFIED)
            return self.tensor
        if self.tensor is None:
            self.recompute()
        tensor, self.tensor = self.tensor, None
        return tensor

    def is_modified(self) -> bool:
        return self.tensor is not None and _context.version_of(self.tensor) != self.version


class _SaveInputs(torch.autograd.Function):
    """Saves tensors as any op does, so that an outer checkpoint or hook can take them over."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor, *inputs: Tensor) -> Tensor:
        ctx.save_for_backward(*inputs)
        return torch.empty_like(anchor)


class Checkpoint:
    """Calls a function under autograd. Its saved tensors stay unless `release` is called."""

    def __init__(
        self, function: Callable[..., Tensor], inputs: list[Tensor], conditions: Conditions
    ) -> None:
        self._function, self._conditions = function, conditions
        self._needs = [tensor.requires_grad for tensor in inputs]
        anchor = torch.empty(0, device="cpu", requires_grad=True)
        self._inputs = _SaveInputs.apply(anchor, *(tensor.detach() for tensor in inputs))
        self._rng_state = RngState(inputs[0].device)
        self._saved: list[weakref.ref[_Saved]] = []

    def forward(self, inputs: list[Tensor]) -> Tensor:
        saved = self._saved  # The graph keeps the hook, which must not keep this checkpoint.

        def pack(tensor: Tensor) -> _Saved:
            saved.append(weakref.ref(packed := _Saved(tensor)))
            return packed

        with self._conditions.restored(), saved_tensors_hooks(pack, _Saved.unpack):
            result = self._function(*inputs)
        self._sample = with_sources(sample_of(result), inputs[0], ())
        return result

    def release(
        self,
        inputs: list[Tensor],
        held: Container[int] = (),
        as_in_forward: Context = contextlib.nullcontext,
    ) -> None:
        """Free the saved tensors, but for those whose storage has its id in `held`.

        Backward computes them again, within `as_in_forward()`.
        """
        self._as_in_forward = as_in_forward
        self._rng_state.keep_if_drawn(lambda: self._function(*inputs))
        for reference in self._saved:
            saved = reference()
            if saved is None or saved.tensor is None or saved.is_modified():
                continue
            if id(storage_of(saved.tensor)) not in held:
                saved.tensor, saved.recompute = None, self._recompute

    def _recompute(self) -> None:
        pairs = zip(self._inputs.grad_fn.saved_tensors, self._needs, strict=True)
        inputs, tensors = [tensor.detach().requires_grad_(need) for tensor, need in pairs], []

        def pack(tensor: Tensor) -> Tensor:
            tensors.append(tensor.detach())
            return tensors[-1]

        with (
            self._as_in_forward(),
            self._rng_state.restored(),
            self._conditions.restored(),
            torch.enable_grad(),
            saved_tensors_hooks(pack, lambda tensor: tensor),
        ):
            result = self._function(*inputs)
        if len(tensors) != len(self._saved):
            raise RuntimeError(CHANGED)
        for reference, tensor in zip(self._saved, tensors, strict=True):
            if (saved := reference()) is not None and saved.recompute is not None:
                if saved.form != (tensor.shape, tensor.dtype):
                    raise RuntimeError(CHANGED)
                saved.tensor = tensor
        require_same(self._sample, with_sources(sample_of(result), inputs[0], ()))


def summing_in_float32(input: Tensor, chunks: int) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which the chunks' gradients of a parameter add up without loss."""
    return _WideSums() if input.dtype in NARROW and chunks > 1 else contextlib.nullcontext()


class _WideSums(TorchFunctionMode):
    """Sends the gradient of each use of a half-precision parameter through one float32 node."""

    def __init__(self) -> None:
        super().__init__()
        self._wide: dict[Tensor, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # An attribute, such as `.data` or `.grad`, must be that of the parameter itself.
        if getattr(func, "__name__", "") not in ("__get__", "__set__"):
            args, kwargs = map_aggregate((args, kwargs), self._through_wide_node)
        return func(*args, **(kwargs or {}))

    def _through_wide_node(self, value: Any) -> Any:
        is_parameter = isinstance(value, Tensor) and value.is_leaf and value.requires_grad
        if not (is_parameter and value.dtype in NARROW and torch.is_grad_enabled()):
            return value
        if value not in self._wide:
            self._wide[value] = value.float()
        return _AliasWithGradientTo.apply(value.detach(), self._wide[value])


class _AliasWithGradientTo(torch.autograd.Function):
    """Returns the memory of its first argument, and gives the gradient to its second."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, target: Tensor) -> Tensor:
        return values.detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad
