"""Every private or deprecated torch name that the package uses.

Each is looked up by its spelling, so a torch that lacks one loses only the route that needs it.
"""

import contextlib
import ctypes
import functools
import inspect
import operator
import pkgutil
import sys
import threading
import weakref
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from . import _system


def _find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _refusal(name: str, route: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"torch_roll_inplace cannot roll in place {route} on torch {torch.__version__}, which "
            f"lacks {name.replace(':', '.')}. Update torch_roll_inplace, or use torch.roll there."
        )

    return refuse


def _need(name: str, route: str) -> Any:
    return _find(name) or _refusal(name, route)


# Modes, transforms and tracers. One that we cannot ask about must not have bytes move behind its
# back, so the native operators get a kernel that refuses at its dispatch key.
REFUSALS_BY_KEY: dict[str, Callable[..., NoReturn]] = {}


def _question(name: str, key: str, route: str) -> Any:
    if found := _find(name):
        return found
    REFUSALS_BY_KEY[key] = _refusal(name, route)
    return lambda *args: False


_FUNC = "under torch.func"
functorch_is_active: Callable[[], bool] = _question(
    "torch._C:_are_functorch_transforms_active", "FuncTorchDynamicLayerFrontMode", _FUNC
)
dispatch_modes_of_thread: Callable[[], int] = _question(
    "torch._C:_len_torch_dispatch_stack", "Python", "under a dispatch mode"
)
# The wrappers of `is_grads_batched` and of C++ functionalization, which know only built-in ops.
is_legacy_batched: Callable[[Tensor], bool] = _question(
    "torch._C:_functorch.is_legacy_batchedtensor", "Batched", "with is_grads_batched"
)
is_functional: Callable[[Tensor], bool] = _question(
    "torch:_is_functional_tensor", "Functionalize", "under functionalization"
)
is_pre_dispatch: Callable[[], bool] = functools.partial(
    _question("torch._C:_dispatch_tls_is_dispatch_key_included", "PreDispatch", "in an export"),
    _find("torch._C:DispatchKey.PreDispatch") or "PreDispatch",
)
_EMPTY = torch.empty(0, device="cpu")  # whose sizes are tensors to the tracer
is_tracing: Callable[[], bool] = _find("torch._C:_is_tracing") or (
    lambda: isinstance(_EMPTY.numel(), Tensor)
)
_FAKE_CLASSES = (
    _find("torch._subclasses.fake_tensor:FakeTensor"),
    _find("torch._subclasses.functional_tensor:FunctionalTensor"),
)
_PLAIN_DISPATCH = Tensor.__torch_dispatch__


def intercepts(tensor: Tensor) -> bool:
    """Whether the class of `tensor` sees each operator that is called on it."""
    return type(tensor).__torch_dispatch__ is not _PLAIN_DISPATCH


def overrides_functions(tensor: Tensor) -> bool:
    return type(tensor).__torch_function__ is not torch.nn.Parameter.__torch_function__


def is_fake(tensor: Tensor) -> bool:
    return intercepts(tensor) if None in _FAKE_CLASSES else isinstance(tensor, _FAKE_CLASSES)


# Some flags are shared by all threads, so these also ask what this thread is doing.
_onnx_flag = _find("torch.onnx:is_in_onnx_export") or (lambda: True)
_EXPORTERS = ("torch.export.", "torch._export.")


def is_compiling() -> bool:
    return is_dynamo_compiling() or (
        torch.compiler.is_compiling() and _is_called_from("torch._dynamo.convert", *_EXPORTERS)
    )


def is_exporting() -> bool:
    return torch.compiler.is_exporting() and _is_called_from(*_EXPORTERS)


def is_exporting_to_onnx() -> bool:
    return _onnx_flag() and _is_called_from("torch.onnx.")


def _is_called_from(*modules: str) -> bool:
    frame: Any = sys._getframe()
    while frame and not str(frame.f_globals.get("__name__")).startswith(modules):
        frame = frame.f_back
    return frame is not None


# Autograd and the dispatcher.
_call_boxed = _find("torch._C:_dispatch_call_boxed")
_below_autograd = _need(
    "torch._C:_AutoDispatchBelowAutograd", "when compiled or under a dispatch mode"
)
_creation_of_view = _find("torch._C:_autograd._get_creation_meta")
_ORDINARY_VIEW = _find("torch._C:_autograd.CreationMeta.DEFAULT")
_graph_with_dual_level_exists = False


def without_python_overhead(op: Any) -> Callable[..., None]:
    """Return `op` as a function that does not look for `__torch_function__` overrides."""
    handle = getattr(op, "_handle", None)
    return functools.partial(_call_boxed, handle) if _call_boxed and handle else op


def call_below_autograd(function: Callable[[Tensor], Tensor], input: Tensor) -> Tensor:
    with _below_autograd():
        return function(input)


read_version: Callable[[Tensor], int] = operator.attrgetter("_version")


def version_of(tensor: Tensor) -> int | None:
    """An inference tensor has none, even once its `.data` has been replaced."""
    try:
        return None if tensor.is_inference() else read_version(tensor)
    except RuntimeError:
        return None


def base_of(view: Tensor) -> Tensor | None:
    base = getattr(view, "_base", None)
    return getattr(view, "_inference_mode_base", None) if base is None else base


def may_be_protected_view(tensor: Tensor) -> bool:
    """Whether autograd may refuse to rewrite the history of `tensor`, because it is a view."""
    base = getattr(tensor, "_base", tensor)
    return base is not None and (
        base is tensor
        or base.is_leaf
        or not _creation_of_view
        or _creation_of_view(tensor) != _ORDINARY_VIEW
    )


def forward_ad_may_be_active() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def note_dual_level_in_graph() -> None:
    global _graph_with_dual_level_exists
    _graph_with_dual_level_exists |= forward_ad_may_be_active()


def may_have_tangent(tensor: Tensor) -> bool:
    if _graph_with_dual_level_exists:  # in 2.14, Dynamo's graphs do not tell `forward_ad`
        with contextlib.suppress(RuntimeError):  # a layout that has no tangents
            if forward_ad.unpack_dual(tensor, level=0).tangent is not None:
                return True
    return getattr(forward_ad, "_current_level", 0) >= 0


# The fast path's C++ symbols: a tensor's handle, moving its version, and whether a profiler or any
# other observer of operators is on. Each is spelled as all compilers do.
FAST_PATH_SYMBOLS = (
    ("torch_tensor_from_pyobject",),
    (
        "_ZN5torch8autograd4impl12bump_versionERKN2at6TensorE",
        "?bump_version@impl@autograd@torch@@YAXAEBVTensor@at@@@Z",
    ),
    ("_ZN2at12hasCallbacksEv", "?hasCallbacks@at@@YA_NXZ"),
)
dispatch_keys_of: Callable[[Tensor], Any] = _find("torch._C:_dispatch_keys")
_KeySet, _Key = _find("torch._C:DispatchKeySet"), _find("torch._C:DispatchKey")
# Holds "namespace/operator/key" for each kernel that Python has registered.
PYTHON_KERNELS: Any = _find("torch.library:_impls")


_keys_of_thread = _find("torch._C:_dispatch_tls_local_include_set")
_parse_key = _find("torch._C:_dispatch_key_parse") or (lambda name: None)
bits_of: Callable[[Any], int] = getattr(_KeySet, "raw_repr", None)  # type: ignore[assignment]


def _bits(*names: str) -> int:
    """Return the set of those of these dispatch keys that this torch has."""
    bits = 0
    for name in names:
        with contextlib.suppress(RuntimeError, TypeError):
            bits |= bits_of(_KeySet(_parse_key(name) or getattr(_Key, name, None)))
    return bits


NOT_ALWAYS_ON = ~_bits("BackendSelect", "ADInplaceOrView")
# A thread may also have these while native code moves bytes. None of them replaces a kernel.
NOT_HANDLED = NOT_ALWAYS_ON & ~_bits(
    *("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode", "FuncTorchVmapMode"),
    *("VmapMode", "Tracer", "PreDispatch", "PythonDispatcher", "PythonTLSSnapshot"),
)


class _AskedKeys:
    @property
    def value(self) -> int:
        return -1 if _keys_of_thread is None or bits_of is None else bits_of(_keys_of_thread())


class _Thread(threading.local):
    """`keys.value` has the bits of this thread's dispatch keys, but for those that are always on.

    Asking takes a fifth of a small roll's time. So on Linux, where the loader finds a thread's own
    variables, c10's is read, if it is seen to say the same.
    """

    keys: Any = _AskedKeys()

    def __init__(self) -> None:
        name = "_ZN3c104impl26raw_local_dispatch_key_setE"
        if sys.platform == "linux" and (address := _system.address_in_torch(name)):
            variable, differences = ctypes.c_uint64.from_address(address), set()
            for mode in (False, True):
                with torch.inference_mode(mode):
                    differences.add(variable.value ^ self.keys.value)
            if differences == {~NOT_ALWAYS_ON}:
                self.keys = variable


thread = _Thread()


AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu")
_function_modes = _find("torch._C:_len_torch_function_stack") or (lambda: 0)
_pop_function_mode = _need("torch._C:_pop_torch_function_stack", "in a converted Swin block")
_push_function_mode = _need("torch._C:_push_on_torch_function_stack", "in a converted Swin block")


@contextlib.contextmanager
def without_function_modes() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for _ in range(_function_modes()):
            stack.callback(_push_function_mode, _pop_function_mode())
        yield


def thread_is_plain() -> bool:
    """Whether this thread is known to have no mode, transform, tracer or hook on its ops."""
    autocasts = any(map(torch.is_autocast_enabled, AUTOCAST_DEVICES))
    has_mode = thread.keys.value & NOT_ALWAYS_ON or torch.overrides.has_torch_function((_EMPTY,))
    in_function = may_be_in_checkpoint() and not torch.is_inference_mode_enabled()
    return not (has_mode or autocasts or in_function or forward_ad_may_be_active())


def ordinary_keys(device_type: str) -> dict[int, bool]:
    """Map the bits of a plain dense tensor's keys to whether it is an inference tensor."""
    if dispatch_keys_of is None or PYTHON_KERNELS is None or REFUSALS_BY_KEY:
        return {}
    device = device_type.upper()
    for_inference = _bits(device, f"Autocast{device}")
    return {
        for_inference: True,
        for_inference | _bits("ADInplaceOrView", f"Autograd{device}"): False,
    }


# The insides of modules.
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = {kind: vars(torch.nn.modules.module).get(f"_global{kind}") for kind in _HOOKS}
_CALL = "_compiled_call_impl"
PARAMETERS, BUFFERS, CHILDREN = "_parameters", "_buffers", "_modules"
MODULE_INTERNALS = frozenset({*vars(torch.nn.Module()), _CALL} - {"training"})


def hooks_of(module: torch.nn.Module | None) -> dict[int, Any] | None:
    """Return a table of a module's hooks, or of the global ones, that is not empty."""
    tables = _GLOBAL_HOOKS if module is None else vars(module)
    for kind in _HOOKS:
        if (table := tables.get(kind)) or table is None:
            return table or {0: "perhaps"}
    return None


def caches_parametrizations() -> bool:
    return bool(getattr(torch.nn.utils.parametrize, "_cache_enabled", True))


def bypass_hooks(module: torch.nn.Module) -> None:
    """Make calls of `module` go straight to its forward."""
    own: Any = weakref.ref(module)  # a cycle would keep its tensors alive
    vars(module)[_CALL] = lambda *args, **kwargs: own().forward(*args, **kwargs)


# Where this thread is in autograd's work.
_SWIN = "in a converted Swin block"
_backward_id = _need("torch._C:_current_graph_task_id", _SWIN)
_takes_tangents = _need("torch._C:_is_fwd_grad_enabled", _SWIN)
_engine = _find("torch.autograd:Variable._execution_engine")
_top_hooks = _need("torch._C:_autograd._top_saved_tensors_default_hooks", _SWIN)
_pop_hooks = _need("torch._C:_autograd._pop_saved_tensors_default_hooks", _SWIN)
_push_hooks = _need("torch._C:_autograd._push_saved_tensors_default_hooks", _SWIN)
_CheckpointFrame = _find("torch.utils.checkpoint:_CheckpointFrame") or ()


def backward_id() -> int | None:
    number: int = _backward_id()
    return None if number < 0 else number


def has_saved_tensors_hooks() -> bool:
    return _top_hooks(True) is not None


def may_be_in_checkpoint() -> bool:
    # An autograd Function turns forward-mode AD off for its forward.
    return not _takes_tangents() or _backward_id() >= 0 or has_saved_tensors_hooks()


def running_checkpoints() -> tuple[list[object], tuple[object, Hashable] | None]:
    """Return those in their first pass, and the one that is being recomputed, with which time.

    A reentrant one is an autograd Function with "Checkpoint" in its name, as in torch, DeepSpeed
    and Megatron. The other kind is known to its saved-tensor hooks.
    """
    first_passes, recomputation, stack = [], None, []
    try:
        while (hooks := _top_hooks(True)) is not None:
            _pop_hooks()
            stack.append(hooks)
    finally:
        for hooks in reversed(stack):
            _push_hooks(*hooks)
    for pack, _ in stack:
        for cell in getattr(inspect.unwrap(pack), "__closure__", None) or ():
            with contextlib.suppress(ValueError):  # an empty cell
                held = cell.cell_contents
                if isinstance(held, _CheckpointFrame) and recomputation is None:
                    first_passes.append(held)
                elif type(held) is weakref.ref and isinstance(held(), _CheckpointFrame):
                    recomputation = recomputation or (held(), pack)
    frame: Any = sys._getframe()
    while frame := frame.f_back:
        code = frame.f_code
        if code.co_name in ("forward", "backward") and code.co_varnames[:1] == ("ctx",):
            ctx = frame.f_locals.get("ctx")
            if "Checkpoint" in type(ctx).__name__:
                if code.co_name == "backward":
                    return first_passes, recomputation or (ctx, backward_id())
                first_passes.append(ctx)
    return first_passes, recomputation


def after_backward(callback: Callable[[], None]) -> bool:
    """Have the running backward pass end with `callback`, and return whether that is possible."""
    if _engine is not None:
        _engine.queue_callback(callback)
    return _engine is not None


# Random draws, and settings of the whole process.
_DispatchMode: Any = _find("torch.utils._python_dispatch:TorchDispatchMode") or object
_push_mode = _need("torch._C:_push_on_torch_dispatch_stack", _SWIN)
_pop_mode = _need("torch._C:_pop_torch_dispatch_stack", _SWIN)
attention_kernels: Callable[[], list[Any]] = functools.partial(
    _find("torch.nn.attention:_cur_sdpa_kernel_backends") or (lambda _: []), True
)


class _DrawMode(_DispatchMode):  # type: ignore[misc]
    def __init__(self, generator: Callable[[], torch.Generator]) -> None:
        super().__init__()
        self.generator = generator

    def dispatch(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded in getattr(op, "tags", ()):
            given = {a.name: a.default_value for a in op._schema.arguments}
            given |= dict(zip(given, args, strict=False)) | kwargs
            if all(given.get(name) != 0 for name in ("dropout_p", "train", "training")):
                return op.overloadpacket(*args, **kwargs | {"generator": self.generator()})
        return op(*args, **kwargs)


_DrawMode.__torch_dispatch__ = _DrawMode.dispatch  # in the class body, it would import Dynamo


@contextlib.contextmanager
def drawing_from(generator: Callable[[], torch.Generator]) -> Iterator[None]:
    """Give each random op of this thread `generator()`, which may raise instead."""
    mode = _DrawMode(generator)  # torch 2.10 crashes if its stack holds the only reference
    _push_mode(mode)  # entering the mode would set flags that all threads share
    try:
        yield
    finally:
        _pop_mode(None)


def chooses_kernels(builtin: Any) -> bool:
    """Whether a function of torch's C++ sets the process's attention kernels or precision."""
    name = getattr(builtin, "__name__", "")
    return name.startswith("_set_") and any(word in name for word in ("sdp", "tf32", "precision"))


def unseen_by_dynamo(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `torch.compiler.disable`, which would import Dynamo."""
    disabled = functools.cache(lambda: torch.compiler.disable(function))
    return lambda *args: (disabled() if "torch._dynamo" in sys.modules else function)(*args)


def is_scripted(module: torch.nn.Module) -> bool:
    return not isinstance(vars(module).get(PARAMETERS), dict)


_is_profiling = _find("torch._C:_autograd._profiler_enabled") or (lambda: False)


def profile_memory(call: Callable[[], object]) -> list[tuple[str, str, int]]:
    """Return the name, device and allocated bytes of each event of `call`, in order."""
    if _is_profiling():
        raise RuntimeError("cannot measure memory while another profiler is running")
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        call()
    results: Any = profile.kineto_results
    events = []
    for event in sorted(results.events(), key=lambda event: event.start_ns()):
        kind, index = event.device_type().name.lower(), event.device_index()
        size = event.nbytes() if event.name() == "[memory]" else 0
        events.append((event.name(), kind if kind == "cpu" else f"{kind}:{index}", size))
    return events


# torch.func.
_interpreters = _need("torch._C:_functorch.get_interpreter_stack", _FUNC)


def active_transforms() -> set[str]:
    """Return some of "Vmap", "Grad", "Jvp" and "Functionalize"."""
    return {level.key().name for level in _interpreters() or ()} if functorch_is_active() else set()


# Views under functionalization.
_views_of = _find("torch._C:_functionalization.get_view_meta_sequence")
_replay_views = _find("torch._C:_functionalization.apply_view_meta_sequence")
_UNFOLD = _find("torch._C:_functionalization.unfold_ViewMeta")
CAN_SEE_VIEWS = (
    all((_views_of, _replay_views, hasattr(_UNFOLD, "as_tuple"), _FAKE_CLASSES[1]))
    and "Functionalize" not in REFUSALS_BY_KEY
)


def view_steps(tensor: Tensor) -> list[Any]:
    """Return the views that lead to a tensor under functionalization, and none for any other."""
    inner = tensor.elem if isinstance(tensor, _FAKE_CLASSES[1]) else tensor
    return list(_views_of(inner)) if is_functional(inner) else []


def replay_views(base: Tensor, steps: Sequence[Any]) -> Tensor:
    view: Tensor = _replay_views(base, list(steps))
    return view


def unfold_arguments(step: Any) -> tuple[int, int, int] | None:
    """Return the dim, size and stride of the windows, if `step` is an `unfold`."""
    return step.as_tuple()[-3:] if isinstance(step, _UNFOLD) else None


# TorchScript, its tracer, and the ONNX exporter that is built on them.
_TRACE = "in a trace"
script = _need("torch.jit:script", _TRACE)
_tracer = _need("torch._C:_get_tracing_state", _TRACE)
_set_tracer = _need("torch._C:_set_tracing_state", _TRACE)
_traced_value = _need("torch._C:_get_value_trace", _TRACE)
_set_traced_value = _need("torch._C:_set_value_trace", _TRACE)
register_onnx_symbolic = _find("torch.onnx:register_custom_op_symbolic")


def script_as_operator(function: Any, qualified_name: str) -> None:
    """Make TorchScript compile calls to `function` as calls to an operator."""
    name = "torch.jit._builtins:_register_builtin"
    if register := _find(name):
        register(function, qualified_name)
    else:
        function.__prepare_scriptable__ = _refusal(name, "in scripted code")


def trace_as(tensor: Tensor, other: Tensor) -> None:
    """Have the tracer read `other` wherever `tensor` is used from now on."""
    _set_traced_value(tensor, _traced_value(other))


@contextlib.contextmanager
def tracing_paused() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if is_tracing():
            state = _tracer()
            _set_tracer(None)
            stack.callback(_set_tracer, state)
        yield


def onnx_symbolic(qualified_name: str, opset: int) -> Any:
    """Return the function that exports an operator at present, if that can be found out."""
    name = "torch.onnx._internal.torchscript_exporter.registration:registry.get_function_group"
    group = (_find(name) or (lambda _: None))(qualified_name)
    return group and group.get(opset)


# Inductor. Without any of these, compiled rolls keep their copies.
def extend_compile_cache_key(key_of: Callable[[Any], str | None], key: str) -> None:
    """Add `key_of(module)` to the cache key of each graph, or failing that, `key` to all."""
    details = _find("torch._inductor.codecache:FxGraphHashDetails")
    if details is None:
        if key not in torch.compiler.config.cache_key_tag:
            torch.compiler.config.cache_key_tag += key
    elif getattr(details.__init__, "key_of", None) is not key_of:
        initialise = details.__init__

        @functools.wraps(initialise)
        def extended(self: Any, gm: Any, *args: Any, **kwargs: Any) -> None:
            initialise(self, gm, *args, **kwargs)
            if addition := key_of(gm):
                self.torch_roll_inplace = addition

        extended.key_of = key_of  # type: ignore[attr-defined]
        details.__init__ = extended


def _what_the_caller_gets(output: torch.fx.Node, value: torch.fx.Node) -> list[tuple[str, Any]]:
    """Return the kind of each output that is `value`, and the input that it views."""
    with contextlib.suppress(AttributeError, IndexError, KeyError, TypeError, ValueError):
        infos = _find("torch._guards:TracingContext").try_get().fw_metadata.output_info
        values: Any = output.args[0]
        inputs = dict(enumerate(output.graph.find_nodes(op="placeholder")))
        described = [d for v, d in zip(values, output.meta["desc"], strict=True) if v is value]
        if all(type(description).__name__ == "PlainAOTOutput" for description in described):
            found = (infos[description.idx] for description in described)
            return [(info.output_type.name, inputs.get(info.base_idx)) for info in found]
    return [("unknown", None)]


def is_alias_of_input(output: torch.fx.Node, value: torch.fx.Node, input: torch.fx.Node) -> bool:
    gets = _what_the_caller_gets(output, value)
    return all(kind in ("alias_of_input", "is_input") and base is input for kind, base in gets)


def is_no_alias(output: torch.fx.Node, value: torch.fx.Node) -> bool:
    return all(kind == "non_alias" for kind, _ in _what_the_caller_gets(output, value))


def may_mutate(op: Any) -> bool:
    return bool(getattr(getattr(op, "_schema", None), "is_mutable", True))


def find_is_known_true() -> Callable[[Any], bool]:
    """Return the form of `is_known_true` that Dynamo can trace."""
    ask = _find("torch.fx.experimental.symbolic_shapes:statically_known_true")
    return ask or (lambda condition: False)


example_of: Callable[[Any], int] = operator.attrgetter("node.hint")  # of a symbolic size


def is_known_true(condition: Any) -> bool:
    """Whether a symbolic condition holds for all sizes. Asking adds no guard."""
    return condition if isinstance(condition, bool) else find_is_known_true()(condition)


def extend_inductor(graph_pass: Callable[[torch.fx.Graph], None], ops: Collection[Any]) -> None:
    """Run `graph_pass`, which emits the mutating `ops`, where Inductor first allows mutation."""
    if "torch._inductor.compile_fx" not in sys.modules:
        return
    reinplace = _find("torch._inductor.fx_passes.post_grad:reinplace_inplaceable_ops")
    if reinplace is None or getattr(reinplace, "preceded_by", None) is graph_pass:
        return
    parts = (
        _find("torch._inductor.graph:GraphLowering.mark_buffer_mutated"),
        _find("torch._inductor.virtualized:V"),
        _find("torch._inductor.lowering:make_fallback"),
        _find("torch._inductor.lowering:constrain_to_fake_tensors"),
        _find("torch._inductor.lowering:lowerings"),
    )
    if any(part is None for part in parts):
        return
    realize_readers, current, make_fallback, keep_strides, lowerings = parts

    def lower(as_extern_call: Callable[..., Any], input: Any, *args: Any, **kwargs: Any) -> Any:
        # Inductor does this only after it has scheduled the call, so they would read too late.
        input.realize()
        realize_readers(current.graph, input.get_name())
        return as_extern_call(input, *args, **kwargs)

    @functools.wraps(reinplace)
    def both(*args: Any, **kwargs: Any) -> Any:
        for graph in (arg for arg in args if isinstance(arg, torch.fx.Graph)):
            graph_pass(graph)
            if any(node.target in ops for node in graph.nodes):
                _update_fake_values(graph, args[0])
        return reinplace(*args, **kwargs)

    with contextlib.suppress(TypeError):  # a changed signature
        for op in ops:
            make_fallback(op, keep_strides, warn=False)
            lowerings[op] = functools.partial(lower, lowerings[op])
        both.preceded_by = graph_pass  # type: ignore[attr-defined]
        sys.modules["torch._inductor.fx_passes.post_grad"].reinplace_inplaceable_ops = both  # type: ignore[attr-defined]


def _update_fake_values(graph: torch.fx.Graph, updater: Any) -> None:
    """Inductor raises if a fused op gets another input, so run its update past those ops."""
    fused = {n: n.target for n in graph.nodes if hasattr(n.target, "_inductor_lowering_function")}
    if fused and all(hasattr(updater, name) for name in ("processed_hashes", "hash_node")):
        for node in fused:
            node.target = functools.partial(lambda value, /, *_, **__: value, node.meta.get("val"))
        updater.incremental_update()
        for node, target in fused.items():
            node.target = target
            if isinstance(updater.processed_hashes, dict):
                updater.processed_hashes[node] = updater.hash_node(node)
            else:
                updater.processed_hashes.add(updater.hash_node(node))
