"""GPU programs as users write them, which test_cuda_binding.py runs over the stand-in.

Allocations, launches, copies and captures are real. Values are not: the tests marked `gpu` check
those. The `alone` tests need a process in which torch has multiplied no matrices and chosen no
attention kernel yet.
"""

import contextlib
import copy
import runpy
import sys
import types

import pytest
import stand_in
import torch
import torch.nn.functional as F
from helpers import ROOT
from own_blocks import FixedBlock
from stand_in import take_events
from torch.nn.attention import _cur_sdpa_kernel_backends

import torch_roll_inplace as tri
from torch_roll_inplace import swin
from torch_roll_inplace.swin._base import reasons

stand_in.connect()
pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace")


@pytest.fixture(autouse=True)
def _fresh(monkeypatch):
    torch.compiler.reset()
    stand_in.pass_checks_of_values(monkeypatch)


def peak_growth(function):
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    function()
    return torch.cuda.max_memory_allocated() - before


def lies_in(tensor, event):
    return 0 <= event.data - tensor.data_ptr() < tensor.nbytes


ROLLS = {
    "roll_": lambda cache, _: cache.roll_(-1, 2),
    "a view": lambda cache, _: cache[1, :, 8:].roll_(-1, 1),
    "a reshaped view": lambda cache, _: cache.view(16, -1)[3:].roll_(-128, 1),
    "fftshift_": lambda cache, _: tri.fftshift_(cache, 2),
    "ifftshift_": lambda cache, _: tri.ifftshift_(cache[0]),
    "roll_each_": lambda cache, shifts: tri.roll_each_(cache, shifts, 2),
}


@pytest.mark.parametrize("mode", ["default", "reduce-overhead"])
@pytest.mark.parametrize("name", ROLLS)
@torch.no_grad()
def test_decode_step_never_copies_its_cache(name, mode):
    cache, key = torch.empty(2, 8, 4096, 128, device="cuda"), torch.empty(2, 8, 128, device="cuda")
    shifts = torch.ones(2, 1, 1, dtype=torch.int64, device="cuda")
    torch._dynamo.mark_static_address(cache)

    @torch.compile(mode=mode, fullgraph=True)
    def step(cache, key, shifts):
        ROLLS[name](cache, shifts)
        cache[:, :, -1] = key
        return key + 1

    take_events()
    # To tune the kernel of the write, Inductor would clone the cache, with or without a roll.
    with torch._inductor.config.patch({"triton.autotune_pointwise": False}):
        growth = max(peak_growth(lambda: step(cache, key, shifts)) for _ in range(4))
    rolls, copies, replays = by_kind(take_events(*stand_in.KINDS))
    is_in_place = all(lies_in(cache, roll) for roll in rolls)
    assert rolls
    assert is_in_place
    assert max([growth, *(copy.size for copy in copies)]) < 1 << 20
    assert any(roll.is_captured for roll in rolls) == bool(replays) == (mode != "default")


def by_kind(events):
    return [[event for event in events if event.kind == kind] for kind in stand_in.KINDS]


@pytest.mark.parametrize(
    ("mode", "trains", "dropout"),
    [
        ("reduce-overhead", True, 0.0),
        ("reduce-overhead", True, 0.1),
        ("reduce-overhead", False, 0.0),
        ("max-autotune", True, 0.1),
        ("max-autotune", False, 0.0),
    ],
)
def test_swin_runs_in_chunks_between_graphs(mode, trains, dropout, monkeypatch):
    from torchvision.models.swin_transformer import SwinTransformerBlock

    options = {"dropout": dropout, "attention_dropout": dropout, "stochastic_depth_prob": dropout}
    block = SwinTransformerBlock(32, 2, [7, 7], [3, 3], **options)
    stock = torch.nn.Sequential(torch.nn.Tanh(), block, torch.nn.Tanh()).cuda().train(trains)
    model = torch.compile(swin.convert_(copy.deepcopy(stock)), mode=mode, fullgraph=True)
    x, why_not = torch.empty(48, 56, 56, 32, device="cuda", requires_grad=trains), []
    monkeypatch.setattr(reasons, "listeners", [lambda _, reason: why_not.append(reason)])

    @torch.set_grad_enabled(trains)
    def step(model):
        y = model(x)
        if trains:
            y.sum().backward()
            model.zero_grad()
            x.grad = None

    for _ in range(3):
        step(model)
    take_events()
    ours = peak_growth(lambda: step(model))
    rolls, _, replays = by_kind(take_events(*stand_in.KINDS))
    assert why_not == [None] * 4
    assert rolls
    assert replays
    assert ours < peak_growth(lambda: step(stock)) / 2


@pytest.mark.parametrize("spelling", ["module", "function"])
def test_alone_first_step_keeps_one_attention_kernel(spelling):
    kernels, module, order = [], torch.nn.Identity(), _cur_sdpa_kernel_backends(True)

    log = types.ModuleType("log")  # A list in the closure would count as the function's state.
    log.kernels = kernels

    def attend(windows, mask):
        # The stand-in has no cuDNN, which sm_90 prefers, so this only asks what would run.
        log.kernels.append(torch._fused_sdp_choice(*[windows[:, None]] * 3))
        return windows.sin()

    module.forward = attend
    x = torch.empty(2, 16, 16, 64, device="cuda", dtype=torch.bfloat16, requires_grad=True)
    function = module if spelling == "module" else attend
    swin.map_windows_(x.clone(), 8, 4, function, chunk_size=256).sum().backward()
    attend(x.view(8, 64, 64), None)
    assert kernels == kernels[:1] * 9  # four checks, two chunks twice, and one plain call
    assert _cur_sdpa_kernel_backends(True) != order  # or this was not torch's first choice


SURROUNDINGS = {
    "plain": contextlib.nullcontext,
    "inference mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cuda"),
    "default device": lambda: torch.device("cuda"),
    "compiled": contextlib.nullcontext,
}


@torch.no_grad()
def test_alone_checks_leave_no_workspace():
    stock, x = FixedBlock().cuda().eval(), torch.empty(2, 192, 8, device="cuda")
    stock(x)
    for name, surroundings in SURROUNDINGS.items():
        before = torch.cuda.memory_allocated()
        with surroundings():
            model = swin.convert_(copy.deepcopy(stock), chunk_size=100)
            model.norm1.eps /= 2  # so that the call checks it again
            torch.compile(model, backend="aot_eager", disable=name != "compiled")(x)
        assert torch.cuda.memory_allocated() - before < 1 << 20, name


@pytest.mark.parametrize(
    ("script", "case", "columns"),
    [
        ("roll", "late stage|tiny", ["fits cache", "auto", "torch.roll"]),
        ("roll_each", "seismic", ["fits cache", "roll_each_", "gather"]),
        ("training", "flat", ["ratio"]),
        ("swin_chunks", "inference, batch 4", ["peak / stock", "time / stock"]),
    ],
)
def test_benchmark(script, case, columns, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setattr("harness.require", lambda *_: None)
    monkeypatch.setattr(F, "conv2d", _conv2d_without_cudnn(F.conv2d))
    arguments = ["--device", "cuda", "--filter", case, "--rounds", "1", "--no-compile"]
    monkeypatch.setattr(sys, "argv", [script, *arguments[: None if script == "roll" else -1]])
    runpy.run_path(str(ROOT / f"benchmarks/{script}.py"), run_name="__main__")
    output = capsys.readouterr().out
    assert all(word in output for word in ("stand-in", "50 MiB of L2", *columns))


def _conv2d_without_cudnn(conv2d):
    return torch.backends.cudnn.flags(enabled=False)(conv2d)
