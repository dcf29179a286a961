"""For `_inductor/`. Without any of these, compiled rolls keep their copies.

Importing Inductor is slow, so each is a spelling that its user gives to `find`.
"""

DYNAMO, COMPILER = "torch._dynamo", "torch._inductor.compile_fx"
CACHE_KEY = "torch._inductor.codecache:FxGraphHashDetails"
TRACING_CONTEXT = "torch._guards:TracingContext"
IS_KNOWN_TRUE = "torch.fx.experimental.symbolic_shapes:statically_known_true"
IN_PLACE_PASS = "torch._inductor.fx_passes.post_grad:reinplace_inplaceable_ops"
LOWERING = (
    "torch._inductor.graph:GraphLowering.mark_buffer_mutated",
    "torch._inductor.virtualized:V",
    "torch._inductor.lowering:make_fallback",
    "torch._inductor.lowering:constrain_to_fake_tensors",
    "torch._inductor.lowering:lowerings",
)
# Attributes of an operator.
SCHEMA, IS_FUSED = "_schema", "_inductor_lowering_function"
