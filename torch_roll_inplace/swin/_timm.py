"""The converted block for timm's Swin. Pickles name this class."""

from typing import Any

import torch
from timm.layers import Mlp
from timm.models import swin_transformer as stock
from torch import Tensor

from . import _block
from ._geometry import Axis


class ChunkedSwinBlock(stock.SwinTransformerBlock):
    _stock_forward = _block.stock_forward_of(stock.SwinTransformerBlock)

    def forward(self, x: Tensor) -> Tensor:
        if not torch.jit.is_scripting():  # noqa: SIM102 (TorchScript skips only a bare test)
            if _block.can_chunk(self, x):
                return _run(self, x)
        return self._stock_forward(x)


CONVERSIONS = {stock.SwinTransformerBlock: ChunkedSwinBlock}


def has_stock_layers(block: Any) -> bool:
    return type(block.attn) is stock.WindowAttention and type(block.mlp) is Mlp


def _run(block: Any, x: Tensor) -> Tensor:
    # timm rolls first and pads afterwards, so its padding stays at the end.
    geometry = zip(x.shape[1:-1], block.window_size, block.shift_size, strict=True)
    axes = [Axis(size, window, shift, padding_start=size) for size, window, shift in geometry]
    return _block.run_block(block, x, axes, block.attn, [block.drop_path1, block.drop_path2])
