"""What a converted Swin model costs the host, which is what a GPU would wait for.

The model is timm's Swin-T, so narrow that arithmetic is negligible. It gets the chunks that an
accelerator would. Ops are those that are not views.
"""

import copy
import importlib
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import torch
from harness import Row
from swin_chunks import chunks_of_a_gpu
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_roll_inplace import swin

# Batch, image size, window and chunk size. Only one image has negligible arithmetic on a CPU.
CASES = {
    "time, 32x32": (1, 32, 2, None),
    "time, 224x224": (1, 224, 7, None),
    "time, 224x224, first stage halved": (1, 224, 7, 56 * 56 // 2),
    "counts, batch 12": (12, 224, 7, None),
    "counts, batch 64": (64, 224, 7, None),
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


def models(size: int, window: int, chunk_size: int | None) -> dict[str, Any]:
    options = {"img_size": size, "window_size": window, "embed_dim": 4, "num_heads": (1,) * 4}
    stock = importlib.import_module("timm").create_model("swin_tiny_patch4_window7_224", **options)
    checkpointed = copy.deepcopy(stock)
    checkpointed.set_grad_checkpointing(True)
    converted = swin.convert_(copy.deepcopy(stock))
    swin.convert_(converted.layers[0], chunk_size=chunk_size)
    return {"stock": stock, "own": checkpointed, "converted": converted}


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
    batch, size, window, chunk_size = CASES[name]
    made, x, rows = models(size, window, chunk_size), torch.randn(batch, 3, size, size), []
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
    with chunks_of_a_gpu():
        rows = [
            row for name in harness.start(options, CASES) for row in measure(name, options.rounds)
        ]
    harness.report(options, rows)


if __name__ == "__main__":
    main()
