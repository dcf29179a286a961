"""Cuts a shifted (batch, *spatial, channels) tensor into chunks of whole windows.

Padding is never stored. A chunk inserts its share when it is partitioned into windows, and drops
it when they are merged.

A `Tiling` lists the chunks, and each `Chunk` has a `Span` along each `Axis`. Everything that works
in chunks uses these.
"""

import itertools
import math
import operator
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _context
from ..._torch_private import swin as private

# A chunk's intermediates are about a dozen times its size, so a 32nd keeps them under half the
# input.
_CHUNKS_PER_INPUT = 32
# A file that serves any batch cuts a sample of usual size into at most this many chunks.
_MOST_CHUNKS_PER_SAMPLE = 8
# These bounds keep matrix products efficient, and in cache.
_CPU_CHUNK_TOKENS = (1536, 4096)
# These bounds are reasoned, and have not been tuned on a GPU.
_ACCELERATOR_CHUNK_TOKENS = (32768, 262144)


@dataclass(frozen=True)
class Axis:
    """One spatial dim, in the coordinates that it has once rolled by `-shift`."""

    size: int
    window: int
    shift: int
    # This is negative if the shift exceeds the size, and so wraps some padding too.
    padding_start: int

    @property
    def windows(self) -> int:
        return -(-self.size // self.window)

    @property
    def token_shift(self) -> int:
        return self.shift if self.padding_start >= 0 else 0

    def unpadded(self, position: int) -> int:
        """Return how many real tokens lie before a padded position."""
        padding = self.windows * self.window - self.size
        return position - min(max(position - max(self.padding_start, 0), 0), padding)


def swin_axes(
    sizes: Sequence[int], windows: Sequence[int], shifts: Sequence[int], shift_short_dims: bool
) -> list[Axis]:
    """Return the axes of the usual Swin block, which pads at the end and then rolls."""
    axes = []
    for size, window, shift in zip(sizes, windows, shifts, strict=True):
        shift = shift if size > window or shift_short_dims else 0
        axes.append(Axis(size, window, shift, padding_start=size - shift))
    return axes


class Span:
    """The padded positions [start, stop) of an axis, which are whole windows."""

    def __init__(self, axis: Axis, start: int, stop: int) -> None:
        self.axis, self.start, self.stop, length = axis, start, stop, stop - start
        self.windows = length // axis.window
        self.tokens = slice(axis.unpadded(start), axis.unpadded(stop))
        # `paddings` says where in this span each run of padding starts, and how long it is.
        count = length - (self.tokens.stop - self.tokens.start)
        first, last = max(axis.padding_start - start, 0), max(-axis.padding_start, 0)
        self.paddings = [run for run in ((first, count - last), (length - last, last)) if run[1]]
        # `wrap` says where in this span the tokens that were rolled round the edge start.
        self.wrap = axis.windows * axis.window - axis.shift - start


@dataclass(frozen=True)
class Chunk:
    number: int
    samples: slice  # This has no stop if the chunk spans a batch of any size.
    spans: tuple[Span, ...]

    @property
    def index(self) -> tuple[slice, ...]:
        return (self.samples, *(span.tokens for span in self.spans))

    def take_from_unshifted(self, input: Tensor, broadcast_dims: Container[int] = ()) -> Tensor:
        """Return the tokens that this chunk has once `input` is shifted, without shifting it."""
        tokens, wrapped = input if 0 in broadcast_dims else input[self.samples], []
        for dim, span in enumerate(self.spans, 1):
            if dim in broadcast_dims:
                continue
            size, count = span.axis.size, span.tokens.stop - span.tokens.start
            start = (span.tokens.start + span.axis.token_shift) % size
            if start + count <= size:
                tokens = tokens.narrow(dim, start, count)
            else:
                wrapped.append((dim, start, count))
        for dim, start, count in wrapped:
            rest = tokens.shape[dim] - start
            tokens = torch.cat(
                [tokens.narrow(dim, start, rest), tokens.narrow(dim, 0, count - rest)], dim
            )
        return tokens

    def take_windows(self, per_window: Tensor) -> Tensor:
        """Return the entry of each window of this chunk, from those of one sample or of all."""
        grid: Tensor = per_window.unflatten(0, [-1, *(span.axis.windows for span in self.spans)])
        index = (slice(s.start // s.axis.window, s.stop // s.axis.window) for s in self.spans)
        samples = slice(None) if self.samples.stop is None or len(grid) == 1 else self.samples
        return grid[(samples, *index)].flatten(0, len(self.spans))

    def partition(self, tokens: Tensor) -> Tensor:
        """Copy this chunk's tokens into zero-padded (windows, tokens of a window, channels)."""
        for dim, span in enumerate(self.spans, 1):
            for start, count in span.paddings:
                before, after = tokens.tensor_split([start], dim)
                zeros = tokens.new_zeros(*tokens.shape[:dim], count, *tokens.shape[dim + 1 :])
                tokens = torch.cat([before, zeros, after], dim)
        return self._windows_of(tokens)

    def merge(self, windows: Tensor) -> Tensor:
        """Undo `partition`."""
        rank = len(self.spans)
        counts = [span.windows for span in self.spans]
        grid = windows.reshape(-1, *counts, *self.window_size, windows.shape[-1])
        order = [dim for d in range(1, rank + 1) for dim in (d, d + rank)]
        sizes = [span.stop - span.start for span in self.spans]
        tokens = grid.permute(0, *order, 2 * rank + 1).reshape(-1, *sizes, windows.shape[-1])
        for dim, span in enumerate(self.spans, 1):
            for start, count in reversed(span.paddings):
                before, _, after = tokens.tensor_split([start, start + count], dim)
                tokens = torch.cat([before, after], dim)
        return tokens

    @property
    def wraps(self) -> bool:
        return any(span.wrap < span.stop - span.start for span in self.spans)

    def mask(self, device: torch.device) -> Tensor:
        """Return which tokens may attend to which, in each window of one sample."""
        sizes = [span.stop - span.start for span in self.spans]
        cut = [d for d, span in enumerate(self.spans) if span.wrap < sizes[d]]
        regions = torch.zeros(1, *sizes, 1, dtype=torch.int32, device=device)
        for bit, d in enumerate(cut):
            wrap = self.spans[d].wrap
            is_wrapped = torch.arange(sizes[d], dtype=torch.int32, device=device) >= wrap
            regions = regions + is_wrapped.view(-1, *[1] * (len(sizes) - d)) * (1 << bit)
        regions = self._windows_of(regions)
        return regions == regions.transpose(1, 2)

    @property
    def window_size(self) -> list[int]:
        return [span.axis.window for span in self.spans]

    def _windows_of(self, padded: Tensor) -> Tensor:
        rank, channels = len(self.spans), padded.shape[-1]
        split = [size for span in self.spans for size in (span.windows, span.axis.window)]
        grid = padded.reshape(-1, *split, channels)
        grid = grid.permute(0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2), 2 * rank + 1)
        grid = grid.clone(memory_format=torch.contiguous_format)
        return grid.view(-1, math.prod(self.window_size), channels)


def for_each_window(mask: Tensor, windows: Tensor) -> Tensor:
    """Repeat the masks of one sample for all the samples that `windows` come from."""
    return mask.expand(windows.shape[0] // mask.shape[0], -1, -1, -1).flatten(0, 1)


class Tiling:
    """Chunks of at most `chunk_size` tokens, or of one window if that is larger.

    Without `batch`, each chunk takes that many from every sample, so no op names the batch's size.
    """

    def __init__(self, batch: int | None, axes: Sequence[Axis], chunk_size: int) -> None:
        self.shifts = [axis.token_shift for axis in axes]
        room = max(chunk_size // math.prod([axis.window for axis in axes]), 1)
        self._spans: list[list[Span]] = []
        for axis in reversed(axes):
            ranges = _even_ranges(axis.windows, room)
            self._spans.insert(0, [Span(axis, a * axis.window, b * axis.window) for a, b in ranges])
            room = max(room // axis.windows, 1)
        bounds = [(0, None)] if batch is None else _even_ranges(batch, room)
        self._samples = [slice(*pair) for pair in bounds]
        self.count = len(self._samples) * math.prod([len(spans) for spans in self._spans])

    def chunks(self) -> Iterator[Chunk]:
        """Yield the chunks in row-major order."""
        places = itertools.product(self._samples, itertools.product(*self._spans))
        return (Chunk(number, *place) for number, place in enumerate(places))

    def first_and_last(self) -> list[Chunk]:
        return [Chunk(0, self._samples[i], tuple(s[i] for s in self._spans)) for i in (0, -1)]

    def split_sizes(self) -> list[list[int]]:
        """Return the sizes of the chunks along the batch dim and each spatial dim."""
        slices = [self._samples, *([span.tokens for span in spans] for spans in self._spans)]
        return [[(piece.stop or 0) - piece.start for piece in pieces] for pieces in slices]


def example_shape(x: Tensor) -> tuple[list[int], bool]:
    """Return the shape as ints, and whether a graph is being made that should serve any batch."""
    if _context.is_tracing():
        with _context.tracing_paused():
            return list(x.shape), True
    batch, *others = x.shape
    is_dynamic = isinstance(batch, torch.SymInt)
    batch = private.example_of(batch) if is_dynamic else batch
    return [operator.index(size) for size in (batch, *others)], is_dynamic


def of_fixed_size(x: Tensor) -> Tensor:
    """Return a view with which a trace raises an error at any other size, but for the batch's."""
    if _context.is_tracing():
        for dim, size in enumerate(example_shape(x)[0][1:], 1):
            # We avoid `unflatten`, after which ONNX with dynamo=False fixes every size (seen in
            # 2.14).
            x = x.view(*x.shape[:dim], size, *x.shape[dim + 1 :])
    return x


def check_chunk_size(chunk_size: int | None) -> None:
    if chunk_size is not None and operator.index(chunk_size) < 1:
        raise ValueError(f"chunk_size must be a positive number of tokens, not {chunk_size}")


def smallest_chunk(device: torch.device) -> int:
    """Return the fewest tokens worth a chunk. A GPU waits for the host, so it needs more."""
    return _CPU_CHUNK_TOKENS[0] if device.type == "cpu" else _ACCELERATOR_CHUNK_TOKENS[0] // 2


def tile(
    shape: Sequence[int],
    device: torch.device,
    axes: Sequence[Axis],
    chunk_size: int | None,
    trains: bool = False,
    any_batch: bool = False,
) -> Tiling:
    """Choose the chunks for an input of this shape. With `any_batch`, the shape is an example's."""
    if not any_batch:
        chunk_size = chunk_size or default_chunk_size(shape, device, trains)
        return Tiling(shape[0], axes, chunk_size)
    if chunk_size is not None:
        return Tiling(None, axes, chunk_size // shape[0])
    windows = math.prod([axis.windows for axis in axes])
    count = _MOST_CHUNKS_PER_SAMPLE
    if not _context.is_exporting():
        # TorchScript needs memory for each op, so a late stage, which is small, gets few chunks.
        count = min(math.ceil(math.sqrt(windows)), count)
    share = windows // count * math.prod([axis.window for axis in axes])
    return Tiling(None, axes, min(share, default_chunk_size(shape[1:], device, trains)))


def default_chunk_size(shape: Sequence[int], device: torch.device, trains: bool = False) -> int:
    tokens = math.prod(shape[:-1])
    least, most = _CPU_CHUNK_TOKENS if device.type == "cpu" else _ACCELERATOR_CHUNK_TOKENS
    if trains and device.type == "cpu":
        least = most  # In training, each chunk costs more time and sets less of the peak.
    # One chunk would save nothing, so a smaller input is still halved.
    least = min(least, max(tokens // 2, smallest_chunk(device)))
    return min(max(tokens // _CHUNKS_PER_INPUT, least), most)


def fits(mask: Tensor, axes: Sequence[Axis], batch: int) -> bool:
    """Whether `mask` has one square of scores for each window, of a sample or of the batch."""
    tokens, count = math.prod(a.window for a in axes), math.prod(a.windows for a in axes)
    return mask.shape in ((count, tokens, tokens), (batch * count, tokens, tokens))


def _even_ranges(count: int, most: int) -> list[tuple[int, int]]:
    parts = -(-count // most)
    return [(count * i // parts, count * (i + 1) // parts) for i in range(parts)]
