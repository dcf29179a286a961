"""torchvision's attentions take the whole image, so their windows are reached another way."""

import sys
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, scaled_dot_product_attention

from ... import _context
from ..._torch_private import front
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
    if _can_fuse(attention, windows):
        return _fused(attention, windows, bias)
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


def _can_fuse(attention: Any, x: Tensor) -> bool:
    """The fused kernel lacks some derivatives, and autocast would round its bias."""
    return x.is_cpu and not (
        hasattr(attention, "logit_scale")  # V2 scores by cosine
        or attention.training
        or torch.is_grad_enabled()
        or front.dual_level() >= 0
        or torch.is_autocast_enabled("cpu")
        or _context.is_tracing()
        or _context.is_exporting()
    )


def _fused(attention: Any, windows: Tensor, bias: Tensor) -> Tensor:
    projected = linear(windows, attention.qkv.weight, attention.qkv.bias)
    query, key, value = projected.unflatten(2, (3, attention.num_heads, -1)).permute(2, 0, 3, 1, 4)
    heads = scaled_dot_product_attention(query, key, value, bias)
    return linear(heads.transpose(1, 2).flatten(2), attention.proj.weight, attention.proj.bias)
