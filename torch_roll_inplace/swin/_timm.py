"""The name under which version 0.1 pickled timm's converted blocks."""

from timm.models import swin_transformer as stock

from ._convert import pickled_as

ChunkedSwinBlock = pickled_as("ChunkedSwinBlock", __name__, stock.SwinTransformerBlock)
