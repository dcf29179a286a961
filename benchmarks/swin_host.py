"""What a converted Swin model costs the host, which is what a GPU would wait for.

The model is timm's Swin-T, so narrow that arithmetic is negligible. It gets the chunks that an
accelerator would. Ops are those that are not views.
"""

import copy
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import harness
import torch
from harness import Row
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_roll_inplace import swin
from torch_roll_inplace.swin import _plan
from torch_roll_inplace.swin._chunking.geometry import tile

# Batch, image size and window. Time is taken on small images, and counts at the real size.
CASES = {
    "time, 32x32": (1, 32, 2),
    "time, 224x224": (1, 224, 7),
    "counts, batch 12": (12, 224, 7),
    "counts, batch 64": (64, 224, 7),
}


class Counter(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.ops = self.reads = 0

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # Under a mode, a roll is a rolled copy and then a copy_.
        self.ops += not op.is_view and "_rolled" not in op.name()
        self.reads += op is torch.ops.aten._local_scalar_dense.default
        return op(*args, **(kwargs or {}))


def models(size: int, window: int) -> dict[str, Any]:
    options = {"img_size": size, "window_size": window, "embed_dim": 4, "num_heads": (1,) * 4}
    stock = importlib.import_module("timm").create_model("swin_tiny_patch4_window7_224", **options)
    checkpointed = copy.deepcopy(stock)
    checkpointed.set_grad_checkpointing(True)
    return {"stock": stock, "own": checkpointed, "converted": swin.convert_(copy.deepcopy(stock))}


@torch.no_grad()
def infer(model: nn.Module, x: Tensor) -> None:
    model(x)


def train(model: nn.Module, x: Tensor) -> None:
    model(x).sum().backward()
    model.zero_grad()


def counted(step: Callable[[], None]) -> Counter:
    step()
    counter = Counter()
    with counter:
        step()
    return counter


def measure(name: str, rounds: int) -> list[Row]:
    batch, size, window = CASES[name]
    made, x, rows = models(size, window), torch.randn(batch, 3, size, size), []
    for step, reference in ((infer, "stock"), (train, "own")):
        calls = {
            k: partial(step, made[k].train(step is train), x) for k in (reference, "converted")
        }
        theirs, ours = map(counted, calls.values())
        row: Row = {
            "case": name,
            "step": step.__name__,
            "beside": "stock" if step is infer else "own checkpointing",
            "time": None,
            "ops": ours.ops,
            "ops, ratio": ours.ops / theirs.ops,
            "host reads": ours.reads,
        }
        if name.startswith("time"):
            times = harness.seconds(calls, rounds)
            row["time"] = times["converted"] / times[reference]
        rows.append(row)
    return rows


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(threads=1, rounds=21)
    options = parser.parse_args()
    accelerator = torch.device("cuda")
    with mock.patch.object(_plan, "tile", lambda shape, _, *rest: tile(shape, accelerator, *rest)):
        rows = [
            row for name in harness.start(options, CASES) for row in measure(name, options.rounds)
        ]
    harness.report(options, rows)


if __name__ == "__main__":
    main()
