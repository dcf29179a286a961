"""Every private or deprecated torch name that the package uses, in a module for each user.

Each is looked up by its spelling, so a torch that lacks one loses only the route that needs it.
"""

import pkgutil
from collections.abc import Callable
from typing import Any, NoReturn

import torch


def find(name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def refusal(name: str, route: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **kwargs: Any) -> NoReturn:
        raise RuntimeError(
            f"torch_roll_inplace cannot roll in place {route} on torch {torch.__version__}, which "
            f"lacks {name.replace(':', '.')}. Update torch_roll_inplace, or use torch.roll there."
        )

    return refuse


def need(name: str, route: str) -> Any:
    return find(name) or refusal(name, route)
