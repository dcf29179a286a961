"""The private names for rolls in traced graphs. Each is looked up when it is called."""

from typing import Any

import torch
from torch import Tensor

_C: Any = torch._C

# AOTAutograd's frames have this free variable while they run on arguments that it has merged.
MERGED_ARGUMENTS = "_unpack_synthetic_bases"


def aliasing_error(message: str) -> Exception:
    """Return the error that makes Dynamo run a function eagerly."""
    return torch._subclasses.fake_tensor.UnsupportedMutationAliasingException(message)


def set_node_of_proxy(proxy: torch.fx.Proxy, node: torch.fx.Node) -> None:
    """Point `proxy` at `node`. The proxy of an attribute, such as `x.mT`, hides its node."""
    vars(proxy)["node" if "node" in vars(proxy) else "_node"] = node


def active_transforms() -> list[str]:
    return [level.key().name for level in _C._functorch.get_interpreter_stack()]


def view_steps(functional: Tensor) -> list[Any]:
    return list(_C._functionalization.get_view_meta_sequence(functional))


def replay_views(base: Tensor, steps: list[Any]) -> Tensor:
    return _C._functionalization.apply_view_meta_sequence(base, steps)  # type: ignore[no-any-return]


def is_unfold(step: Any) -> bool:
    return isinstance(step, _C._functionalization.unfold_ViewMeta)


def cache_key_class() -> Any:
    """Return the class whose attributes make up the cache key of a compiled graph."""
    from torch._inductor.codecache import FxGraphHashDetails

    return FxGraphHashDetails
