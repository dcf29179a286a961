import pytest
import torch
from helpers import refused

import torch_roll_inplace as tri

both = pytest.mark.parametrize("name", ["fftshift", "ifftshift"])


@both
@pytest.mark.parametrize("shape", [(4, 6, 2), (5, 7, 3), (1, 8, 9), (3, 0, 2), (65, 64, 63)])
@pytest.mark.parametrize("dim", [None, 0, -1, (0, 2), [1, 1]])
@pytest.mark.parametrize("inference", [False, True])
def test_equals_torch_fft(name, shape, dim, inference, device):
    x = torch.randn(shape, dtype=torch.complex64, device=device)
    expected = getattr(torch.fft, name)(x, dim)
    with torch.inference_mode(inference):
        assert getattr(tri, f"{name}_")(x, dim=dim) is x
    assert torch.equal(x, expected)


@both
@pytest.mark.parametrize(
    ("dim", "error", "match"),
    [(2, IndexError, "out of range"), ((), RuntimeError, "required"), (0.5, TypeError, "dim")],
)
@pytest.mark.parametrize("inference", [False, True])
def test_bad_dim(name, dim, error, match, inference):
    x = torch.randn(3, 4)
    with pytest.raises(error):
        getattr(torch.fft, name)(x, dim)
    with torch.inference_mode(inference), refused(x, error, match):
        getattr(tri, f"{name}_")(x, dim)
