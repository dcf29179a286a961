"""Converted blocks for torchvision's Swin, Swin V2 and video Swin. Pickles name these classes."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import linear, scaled_dot_product_attention
from torchvision.models import swin_transformer as image
from torchvision.models.video import swin_transformer as video
from torchvision.ops import MLP

from .._torch_private import forward_ad_is_active
from . import _block
from ._geometry import swin_axes

_ATTENTIONS = (
    image.ShiftedWindowAttention,
    image.ShiftedWindowAttentionV2,
    video.ShiftedWindowAttention3d,
)


class ChunkedSwinBlock(image.SwinTransformerBlock):  # type: ignore[misc]
    _stock_forward = _block.stock_forward_of(image.SwinTransformerBlock)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only a bare test)
            if _block.can_chunk(self, x):
                return _run(self, x, post_norm=False)
        return self._stock_forward(x)


class ChunkedSwinBlockV2(image.SwinTransformerBlockV2):  # type: ignore[misc]
    _stock_forward = _block.stock_forward_of(image.SwinTransformerBlockV2)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102
            if _block.can_chunk(self, x):
                return _run(self, x, post_norm=True)
        return self._stock_forward(x)


CONVERSIONS = {
    image.SwinTransformerBlock: ChunkedSwinBlock,
    image.SwinTransformerBlockV2: ChunkedSwinBlockV2,
}


def has_stock_layers(block: Any) -> bool:
    return type(block.attn) in _ATTENTIONS and type(block.mlp) is MLP


def _run(block: Any, x: Tensor, post_norm: bool) -> Tensor:
    attn, sizes = block.attn, x.shape[1:-1]
    options = {"logit_scale": attn.logit_scale} if hasattr(attn, "logit_scale") else {}
    if isinstance(attn, video.ShiftedWindowAttention3d):
        window = list(map(min, sizes, attn.window_size))
        stock, bias = video.shifted_window_attention_3d, attn.get_relative_position_bias(window)
    else:
        window = list(attn.window_size)
        stock, bias = image.shifted_window_attention, attn.get_relative_position_bias()

    fused = _can_fuse(attn, x)

    def attention(windows: Tensor, mask: Tensor | None) -> Tensor:
        masked_bias = bias if mask is None else bias + mask.unsqueeze(1)
        if fused:
            return _fused_attention(attn, windows, masked_bias)
        # To the stock function, each window is an unshifted image with its own position bias.
        images: Tensor = stock(
            windows.unflatten(1, window),
            attn.qkv.weight,
            attn.proj.weight,
            masked_bias,
            window,
            attn.num_heads,
            shift_size=[0] * len(window),
            attention_dropout=attn.attention_dropout,
            dropout=attn.dropout,
            qkv_bias=attn.qkv.bias,
            proj_bias=attn.proj.bias,
            training=attn.training,
            **options,
        )
        return images.flatten(1, -2)

    axes = swin_axes(sizes, window, attn.shift_size)
    return _block.run_block(block, x, axes, attention, [block.stochastic_depth] * 2, post_norm)


def _can_fuse(attn: Any, x: Tensor) -> bool:
    """The fused kernel lacks some derivatives, and autocast would round its bias."""
    return x.is_cpu and not (
        hasattr(attn, "logit_scale")  # V2 scores by cosine
        or attn.training
        or torch.is_grad_enabled()
        or forward_ad_is_active()
        or torch.is_autocast_enabled("cpu")
    )


def _fused_attention(attn: Any, windows: Tensor, bias: Tensor) -> Tensor:
    projected = linear(windows, attn.qkv.weight, attn.qkv.bias)
    query, key, value = projected.unflatten(2, (3, attn.num_heads, -1)).permute(2, 0, 3, 1, 4)
    heads = scaled_dot_product_attention(query, key, value, bias)
    return linear(heads.transpose(1, 2).flatten(2), attn.proj.weight, attn.proj.bias)
