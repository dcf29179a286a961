"""In-place ``torch.roll``. Importing this package installs ``Tensor.roll_``."""

import torch

from . import _registration, swin
from ._api import fftshift_, ifftshift_, roll_, roll_each_
from ._library import library_path

__version__ = "0.1.0"
__all__ = ["fftshift_", "ifftshift_", "library_path", "roll_", "roll_each_", "swin"]

_registration.register()
if not hasattr(torch.Tensor, "roll_"):
    torch.Tensor.roll_ = roll_  # type: ignore[attr-defined]
