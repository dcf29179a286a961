"""In-place ``torch.roll``. Importing this package installs ``Tensor.roll_``."""

import inspect as _inspect

import torch

from . import swin
from ._export.tracer import script_as_operator as _script_as_operator
from ._functions import fftshift_, ifftshift_, roll_, roll_each_
from ._library import library_path
from ._operators import registration as _registration

__version__ = "0.6.0"
__all__ = ["fftshift_", "ifftshift_", "library_path", "roll_", "roll_each_", "swin"]

_registration.register()
for _function in (roll_, fftshift_, ifftshift_, roll_each_):
    _script_as_operator(_function, _function.__name__.replace("each_", "each_v2_"))
    # Spelled out by `help`, the annotations would fill a screen.
    _parameters = _inspect.signature(_function).parameters.values()
    _bare = [parameter.replace(annotation=parameter.empty) for parameter in _parameters]
    vars(_function)["__signature__"] = _inspect.Signature(_bare)
# PyTorch's own would stay, but not that of an earlier import.
if getattr(getattr(torch.Tensor, "roll_", roll_), "__module__", None) == roll_.__module__:
    torch.Tensor.roll_ = roll_  # type: ignore[attr-defined]
    # fx would otherwise record the method as a node that it may drop.
    torch.fx.Proxy.roll_ = roll_  # type: ignore[attr-defined]
