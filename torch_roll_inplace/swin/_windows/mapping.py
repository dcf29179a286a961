"""`map_windows_`, the building block for shifted-window code of one's own."""

import functools
import math
import operator
import warnings
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from ... import _arguments, _context
from ..._export import onnx
from .._base.reasons import CannotChunkError
from .._run import buffer
from .._run.geometry import (
    Axis,
    Chunk,
    Tiling,
    check_chunk_size,
    default_chunk_size,
    example_shape,
    for_each_window,
    of_fixed_size,
    swin_axes,
    tile,
)
from . import checks, training
from .extras import Layout, layout_of
from .reachable import Reachable

_ALL_TOKENS = 1 << 40
# These are the modules, or else the code of the functions, about which a warning has been given.
_announced: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()


def map_windows_(
    input: Tensor,
    window_size: int | Sequence[int],
    shift_size: int | Sequence[int],
    function: Callable[..., Tensor],
    *,
    extras: Sequence[Tensor] = (),
    chunk_size: int | None = None,
    shift_short_dims: bool = False,
) -> Tensor:
    """Replace each shifted window of `input` by `function` of it, in place, and return `input`.

    As in Swin, the spatial dims are zero-padded to whole windows and rolled by ``-shift_size``.
    `function` gets a chunk of windows at a time. With grad mode off, this allocates only what one
    chunk needs. With it on, it keeps a copy of `input` and of `extras`, and backward computes each
    chunk again, unless `function` stores something.

    Args:
        input: a tensor of shape (batch, *spatial, channels), with any number of spatial dims.
        window_size: for each spatial dim, or one for all.
        shift_size: likewise, each in [0, window size).
        function: is called as ``function(windows, mask, *extras)``, and returns new windows.
            `windows` is (n, tokens, channels). `mask` is (n, tokens, tokens), and is True where
            one token may attend to another. A function that does not treat each window alone is
            refused with a `ValueError`.
        extras: tensors that are shifted, padded and cut as `input` is, and are not changed. Each
            has the rank of `input`, and broadcasts to it in every dim but the last. It arrives as
            (n, tokens, k), or as (n, 1, k) if all of its spatial dims have size 1.
        chunk_size: the most tokens in a chunk, which always has at least one window. The default
            depends on the device and on the size of `input`.
        shift_short_dims: also shift a dim that fits in one window, as detection models do.
            Classification models leave it unshifted.

    Example:
        >>> def attend(windows, mask, scale):
        ...     heads = torch.nn.functional.scaled_dot_product_attention(*[windows] * 3, mask)
        ...     return scale * heads
        >>> x, scale_of_each_image = torch.randn(2, 56, 56, 32), torch.rand(2, 1, 1, 32)
        >>> swin.map_windows_(x, 7, 3, attend, extras=[scale_of_each_image]) is x
        True
    """
    _check_types(input, function, extras)
    check_chunk_size(chunk_size)
    shape, any_batch = _shape_of(input)
    sizes = shape[1:-1]
    windows = _per_dim(window_size, len(sizes), "window_size")
    shifts = _per_dim(shift_size, len(sizes), "shift_size")
    if not all(0 <= shift < window for shift, window in zip(shifts, windows, strict=True)):
        raise ValueError(f"need 0 <= shift_size < window_size, but got {shifts} and {windows}")
    layouts = [layout_of(_shape_of(t)[0], t.dtype, shape, i) for i, t in enumerate(extras)]
    if 0 in shape:
        if any_batch:
            raise ValueError("map_windows_ cannot be traced on an empty input. Give it a sample.")
        return input

    axes = swin_axes(sizes, windows, shifts, shift_short_dims)
    Call(input, list(extras), _OnChunk(function, layouts), shape, axes, any_batch).run(chunk_size)
    return input


@dataclass
class _OnChunk:
    """Calls the user's function on the windows of one chunk."""

    function: Callable[..., Tensor]
    layouts: list[Layout]

    def __call__(self, chunk: Chunk, tokens: Tensor, *pieces: Tensor) -> Tensor:
        result = call_on_windows(self.function, self.arguments(chunk, tokens, pieces))
        return chunk.merge(result).to(tokens.dtype)

    def arguments(self, chunk: Chunk, tokens: Tensor, pieces: Sequence[Tensor]) -> list[Tensor]:
        windows = chunk.partition(tokens)
        mask = for_each_window(chunk.mask(tokens.device), windows)
        pairs = zip(self.layouts, pieces, strict=True)
        return [windows, mask, *[layout.partition(piece, tokens, chunk) for layout, piece in pairs]]

    def pieces(self, extras: Sequence[Tensor], chunk: Chunk) -> list[Tensor]:
        pairs = zip(self.layouts, extras, strict=True)
        return [layout.take_piece(extra, chunk) for layout, extra in pairs]


@dataclass
class Call:
    """One call of `map_windows_`, whose arguments have been checked."""

    input: Tensor
    extras: list[Tensor]
    on_chunk: _OnChunk
    shape: list[int]
    axes: list[Axis]
    any_batch: bool  # A graph is being made that must serve any batch.

    def run(self, chunk_size: int | None) -> None:
        if torch.compiler.is_dynamo_compiling():
            self._run_under_dynamo(chunk_size)
        else:
            self._run_eagerly(chunk_size)

    @_context.unseen_by_dynamo
    def _run_eagerly(self, chunk_size: int | None) -> None:
        with _context.tracing_paused():
            _arguments.check_layout(self.input)
            _arguments.check_no_self_overlap(self.input)
            reachable = Reachable(self.on_chunk.function)
            obstacle = None if self.input.is_meta else self._why_no_chunks(reachable)
        if obstacle or self.input.is_meta:
            self._run_out_of_place(self._tiling(_ALL_TOKENS))
            if obstacle:
                self._announce(reachable, f"saves no memory, because its function {obstacle}")
            return

        tiling, is_traced = self._tiling(chunk_size), _context.is_tracing()
        is_captured = is_traced or _context.is_compiling() or _context.is_fake(self.input)
        if is_traced and _context.is_exporting_to_onnx():
            self._run_out_of_place(tiling)
        elif torch.is_grad_enabled() and not is_captured:
            self._run_with_checkpoints(tiling, reachable)
        else:
            # An extra in the input's memory would be overwritten before all of it is read.
            shared = functools.partial(_arguments.share_storage, self.input)
            self._run_in_place(tiling, [t.clone() if shared(t) else t for t in self.extras])

    def _run_under_dynamo(self, chunk_size: int | None) -> None:
        from . import compiled

        if any(
            step == 0 and size > 1
            for size, step in zip(self.shape, self.input.stride(), strict=True)
        ):
            raise RuntimeError(_arguments.SELF_OVERLAP)
        self.on_chunk.function = compiled.CheckedFunction(self.on_chunk.function)
        if torch.is_grad_enabled():  # A compiled backward would recompute all chunks at once.
            compiled.announce_lost_saving()
            self._run_out_of_place(self._tiling(_ALL_TOKENS))
        else:
            # The checks need a chunk of more than one window.
            two_windows = 2 * math.prod([axis.window for axis in self.axes])
            chunk_size = chunk_size or default_chunk_size(self.shape, self.input.device)
            tiling = self._tiling(max(chunk_size, two_windows))
            # Dynamo cannot tell which extras share the input's memory, so all of them are cloned.
            self._run_in_place(tiling, [extra.clone() for extra in self.extras])

    def _tiling(self, chunk_size: int | None) -> Tiling:
        return tile(self.shape, self.input.device, self.axes, chunk_size, any_batch=self.any_batch)

    def _run_in_place(self, tiling: Tiling, extras: list[Tensor]) -> None:
        view, function = self._fixed_view_and_function(extras)
        buffer.shift_(view, tiling, -1)
        try:
            buffer.overwrite_chunks(view, tiling, function)
        finally:
            buffer.shift_(view, tiling, 1)

    def _run_out_of_place(self, tiling: Tiling) -> None:
        view, function = self._fixed_view_and_function(self.extras)
        result = buffer.map_for_autograd(view, tiling, function)
        if view is not self.input and _context.is_exporting_to_onnx():
            onnx.assign(self.input, result)  # That exporter follows no write to a view.
        else:
            self.input.copy_(result)

    def _fixed_view_and_function(self, extras: list[Tensor]) -> tuple[Tensor, buffer.ChunkFunction]:
        """Return the input and what maps its chunks. A trace of them raises at another size."""
        view = self.input
        if not torch.compiler.is_dynamo_compiling():
            view, *extras = map(of_fixed_size, (view, *extras))

        def function(tokens: Tensor, chunk: Chunk) -> Tensor:
            return self.on_chunk(chunk, tokens, *self.on_chunk.pieces(extras, chunk))

        return view, function

    def _run_with_checkpoints(self, tiling: Tiling, reachable: Reachable) -> None:
        pairs = zip(self.on_chunk.layouts, self.extras, strict=True)
        pieces = [layout.split_for_autograd(extra, tiling) for layout, extra in pairs]
        result, has_state = training.map_with_checkpoints(
            self.input, pieces, tiling, self.on_chunk, reachable
        )
        self.input.copy_(result)
        if has_state:
            self._announce(
                reachable,
                "saves no memory in training while its function stores something, since backward "
                "cannot then call it again. Store it outside the function to keep the saving",
            )

    def _why_no_chunks(self, reachable: Reachable) -> str | None:
        """Return why the function must get all windows at once, or raise if it is refused."""
        windows = tuple(axis.window for axis in self.axes)
        tensors = tuple((t.shape[-1], t.dtype, t.device) for t in (self.input, *self.extras))
        form = (self.shape[0] == 1, windows, tensors, *self.on_chunk.layouts)
        try:
            function, device = self.on_chunk.function, self.input.device
            checks.check(function, reachable, form, self._two_windows, device)
        except checks.MixesWindowsError as reason:
            raise checks.refusal(reason) from None
        except CannotChunkError as reason:
            return str(reason)
        return None

    def _two_windows(self) -> list[Tensor]:
        """Return the function's arguments for the first window and the last, with random tokens."""
        extras = [checks.made_up_like(t) if _context.is_fake(t) else t for t in self.extras]
        both = []
        for chunk in Tiling(self.shape[0], self.axes, 1).first_and_last():
            sizes = [span.tokens.stop - span.tokens.start for span in chunk.spans]
            like_input = {"dtype": self.input.dtype, "device": self.input.device}
            tokens = torch.zeros(1, *sizes, self.shape[-1], **like_input)  # type: ignore[call-overload]
            both.append(self.on_chunk.arguments(chunk, tokens, self.on_chunk.pieces(extras, chunk)))
        windows, *others = map(torch.cat, zip(*both, strict=True))
        if windows.is_floating_point() or windows.is_complex():
            windows.copy_(checks.random_values(windows.shape))
        return [windows, *others]

    def _announce(self, reachable: Reachable, text: str) -> None:
        function = self.on_chunk.function
        code = getattr(getattr(function, "func", function), "__code__", type(function))
        given = _announced.setdefault(reachable.modules[0] if reachable.modules else code, set())
        if text not in given:
            given.add(text)
            warnings.warn(f"map_windows_ {text}.", stacklevel=3)


def _refuse_scripting() -> NoReturn:
    raise RuntimeError("map_windows_ cannot be scripted. Trace it instead, with torch.jit.trace.")


map_windows_.__prepare_scriptable__ = _refuse_scripting  # type: ignore[attr-defined]


def _check_types(input: Any, function: Any, extras: Any) -> None:
    if not isinstance(input, Tensor):
        raise TypeError(f"input must be a Tensor, not {type(input).__name__}")
    if input.dim() < 3:
        raise ValueError(f"input must be (batch, *spatial, channels), not {tuple(input.shape)}")
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}")
    if not isinstance(extras, Sequence):
        raise TypeError(f"extras must be a list or tuple of tensors, not {type(extras).__name__}")
    for index, extra in enumerate(extras):
        if not isinstance(extra, Tensor):
            raise TypeError(f"extras[{index}] must be a Tensor, not {type(extra).__name__}")


def call_on_windows(function: Callable[..., Tensor], arguments: Sequence[Tensor]) -> Tensor:
    """Return what `function` makes of `arguments`, or raise if that cannot be the new windows."""
    result = function(*arguments)
    if torch.compiler.is_dynamo_compiling():
        _check_result(result, arguments[0])
    else:
        with _context.tracing_paused():
            _check_result(result, arguments[0])
    return result


def _check_result(result: Any, windows: Tensor) -> None:
    if not isinstance(result, Tensor):
        raise TypeError(
            f"function must return one tensor, the new windows, but returned a "
            f"{type(result).__name__}. Of an attention that also returns its weights, take [0]."
        )
    if result.shape != windows.shape:
        raise ValueError(
            f"function must keep the windows' shape {tuple(windows.shape)}, "
            f"but returned {tuple(result.shape)}"
        )


def _shape_of(tensor: Tensor) -> tuple[list[int], bool]:
    if torch.compiler.is_dynamo_compiling():  # A compiled graph has fixed chunks.
        return [operator.index(size) for size in tensor.shape], False
    return example_shape(tensor) if tensor.dim() > 0 else ([], False)


def _per_dim(value: int | Sequence[int], rank: int, name: str) -> Sequence[int]:
    values = _arguments.parse_ints(value, name)
    if not isinstance(value, (tuple, list)):
        return [values[0]] * rank
    if len(values) != rank:
        raise ValueError(f"{name} needs one entry for each of the {rank} spatial dims: {value}")
    return values
