"""Runs torchvision's attentions on windows, for `block.py`. Their `forward` takes a whole image."""

import sys
from typing import Any

from torch import Tensor, nn

from .._base.reasons import CannotChunkError

_FUNCTIONS = {
    "ShiftedWindowAttention": "shifted_window_attention",
    "ShiftedWindowAttentionV2": "shifted_window_attention",
    "ShiftedWindowAttention3d": "shifted_window_attention_3d",
}


def narrow_twin(attention: Any, channels: int) -> nn.Module:
    """Return an attention of the same class and geometry whose weights hide no mistake."""
    kind = type(attention)
    if kind.__name__ not in _FUNCTIONS or not kind.__module__.startswith("torchvision."):
        raise CannotChunkError(f"has its own attention ({kind.__name__})")
    twin: nn.Module = kind(channels, list(attention.window_size), list(attention.shift_size), 1)
    for parameter in twin.parameters():
        nn.init.normal_(parameter, std=0.5)
    return twin.double().train(attention.training)


def has_dropout(attention: Any) -> bool:
    return bool(attention.training and (attention.dropout or attention.attention_dropout))


def attend(attention: Any, windows: Tensor, mask: Tensor | None, window: list[int]) -> Tensor:
    kind = type(attention)
    bias = attention.get_relative_position_bias(*([window] if len(window) == 3 else []))
    bias = bias if mask is None else bias + mask.unsqueeze(1)
    options = {"logit_scale": attention.logit_scale} if hasattr(attention, "logit_scale") else {}
    # To the stock function, each window is an unshifted image with its own position bias.
    images: Tensor = getattr(sys.modules[kind.__module__], _FUNCTIONS[kind.__name__])(
        windows.unflatten(1, window),
        attention.qkv.weight,
        attention.proj.weight,
        bias,
        window,
        attention.num_heads,
        shift_size=[0] * len(window),
        attention_dropout=attention.attention_dropout,
        dropout=attention.dropout,
        qkv_bias=attention.qkv.bias,
        proj_bias=attention.proj.bias,
        training=attention.training,
        **options,
    )
    return images.flatten(1, -2)
