"""Records the autocast and attention settings of forward, for the code that recomputes it."""

import contextlib
from collections.abc import Iterator

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from ..._torch_private.swin import attention_kernels


class Conditions:
    def __init__(self, device: torch.device) -> None:
        self._device_type = device.type
        self.autocast = self._autocast_now()
        # The attention kernels are noted after their first use, since on sm_90 torch reorders them
        # when it first chooses one (seen in 2.11 to 2.16).
        self._kernels: list[SDPBackend] | None = None

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if self.autocast or self._autocast_now():
                # Autocast's cache would hold a cast of each weight for each of our aliases of it.
                options = (self.autocast, self.autocast is not None, False)
                stack.enter_context(torch.autocast(self._device_type, *options))
            # All threads share the choice of kernels, so we set it only if it differs.
            if self._kernels and self._kernels != attention_kernels():
                stack.enter_context(sdpa_kernel(self._kernels, set_priority=True))
            yield
        self._kernels = self._kernels or attention_kernels()

    def _autocast_now(self) -> torch.dtype | None:
        kind = self._device_type
        return torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph, or its like, is recording this device's stream."""
    ask = getattr(getattr(torch, device.type, None), "is_current_stream_capturing", None)
    return ask is not None and bool(ask())
