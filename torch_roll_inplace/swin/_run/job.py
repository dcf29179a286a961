"""Runs a function of modules on all chunks, and runs it again in backward to get gradients.

`recompute.py` wraps a `Job` in an autograd Function, and `_capture/operators.py` in two operators.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ... import _context
from ..._torch_private import dispatch
from .._base.snapshot import tensor_slots
from . import buffer
from .conditions import Conditions
from .geometry import Chunk, Tiling
from .samples import sample_of

# Such a function takes the modules to use, and then what a `ChunkFunction` takes.
ModulesFunction = Callable[[Any, Tensor, Chunk], Tensor]
# The first is the input's gradient, and the rest are those of the job's tensors.
Gradients = list[Tensor | None]

# A sum of many chunks' gradients would lose too much precision in these dtypes.
NARROW = (torch.float16, torch.bfloat16)
# Forward copies a module's tensors of up to this size, so that users may change them in place.
MAX_COPIED_BYTES = 32 << 10


class UnlistedTensorError(RuntimeError):
    """The function needs the gradient of a tensor that its modules do not hold."""


class Job:
    """All that it takes to repeat a forward pass, but for the values of its tensors."""

    def __init__(
        self, tiling: Tiling, function: ModulesFunction, modules: Any, conditions: Conditions
    ) -> None:
        """Take over `modules`, which must be a snapshot, since the job replaces its tensors."""
        self._tiling, self._conditions = tiling, conditions
        self._function = functools.partial(function, modules)
        # A quantized weight has no gradient, and may not survive `detach`, so it stays put.
        slots = [(h, key) for h, key in tensor_slots(modules) if is_ordinary(h[key])]
        by_id = {id(holder[key]): holder[key] for holder, key in slots}
        places = {identity: place for place, identity in enumerate(by_id)}
        self._slots = [(holder, key, places[id(holder[key])]) for holder, key in slots]
        self.tensors: list[Tensor] = list(by_id.values())
        self.sample: Tensor  # This holds some values of the last chunk of the latest pass.

    def forward(self, input: Tensor, needs: Sequence[bool]) -> tuple[Tensor, set[int]]:
        """Return the output, and which of `tensors` the ops would save for backward.

        A computed tensor that no chunk uses is detached in `tensors`: its graph may be gone.
        """
        leaves = self.bind(_leaves(self.tensors, needs))
        # These storages stay alive, so no other storage can have one of their ids.
        storages, saved = list(map(storage_of, leaves)), set[int]()
        unused = {id(leaf) for leaf, t in zip(leaves, self.tensors, strict=True) if not t.is_leaf}

        def note_saved(tensor: Tensor) -> None:
            saved.add(id(storage_of(tensor)))

        def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
            tokens = tokens.detach().requires_grad_()
            result = self._on_chunk(tokens, chunk)
            # The last chunk is checked too, since it is the one that has a mask.
            if unused or chunk.number in (0, self._tiling.count - 1):
                reached = leaves_of(result)
                unused.difference_update(reached)
                if not reached <= set(map(id, (tokens, *leaves))):
                    raise UnlistedTensorError(
                        "a layer needs the gradient of a tensor that it does not hold"
                    )
            return result.detach()

        # Forward runs in grad mode, so that it uses the same kernels and random draws as backward.
        with torch.enable_grad(), saved_tensors_hooks(note_saved, lambda _: _):
            output = buffer.map_in_one_buffer(input.detach(), self._tiling, on_chunk)
        pairs = zip(self.tensors, leaves, strict=True)
        self.tensors = [t.detach() if id(leaf) in unused else t for t, leaf in pairs]
        return output, {i for i, storage in enumerate(storages) if id(storage) in saved}

    def backward(
        self, grad: Tensor, input: Tensor, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> Gradients:
        differentiable = torch.is_grad_enabled()
        is_batched = dispatch.is_legacy_batched(grad) or dispatch.functorch_is_active()
        with torch.enable_grad():
            if differentiable or is_batched:
                return self._backward_at_once(grad, input, tensors, needs, differentiable)
            return self._backward_in_one_buffer(grad.detach(), input.detach(), tensors, needs)

    def _backward_in_one_buffer(
        self, grad: Tensor, input: Tensor, tensors: Sequence[Tensor], needs: Sequence[bool]
    ) -> Gradients:
        leaves = self.bind(_leaves(tensors, needs))
        wanted = [leaf for leaf in leaves if leaf.requires_grad]
        narrow = [leaf for leaf in wanted if self._sums_wider(leaf)]
        sums: dict[int, Tensor] = {}

        def on_chunk(output_grad: Tensor, chunk: Chunk) -> Tensor:
            tokens = chunk.take_from_unshifted(input).requires_grad_()
            self._on_chunk(tokens, chunk).backward(output_grad, inputs=[tokens, *wanted])
            for leaf in narrow:
                if (part := leaf.grad) is not None:
                    key, leaf.grad = id(leaf), None
                    sums[key] = sums[key].add_(part) if key in sums else part.float()
            return torch.zeros_like(tokens) if tokens.grad is None else tokens.grad

        grads: Gradients = [buffer.map_in_one_buffer(grad, self._tiling, on_chunk)]
        for leaf in leaves:
            grads.append(sums.pop(id(leaf)).to(leaf.dtype) if id(leaf) in sums else leaf.grad)
            # The job outlives this call, and autograd would copy a gradient that we still held.
            leaf.grad = None
        return grads

    def _backward_at_once(
        self,
        grad: Tensor,
        input: Tensor,
        tensors: Sequence[Tensor],
        needs: Sequence[bool],
        differentiable: bool,
    ) -> Gradients:
        """Differentiate all chunks in one graph, as a second derivative needs."""
        # We use aliases, so that the hooks of the originals do not hear of this inner pass.
        input, *tensors = aliases = [
            t.view_as(t) if t.requires_grad and need else t.detach().requires_grad_(need)
            for t, need in zip([input, *tensors], [True, *needs], strict=True)
        ]
        wide = [t.float() if self._sums_wider(t) else t for t in tensors]

        def on_chunk(tokens: Tensor, chunk: Chunk) -> Tensor:
            self.bind([w.to(t.dtype) for w, t in zip(wide, tensors, strict=True)])
            return self._on_chunk(tokens, chunk)

        output = buffer.map_for_autograd(input, self._tiling, on_chunk)
        wanted = [t for t in aliases if t.requires_grad]
        options = {"create_graph": differentiable, "allow_unused": True}
        grads = iter(torch.autograd.grad(output, wanted, grad, **options))
        return [next(grads) if t.requires_grad else None for t in aliases]

    def _on_chunk(self, tokens: Tensor, chunk: Chunk) -> Tensor:
        with self._conditions.restored():
            result = self._function(tokens, chunk)
        if chunk.number == self._tiling.count - 1:
            self.sample = sample_of(result)
        return result

    def _sums_wider(self, tensor: Tensor) -> bool:
        return tensor.requires_grad and tensor.dtype in NARROW and self._tiling.count > 1

    def bind(self, tensors: list[Tensor]) -> list[Tensor]:
        for holder, key, place in self._slots:
            holder[key] = tensors[place]
        return tensors


def is_ordinary(tensor: Tensor) -> bool:
    return type(tensor) in (Tensor, torch.nn.Parameter) or not (
        _context.intercepts(tensor) or _context.overrides_functions(tensor)
    )


def leaves_of(result: Tensor) -> set[int]:
    """Return the ids of the tensors that a backward pass from `result` would give gradients."""
    return {id(node.variable) for node in nodes_of(result) if hasattr(node, "variable")}


def nodes_of(result: Tensor) -> set[Any]:
    seen, stack = set(), [result.grad_fn]
    while stack:
        if (node := stack.pop()) is not None and node not in seen:
            seen.add(node)
            stack += [source for source, _ in node.next_functions]
    return seen


def _leaves(tensors: Sequence[Tensor], needs: Sequence[bool]) -> list[Tensor]:
    return [t.detach().requires_grad_(need) for t, need in zip(tensors, needs, strict=True)]


def storage_of(tensor: Tensor) -> object:
    try:
        return tensor.untyped_storage()
    except RuntimeError:  # A sparse tensor has no storage, so all sparse tensors count as one.
        return None
