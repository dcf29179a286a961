"""The private names of Dynamo, for the code of `swin/` that Dynamo traces."""

from torch._dynamo.comptime import comptime
from torch._dynamo.eval_frame import skip_code
from torch.fx.experimental.symbolic_shapes import statically_known_true

__all__ = ["comptime", "skip_code", "statically_known_true"]
