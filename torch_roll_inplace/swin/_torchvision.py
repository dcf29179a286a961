"""The names under which version 0.1 pickled torchvision's converted blocks."""

from torchvision.models import swin_transformer as stock

from ._convert import pickled_as

ChunkedSwinBlock = pickled_as("ChunkedSwinBlock", __name__, stock.SwinTransformerBlock)
ChunkedSwinBlockV2 = pickled_as("ChunkedSwinBlockV2", __name__, stock.SwinTransformerBlockV2)
