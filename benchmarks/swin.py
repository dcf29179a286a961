"""Peak memory and time of converted Swin blocks and models, beside the stock ones.

Peaks count every tensor allocated during the call, but not the input or the parameters.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from unittest import mock

import harness
import torch
from harness import Call, Row
from torch import Tensor, nn
from torchvision.models import swin_t
from torchvision.models.swin_transformer import SwinTransformerBlock
from torchvision.models.video import swin3d_t

from torch_roll_inplace import swin
from torch_roll_inplace.swin import _map
from torch_roll_inplace.swin._geometry import Tiling


@dataclass(frozen=True)
class Case:
    make_model: Callable[[], nn.Module]
    shape: tuple[int, ...]


def block(height: int, width: int, channels: int) -> Case:
    make = partial(SwinTransformerBlock, channels, channels // 32, [7, 7], [3, 3])
    return Case(make, (1, height, width, channels))


CASES = {
    "block 1x336x336x96": block(336, 336, 96),
    "block 1x250x500x96": block(250, 500, 96),
    "block 1x224x224x192": block(224, 224, 192),
    "Swin-T 32x224x224": Case(swin_t, (32, 3, 224, 224)),
    "Swin-T 1x1024x1024": Case(swin_t, (1, 3, 1024, 1024)),
    "video Swin-T 1x32x224x224": Case(swin3d_t, (1, 3, 32, 224, 224)),
}


def peak_bytes(call: Call) -> int:
    cpu = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=cpu, profile_memory=True) as profile:
        call()
    assert profile.profiler is not None
    events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return int(max(itertools.accumulate(event.nbytes() for event in events)))


@torch.no_grad()
def infer(model: nn.Module, x: Tensor) -> Tensor:
    y: Tensor = model.eval()(x)
    return y


def train(model: nn.Module, x: Tensor) -> Tensor:
    torch.manual_seed(0)  # stochastic depth then makes the same draws in every variant
    y = model.train()(x.requires_grad_())
    return torch.autograd.grad(y.square().mean(), (x, *model.parameters()))[0]


def with_torch_roll(call: Call) -> Call:
    def shift(tensor: Tensor, tiling: Tiling, direction: int = -1) -> Tensor:
        if not any(tiling.shifts):
            return tensor.clone() if direction < 0 else tensor
        shifts = [direction * shift for shift in tiling.shifts]
        return torch.roll(tensor, shifts, list(range(1, tensor.dim() - 1)))

    patched: Call = mock.patch.multiple(_map, _shift_=shift, _shifted_copy=shift)(call)
    return patched


def measure(name: str, step: Callable[[nn.Module, Tensor], Tensor], rounds: int) -> list[Row]:
    stock, x = CASES[name].make_model(), torch.randn(CASES[name].shape)
    converted = swin.convert_(copy.deepcopy(stock))
    calls: dict[str, Call] = {
        "stock": lambda: step(stock, x),
        "in bands, with torch.roll": with_torch_roll(lambda: step(converted, x)),
        "converted": lambda: step(converted, x),
    }
    expected = step(stock, x)
    for variant, call in list(calls.items())[1:]:
        error = (torch.as_tensor(call()) - expected).norm() / expected.norm()
        harness.require(bool(error < 1e-4), f"{variant} on {name}")
    peaks = {variant: peak_bytes(call) for variant, call in calls.items()}
    times = harness.seconds(calls, rounds)
    return [
        {
            "case": name,
            "step": step.__name__,
            "variant": variant,
            "peak MiB": peaks[variant] / harness.MIB,
            "peak / input": peaks[variant] / x.nbytes,
            "seconds": times[variant],
            "time / stock": times[variant] / times["stock"],
        }
        for variant in calls
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--warm", action="store_true", help="keep freed memory in the allocator")
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    runs = list(itertools.product(harness.start(options, CASES), (infer, train)))
    if options.warm:
        harness.warm_allocator()
    rows = []
    for i, (name, step) in enumerate(runs):
        harness.progress(i, len(runs), f"{name}, {step.__name__}")
        rows += measure(name, step, options.rounds)
    harness.report(options, rows)


if __name__ == "__main__":
    main()
