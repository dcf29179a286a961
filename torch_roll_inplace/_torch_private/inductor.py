"""The private names of Inductor. `_inductor/` imports this once Inductor compiles a roll."""

from operator import attrgetter

from torch._guards import TracingContext
from torch._inductor.fx_passes import post_grad
from torch._inductor.lowering import constrain_to_fake_tensors, lowerings, make_fallback
from torch._inductor.virtualized import V
from torch.fx.experimental.symbolic_shapes import statically_known_true

__all__ = [
    "TracingContext",
    "V",
    "constrain_to_fake_tensors",
    "lowerings",
    "make_fallback",
    "post_grad",
    "statically_known_true",
]

schema_of = attrgetter("_schema")
# A node's target has this attribute if it stands for several ops that Inductor has fused.
IS_FUSED = "_inductor_lowering_function"
