"""A Swin block of one's own on `map_windows_`: trained for a step, then traced and saved.

It has stochastic depth, and is conditioned on a vector for each image, as in diffusion models.
Both differ between images, so they reach the windows through `extras`.
"""

import copy
import tempfile
from pathlib import Path

import torch
import torch.nn.functional as F
from compare import compare
from torch import Tensor, nn

from torch_roll_inplace import swin

WIDTH, HEADS, WINDOW, SHIFT, CONDITION, DROP_RATE = 96, 3, 7, 3, 32, 0.1


class Block(nn.Module):
    """Takes tokens of shape (batch, height, width, channels), and a condition for each image."""

    def __init__(self) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(WIDTH), nn.LayerNorm(WIDTH)
        self.qkv, self.proj = nn.Linear(WIDTH, 3 * WIDTH), nn.Linear(WIDTH, WIDTH)
        self.position_bias = nn.Parameter(0.02 * torch.randn(HEADS, WINDOW**2, WINDOW**2))
        self.modulation = nn.Linear(CONDITION, 2 * WIDTH)
        up, down = nn.Linear(WIDTH, 4 * WIDTH), nn.Linear(4 * WIDTH, WIDTH)
        self.mlp = nn.Sequential(up, nn.GELU(), down)

    def draw_depth_scales(self, x: Tensor) -> Tensor:
        """Return 0 for each image that skips a branch, and 1 / (1 - rate) for the others."""
        return F.dropout(x.new_ones(x.size(0), 1, 1, 1), DROP_RATE, self.training)

    def attend(self, windows: Tensor, mask: Tensor, depth_scale: Tensor) -> Tensor:
        q, k, v = self.qkv(windows).unflatten(2, (3, HEADS, -1)).transpose(1, 3).unbind(2)
        bias = self.position_bias.where(mask[:, None], -torch.inf)
        heads = F.scaled_dot_product_attention(q, k, v, bias)
        return depth_scale * self.proj(heads.transpose(1, 2).flatten(2))  # type: ignore[no-any-return]

    def feed_forward(
        self, windows: Tensor, mask: Tensor | None, depth_scale: Tensor, modulation: Tensor
    ) -> Tensor:
        scale, shift = modulation.chunk(2, -1)
        return windows + depth_scale * self.mlp(self.norm2(windows) * (1 + scale) + shift)  # type: ignore[no-any-return]

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        extras = [self.draw_depth_scales(x)]
        x = swin.map_windows_(self.norm1(x), WINDOW, SHIFT, self.attend, extras=extras).add_(x)
        # The MLP needs no windows, but it would set the peak if it took all tokens at once.
        extras = [self.draw_depth_scales(x), self.modulation(condition)[:, None, None]]
        return swin.map_windows_(x, WINDOW, 0, self.feed_forward, extras=extras)


class StockBlock(Block):
    """The same with `torch.roll`, for square images of whole windows."""

    def forward(self, x: Tensor, condition: Tensor) -> Tensor:
        batch, side, count = len(x), x.size(1), x.size(1) // WINDOW

        def windows_of(t: Tensor) -> Tensor:
            grid = t.reshape(batch, count, WINDOW, count, WINDOW, -1).transpose(2, 3)
            return grid.reshape(batch * count**2, WINDOW**2, -1)

        wrapped = torch.arange(side) >= side - SHIFT
        regions = windows_of((2 * wrapped[:, None] + wrapped).expand(batch, side, side))
        y = windows_of(self.norm1(x).roll((-SHIFT, -SHIFT), (1, 2)))
        depth_scale = self.draw_depth_scales(x)[:, 0].repeat_interleave(count**2, 0)
        y = self.attend(y, regions == regions.mT, depth_scale)
        y = y.view(batch, count, count, WINDOW, WINDOW, -1)
        y = y.transpose(2, 3).reshape(x.shape).roll((SHIFT, SHIFT), (1, 2))
        modulation = self.modulation(condition)[:, None, None]
        return self.feed_forward(x + y, None, self.draw_depth_scales(x), modulation)


def train(block: nn.Module) -> None:
    torch.manual_seed(0)  # Both blocks then drop the same images.
    block(*inputs).square().mean().backward()
    torch.optim.SGD(block.parameters(), lr=0.1).step()
    block.zero_grad()


ours, inputs = Block(), (torch.randn(8, 56, 56, WIDTH), torch.randn(8, CONDITION))
stock = copy.deepcopy(ours)
stock.__class__ = StockBlock

assert compare("A training step", lambda: train(stock), lambda: train(ours)) < 0.5
torch.testing.assert_close(ours.state_dict(), stock.state_dict())
ours.eval()
stock.eval()
with torch.no_grad():
    assert compare("Inference", lambda: stock(*inputs), lambda: ours(*inputs)) < 0.5

# A file that is made at one batch size serves any other.
example = tuple(tensor[:2] for tensor in inputs)
with tempfile.TemporaryDirectory() as folder:
    if hasattr(torch.jit, "trace"):  # torch has it up to 2.15.
        torch.jit.trace(ours, example).save(Path(folder, "block.pt"))
        loaded = torch.jit.load(Path(folder, "block.pt"))
    else:
        batch = {0: torch.export.Dim("batch")}
        program = torch.export.export(ours, example, dynamic_shapes=(batch, batch))
        torch.export.save(program, Path(folder, "block.pt2"))
        loaded = torch.export.load(Path(folder, "block.pt2")).module()
with torch.no_grad():
    torch.testing.assert_close(loaded(*inputs), stock(*inputs), rtol=1e-4, atol=1e-4)
    assert compare("The saved file", lambda: stock(*inputs), lambda: loaded(*inputs)) < 0.5
