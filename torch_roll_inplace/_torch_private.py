"""Every use of a private torch API, so that a torch upgrade has one file to check."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import FakeTensor
from torch._subclasses.functional_tensor import FunctionalTensor
from torch.autograd import forward_ad
from torch.jit._builtins import _register_builtin

functorch_is_active: Callable[[], bool] = torch._C._are_functorch_transforms_active
is_functorch_wrapper: Callable[[Tensor], bool] = _functorch.is_functorch_wrapped_tensor
dispatch_modes_of_thread: Callable[[], int] = torch._C._len_torch_dispatch_stack
is_pre_dispatch: Callable[[], bool] = functools.partial(
    torch._C._dispatch_tls_is_dispatch_key_included, torch._C.DispatchKey.PreDispatch
)
is_tracing: Callable[[], bool] = torch._C._is_tracing
share_storage: Callable[[Tensor, Tensor], bool] = torch._C._is_alias_of  # type: ignore[attr-defined]
increment_versions: Callable[[tuple[Tensor, ...]], None] = torch._C._increment_version
# The wrappers of `is_grads_batched` and of C++ functionalization, which know only built-in ops.
is_legacy_batched: Callable[[Tensor], bool] = _functorch.is_legacy_batchedtensor
is_functional: Callable[[Tensor], bool] = torch._is_functional_tensor

# Dynamo's graphs enter a dual level without telling `forward_ad`.
_graph_with_dual_level_exists = False


def forward_ad_is_active() -> bool:
    return forward_ad._current_level >= 0


def may_have_tangent(tensor: Tensor) -> bool:
    return forward_ad._current_level >= 0 or (
        _graph_with_dual_level_exists and forward_ad.unpack_dual(tensor, level=0)[1] is not None
    )


def note_dual_level_in_graph() -> None:
    global _graph_with_dual_level_exists
    _graph_with_dual_level_exists |= forward_ad_is_active()


def without_python_overhead(op: torch._ops.OpOverload) -> Callable[..., None]:
    """Return `op` as a function that does not look for `__torch_function__` overrides."""
    return functools.partial(torch._C._dispatch_call_boxed, op._handle)


def call_below_autograd(op: Callable[..., Tensor], *args: object) -> Tensor:
    with torch._C._AutoDispatchBelowAutograd():
        return op(*args)


def is_functionalizing() -> bool:
    return _functorch.TransformType.Functionalize in _transforms()


def grad_transform_is_active() -> bool:
    return any(kind != _functorch.TransformType.Vmap for kind in _transforms())


def _transforms() -> list[object]:
    return [interpreter.key() for interpreter in _functorch.get_interpreter_stack() or ()]


def tensor_at_each_level(tensor: Tensor) -> Iterator[Tensor]:
    yield tensor
    if is_functorch_wrapper(tensor):
        yield from tensor_at_each_level(_functorch.get_unwrapped(tensor))


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, (FakeTensor, FunctionalTensor))


def view_steps(tensor: Tensor) -> list[Any]:
    """Return the views that lead to a tensor under functionalization, and none for any other."""
    inner = tensor.elem if isinstance(tensor, FunctionalTensor) else tensor
    with contextlib.suppress(AttributeError):
        if is_functional(inner):
            return list(torch._C._functionalization.get_view_meta_sequence(inner))
    return []


def replay_views(base: Tensor, steps: Sequence[Any]) -> Tensor:
    view: Tensor = torch._C._functionalization.apply_view_meta_sequence(base, list(steps))
    return view


def unfold_arguments(step: Any) -> tuple[int, int, int] | None:
    """Return the dim, size and stride of the windows, if `step` is an `unfold`."""
    return step.as_tuple()[-3:] if type(step).__name__ == "unfold_ViewMeta" else None


def functional_base(view: Tensor) -> Tensor | None:
    return getattr(view, "_inference_mode_base", None) if view._base is None else view._base


def is_protected_view(tensor: Tensor) -> bool:
    """Whether `tensor` is a view whose history autograd refuses to rewrite."""
    base = tensor._base
    if base is None:
        return False
    autograd = torch._C._autograd
    creation = autograd._get_creation_meta(tensor)
    return base.is_leaf or creation != autograd.CreationMeta.DEFAULT


def script_as_operator(function: Callable[..., object], operator: str) -> None:
    """Make TorchScript compile calls to `function` as calls to `operator`."""
    _register_builtin(function, operator)


def has_hooks(module: torch.nn.Module) -> bool:
    return bool(
        module._forward_hooks
        or module._forward_pre_hooks
        or module._backward_hooks
        or module._backward_pre_hooks
    )


def trace_as(tensor: Tensor, other: Tensor) -> None:
    """Have the TorchScript tracer read `other` wherever `tensor` is used from now on."""
    torch._C._set_value_trace(tensor, torch._C._get_value_trace(other))  # type: ignore[attr-defined]


@contextlib.contextmanager
def tracing_paused() -> Iterator[None]:
    state = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._set_tracing_state(state)  # type: ignore[attr-defined]


def add_to_compile_cache_key(name: str, key: str) -> None:
    try:
        from torch._inductor import config

        keys = config.unsafe_marked_cacheable_functions
        if keys.get(name) != key:
            config.unsafe_marked_cacheable_functions = {**keys, name: key}
    except (ImportError, AttributeError):
        # Second best, because this tag also names the profiles of dynamic shapes.
        if key not in torch.compiler.config.cache_key_tag:
            torch.compiler.config.cache_key_tag += key


def is_alias_of_input(output: torch.fx.Node, value: torch.fx.Node, input: torch.fx.Node) -> bool:
    """Whether the caller is known to get a view of `input` wherever the graph returns `value`."""
    with contextlib.suppress(AttributeError, IndexError, KeyError, ValueError):
        context: Any = torch._guards.TracingContext.try_get()
        values: Any = output.args[0]
        inputs = output.graph.find_nodes(op="placeholder")
        described = [d for v, d in zip(values, output.meta["desc"], strict=True) if v is value]
        return all(
            type(description).__name__ == "PlainAOTOutput"
            and (info := context.fw_metadata.output_info[description.idx]).output_type.name
            in ("alias_of_input", "is_input")
            and inputs[info.base_idx] is input
            for description in described
        )
    return False


def extend_inductor(graph_pass: Callable[[torch.fx.Graph], None], ops: Iterable[Any]) -> None:
    """Run `graph_pass`, which emits the mutating `ops`, where Inductor first allows mutation.

    If this torch lacks any part of that, leave Inductor as it is.
    """
    if "torch._inductor.compile_fx" not in sys.modules:
        return
    with contextlib.suppress(ImportError, AttributeError, TypeError):
        from torch._inductor import graph, lowering, virtualized
        from torch._inductor.fx_passes import post_grad

        reinplace = post_grad.reinplace_inplaceable_ops
        if getattr(reinplace, "preceded_by", None) is graph_pass:
            return
        realize_readers = graph.GraphLowering.mark_buffer_mutated

        def lower(as_extern_call: Callable[..., Any], input: Any, *args: Any, **kwargs: Any) -> Any:
            # Inductor does this only after it has scheduled the call, so they would read too late.
            input.realize()
            realize_readers(virtualized.V.graph, input.get_name())
            return as_extern_call(input, *args, **kwargs)

        for op in ops:
            lowering.make_fallback(op, lowering.constrain_to_fake_tensors, warn=False)
            lowering.lowerings[op] = functools.partial(lower, lowering.lowerings[op])

        @functools.wraps(reinplace)
        def both(*args: Any, **kwargs: Any) -> Any:
            for fx_graph in (arg for arg in args if isinstance(arg, torch.fx.Graph)):
                graph_pass(fx_graph)
            return reinplace(*args, **kwargs)

        both.preceded_by = graph_pass  # type: ignore[attr-defined]
        post_grad.reinplace_inplaceable_ops = both
