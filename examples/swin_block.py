"""A Swin block of one's own on `map_windows_`: trained for a step, then traced and saved."""

import copy
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from compare import compare
from torch import Tensor, nn

from torch_roll_inplace import swin

WIDTH, HEADS, WINDOW, SHIFT = 96, 3, 7, 3


class Block(nn.Module):
    """Takes (batch, height, width, channels)."""

    def __init__(self) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(WIDTH)
        self.qkv, self.proj = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.position_bias = nn.Parameter(0.02 * torch.randn(HEADS, WINDOW**2, WINDOW**2))
        up, down = nn.Linear(WIDTH, 4 * WIDTH), nn.Linear(4 * WIDTH, WIDTH)
        self.mlp = nn.Sequential(nn.LayerNorm(WIDTH), up, nn.GELU(), down)

    def attend(self, windows: Tensor, mask: Tensor) -> Tensor:
        q, k, v = self.qkv(windows).unflatten(2, (3, HEADS, -1)).transpose(1, 3).unbind(2)
        bias = self.position_bias.where(mask[:, None], -torch.inf)
        heads = F.scaled_dot_product_attention(q, k, v, bias)
        return self.proj(heads.transpose(1, 2).flatten(2))  # type: ignore[no-any-return]

    def feed_forward(self, windows: Tensor, mask: Tensor | None = None) -> Tensor:
        return windows + self.mlp(windows)  # type: ignore[no-any-return]

    def forward(self, x: Tensor) -> Tensor:
        x = swin.map_windows_(self.norm(x), WINDOW, SHIFT, self.attend).add_(x)
        # The MLP needs no windows, but it would set the peak if it took all tokens at once.
        return swin.map_windows_(x, WINDOW, 0, self.feed_forward)


class StockBlock(Block):
    """The same with `torch.roll`, for square images of whole windows."""

    def forward(self, x: Tensor) -> Tensor:
        batch, side, count = len(x), x.size(1), x.size(1) // WINDOW

        def windows_of(t: Tensor) -> Tensor:
            grid = t.reshape(batch, count, WINDOW, count, WINDOW, -1).transpose(2, 3)
            return grid.reshape(batch * count**2, WINDOW**2, -1)

        wrapped = torch.arange(side) >= side - SHIFT
        regions = windows_of((2 * wrapped[:, None] + wrapped).expand(batch, side, side))
        y = windows_of(self.norm(x).roll((-SHIFT, -SHIFT), (1, 2)))
        y = self.attend(y, regions == regions.mT).view(batch, count, count, WINDOW, WINDOW, -1)
        y = y.transpose(2, 3).reshape(x.shape).roll((SHIFT, SHIFT), (1, 2))
        return self.feed_forward(x + y)


def train(block: nn.Module) -> None:
    block(images).square().mean().backward()
    torch.optim.SGD(block.parameters(), lr=0.1).step()
    block.zero_grad()


ours, images = Block(), torch.randn(8, 56, 56, WIDTH)
stock = copy.deepcopy(ours)
stock.__class__ = StockBlock

assert compare("A training step", lambda: train(stock), lambda: train(ours)) < 0.5
torch.testing.assert_close(ours.state_dict(), stock.state_dict())
with torch.no_grad():
    assert compare("Inference", lambda: stock(images), lambda: ours(images)) < 0.5

# A file that is made at one batch size serves any other.
with tempfile.TemporaryDirectory() as folder:
    if hasattr(torch.jit, "trace"):  # up to torch 2.15
        torch.jit.trace(ours, images[:2]).save(Path(folder, "block.pt"))
        loaded = torch.jit.load(Path(folder, "block.pt"))
    else:
        shapes = ({0: torch.export.Dim("batch")},)
        program = torch.export.export(ours, (images[:2],), dynamic_shapes=shapes)
        torch.export.save(program, Path(folder, "block.pt2"))
        loaded = torch.export.load(Path(folder, "block.pt2")).module()
with torch.no_grad():
    torch.testing.assert_close(loaded(images), stock(images), rtol=1e-4, atol=1e-4)
    assert compare("The saved file", lambda: stock(images), lambda: loaded(images)) < 0.5
