"""A centred FFT of a volume, whose shifts hold no copies."""

import torch
from compare import compare
from torch import Tensor, fft

import torch_roll_inplace as tri


def stock(volume: Tensor) -> Tensor:
    return fft.fftshift(fft.fftn(fft.ifftshift(volume)))  # type: ignore[no-any-return]


def centred_fft(volume: Tensor) -> Tensor:
    """Return what `stock` does. `volume` is shifted during the call, and is then shifted back."""
    tri.ifftshift_(volume)
    try:
        spectrum: Tensor = fft.fftn(volume)
    finally:
        tri.fftshift_(volume)
    return tri.fftshift_(spectrum)


volume = torch.randn(160, 192, 175, dtype=torch.complex64)
expected = stock(volume)
for _ in range(2):  # An iterative method can go on using the volume.
    torch.testing.assert_close(centred_fft(volume), expected)
assert compare("A centred FFT", lambda: stock(volume), lambda: centred_fft(volume)) < 0.6
