"""A Swin block as people keep one in their own code, in its two common forms."""

import torch
import torch.nn.functional as F
from torch import nn


def to_windows(x, size):
    b, h, w, c = x.shape
    return x.view(b, h // size, size, w // size, size, c).transpose(2, 3).reshape(-1, size**2, c)


def from_windows(windows, size, h, w):
    c = windows.shape[-1]
    return (
        windows.view(-1, h // size, w // size, size, size, c).transpose(2, 3).reshape(-1, h, w, c)
    )


def shift_mask(h, w, size, shift):
    rows, columns = torch.arange(h) >= h - shift, torch.arange(w) >= w - shift
    regions = to_windows((2 * rows[:, None] + columns)[None, ..., None], size)
    return (regions != regions.mT) * -100.0


class DropPath(nn.Module):
    def forward(self, x):
        return x * F.dropout(x.new_ones(len(x), *[1] * (x.dim() - 1)), 0.5, self.training)


class WindowAttention(nn.Module):
    def __init__(self, dim, size, heads):
        super().__init__()
        self.heads = heads
        self.qkv, self.proj = nn.Linear(dim, 3 * dim), nn.Linear(dim, dim)
        self.position_bias = nn.Parameter(torch.zeros(heads, size**2, size**2))

    def forward(self, x, mask=None):
        q, k, v = self.qkv(x).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        scores = q @ k.mT * q.shape[-1] ** -0.5 + self.position_bias
        if mask is not None:
            scores = (scores.unflatten(0, (-1, len(mask))) + mask[:, None]).flatten(0, 1)
        return self.proj((scores.softmax(-1) @ v).transpose(1, 2).flatten(2))


class FixedBlock(nn.Module):
    """For classification: it knows its resolution and stores its mask."""

    def __init__(self, dim=8, resolution=(12, 16), window_size=4, shift_size=2):
        super().__init__()
        self.input_resolution = resolution
        self.window_size, self.shift_size = window_size, shift_size
        self.norm1, self.norm2 = nn.LayerNorm(dim), nn.LayerNorm(dim)
        self.attn = WindowAttention(dim, window_size, 2)
        self.mlp = nn.Sequential(nn.Linear(dim, 2 * dim), nn.GELU(), nn.Linear(2 * dim, dim))
        self.register_buffer("attn_mask", shift_mask(*resolution, window_size, shift_size))

    def forward(self, x):
        return self.run(x, *self.input_resolution, self.attn_mask)

    def run(self, x, h, w, mask):
        size, shift = self.window_size, self.shift_size
        y = F.pad(self.norm1(x).view(len(x), h, w, -1), (0, 0, 0, -w % size, 0, -h % size))
        windows = self.attend(to_windows(y.roll((-shift, -shift), (1, 2)), size), mask)
        y = from_windows(windows, size, *y.shape[1:3]).roll((shift, shift), (1, 2))
        x = x + y[:, :h, :w].flatten(1, 2)
        return x + self.feed_forward(self.norm2(x))

    def attend(self, windows, mask):
        return self.attn(windows, mask=mask)

    def feed_forward(self, x):
        return self.mlp(x)


class DetectionBlock(FixedBlock):
    """For any size: its stage sets `H` and `W`, and passes the mask."""

    H = W = None

    def __init__(self):
        super().__init__()
        del self.input_resolution, self.attn_mask

    def forward(self, x, mask_matrix):
        return self.run(x, self.H, self.W, mask_matrix)


class DetectionStage(nn.Module):
    def __init__(self):
        super().__init__()
        self.block = DetectionBlock()

    def forward(self, x):
        h, w = self.block.H, self.block.W = x.shape[1:3]
        return self.block(x.flatten(1, 2), shift_mask(h + -h % 4, w + -w % 4, 4, 2))
