"""The private names of Dynamo. Only code that Dynamo is tracing imports this slow module."""

from torch._dynamo.comptime import comptime
from torch._dynamo.eval_frame import skip_code

__all__ = ["comptime", "skip_code"]
