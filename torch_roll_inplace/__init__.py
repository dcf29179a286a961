"""In-place ``torch.roll``. Importing this package installs ``Tensor.roll_``."""

import inspect as _inspect
from typing import TYPE_CHECKING, Any

import torch

from ._export.to_aten import to_aten
from ._functions import fftshift_, ifftshift_, roll_, roll_each_
from ._library import library_path
from ._operators import registration as _registration
from ._torch_private.torchscript import script_as_operator as _script_as_operator

if TYPE_CHECKING:
    from . import swin

__version__ = "0.6.0"
__all__ = ["fftshift_", "ifftshift_", "library_path", "roll_", "roll_each_", "swin", "to_aten"]

_OPERATORS: dict[Any, str] = {
    roll_: "roll_",
    fftshift_: "fftshift_",
    ifftshift_: "ifftshift_",
    roll_each_: "roll_each_v2_",
}


def _install() -> None:
    _registration.register()
    for function, operator in _OPERATORS.items():
        _script_as_operator(function, f"torch_roll_inplace::{operator}")
        # `help` would spell out the annotations, which fill a screen.
        parameters = _inspect.signature(function).parameters.values()
        bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
        function.__signature__ = _inspect.Signature(bare)
    # If PyTorch ever has this method, that one stays. One from an earlier import is replaced.
    method = getattr(torch.Tensor, "roll_", roll_)
    if getattr(method, "__module__", None) == roll_.__module__:
        torch.Tensor.roll_ = roll_  # type: ignore[attr-defined]
        # fx would otherwise record the method as a node that it may drop.
        torch.fx.Proxy.roll_ = roll_  # type: ignore[attr-defined]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """Import `swin` on first use, since it needs private names of torch that rolls do not."""
        if name != "swin":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        import torch_roll_inplace.swin

        return torch_roll_inplace.swin


_install()
