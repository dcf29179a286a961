"""Builds examples/libtorch and runs archives and packages in it, with no Python in the process."""

import re
from pathlib import Path

import pytest
import torch
from helpers import ROOT, need, need_linux, need_tool, need_torchscript, run

import torch_roll_inplace as tri

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")]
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


class Stream(torch.nn.Module):
    """Keeps the last three frames, and skews its input."""

    def __init__(self):
        super().__init__()
        self.register_buffer("history", torch.zeros(3, 3, 4))
        self.register_buffer("shifts", torch.tensor([1, -1, 6]))

    def forward(self, x):
        self.history.roll_(1, 0)
        self.history[0] = tri.roll_each_(x * 1, self.shifts, 1)
        tri.roll_each_(self.history[2], self.shifts, 1)
        return tri.fftshift_(self.history * 1, 1)


def stream_reference(calls):
    def skewed(x):
        return torch.stack([row.roll(shift) for row, shift in zip(x, (1, -1, 6), strict=True)])

    frames = [torch.zeros(3, 4)] * 3
    for call in range(calls):
        frames = [skewed(NUMBERS + 12 * call), frames[0], skewed(frames[1])]
        yield torch.fft.fftshift(torch.stack(frames), 1)


def build(target, folder):
    need_linux("the example programs' linker flags")
    cmake, prefix = need_tool("cmake"), f"-DCMAKE_PREFIX_PATH={Path(torch.__file__).parent}"
    run(cmake, "-S", ROOT / "examples/libtorch", "-B", folder, prefix)
    run(cmake, "--build", folder, "--target", target)
    for binary in (folder / target, tri.library_path()):
        assert not re.search("NEEDED.*python", run("readelf", "-d", binary).stdout)
    return lambda *arguments: (
        run(folder / target, tri.library_path(), *arguments, check=False).stdout
    )


def line(name, tensor):
    return f"{name}: {' '.join(f'{value:g}' for value in tensor.flatten().tolist())}\n"


def test_package_keeps_its_state(tmp_path):
    program = torch.export.export(Stream(), (NUMBERS,))
    package = torch._inductor.aoti_compile_and_package(program, package_path=f"{tmp_path}/p.pt2")
    expected = "".join(line("output", output) for output in stream_reference(3))
    assert build("run_package", tmp_path)(package) == expected


@pytest.fixture(scope="module")
def run_archive(tmp_path_factory):
    need((Path(torch.__file__).parent / "include/torch/script.h").exists(), "torch/script.h")
    return build("run_archive", tmp_path_factory.mktemp("libtorch"))


def test_stored_archives(run_archive):
    y = torch.fft.ifftshift(torch.fft.fftshift(NUMBERS.roll((1, -1), (0, 1)).roll(5)), 0)
    expected = line("output", torch.stack([row.roll(i) for i, row in enumerate(y)]))
    for release in ("0.1", "0.2", "0.3", "97f3a92", "f7e7e1e", "40a31f5"):
        for name in ("scripted.pt", "traced.pt"):
            assert run_archive(ROOT / "tests/fixtures" / release / name) == expected


def test_new_archives(run_archive, tmp_path):
    need_torchscript()

    def printed(module, *flags):
        torch.jit.script(module).save(tmp_path / "module.pt")
        return run_archive(tmp_path / "module.pt", *flags)

    output, (gradient,) = torch.autograd.functional.vjp(rolls_reference, (NUMBERS,), NUMBERS)
    assert printed(Rolls()) == line("output", output)
    assert printed(Rolls(), "--grad") == line("output", output) + line("gradient", gradient)
    each = torch.stack([row.roll(i) for i, row in enumerate(NUMBERS)])
    assert printed(RollsEach()) == line("output", each)
    assert "roll_each_ has no gradient" in printed(RollsEach(), "--grad")
    assert "autograd forbids" in printed(RollsItsInput(), "--grad")
    assert "modified by an inplace operation" in printed(RollsASavedTensor(), "--grad")
