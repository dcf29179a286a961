"""A centred FFT of a volume, whose two shifts hold no copies."""

import torch
from compare import compare
from torch import Tensor, fft

import torch_roll_inplace as tri


def stock(volume: Tensor) -> Tensor:
    return fft.fftshift(fft.fftn(fft.ifftshift(volume)))  # type: ignore[no-any-return]


def centred_fft_(volume: Tensor) -> Tensor:
    """This leaves `volume` shifted, so use it when you are done with the volume."""
    return tri.fftshift_(fft.fftn(tri.ifftshift_(volume)))  # type: ignore[no-any-return]


volume = torch.randn(160, 192, 175, dtype=torch.complex64)
expected = stock(volume)
torch.testing.assert_close(centred_fft_(volume), expected)
assert compare("A centred FFT", lambda: stock(volume), lambda: centred_fft_(volume)) < 0.6
