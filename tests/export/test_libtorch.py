"""Builds examples/libtorch and runs archives in it, with no Python in the process."""

from pathlib import Path

import pytest
import torch
from helpers import ROOT, need_tool, run

import torch_roll_inplace as tri

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")
NUMBERS = torch.arange(12.0).view(3, 4)


class Rolls(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("cache", torch.arange(4.0))

    def forward(self, x):
        y = (x * 2).roll_([1, -1])
        y[1:].roll_(5, algorithm="reversal")
        self.cache.roll_(1, 0)
        return tri.ifftshift_(tri.roll_(y, 1, 1), 0) + self.cache


def rolls_reference(x):
    y = (x * 2).roll((1, -1), (0, 1))
    y = torch.cat([y[:1], y[1:].roll(5)])
    return torch.fft.ifftshift(y.roll(1, 1), 0) + torch.arange(4.0).roll(1)


class RollsEach(torch.nn.Module):
    def forward(self, x):
        return tri.roll_each_(x * 1, torch.arange(3), 1)


class RollsItsInput(torch.nn.Module):
    def forward(self, x):
        return x.roll_(1, 0)


class RollsASavedTensor(torch.nn.Module):
    def forward(self, x):
        y = x.exp()
        y.detach().roll_(1, 0)
        return y


def test_example(tmp_path):
    """One test, because the build is slow."""
    cmake, prefix = need_tool("cmake"), f"-DCMAKE_PREFIX_PATH={Path(torch.__file__).parent}"
    run(cmake, "-S", ROOT / "examples/libtorch", "-B", tmp_path, prefix)
    run(cmake, "--build", tmp_path)
    assert "python" not in run("readelf", "-d", tri.library_path()).stdout.lower()

    def printed(module, *flags):
        torch.jit.script(module).save(tmp_path / "module.pt")
        command = (tmp_path / "run_archive", tri.library_path(), tmp_path / "module.pt", *flags)
        return run(*command, check=False).stdout

    def line(name, tensor):
        return f"{name}: {' '.join(f'{value:g}' for value in tensor.flatten().tolist())}\n"

    output, (gradient,) = torch.autograd.functional.vjp(rolls_reference, (NUMBERS,), NUMBERS)
    assert printed(Rolls()) == line("output", output)
    assert printed(Rolls(), "--grad") == line("output", output) + line("gradient", gradient)
    each = torch.stack([row.roll(i) for i, row in enumerate(NUMBERS)])
    assert printed(RollsEach()) == line("output", each)
    assert "roll_each_ has no gradient" in printed(RollsEach(), "--grad")
    assert "autograd forbids" in printed(RollsItsInput(), "--grad")
    assert "modified by an inplace operation" in printed(RollsASavedTensor(), "--grad")
