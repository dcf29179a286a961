"""How far a fresh process grows while it runs timm's Swin-T, for `swin.py`.

That is what the operating system counts: the allocator's waste and the optimizer's state too. Each
figure is the peak over three calls, above what the process held once it had the model and input.
`swin.py` runs this file once for each figure. Usage: swin_resident.py ROUTE VARIANT BATCH SIZE FILE
"""

import importlib
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import harness
import torch
from harness import Row

from torch_roll_inplace import _system, swin

# Each case is a route, a batch and an image size.
CASES = {
    f"resident, {route}, {batch}x{size}x{size}": (route, batch, size)
    for route, shapes in {
        "eager": ((12, 224), (48, 224), (1, 896)),
        "trace": ((1, 224), (12, 224), (48, 224), (1, 896)),
        "export": ((12, 224), (48, 224), (1, 896)),
        "train": ((12, 224), (1, 896)),
    }.items()
    for batch, size in shapes
    if route != "trace" or hasattr(torch.jit, "trace")
}


def make_model(variant: str, size: int) -> Any:
    timm = importlib.import_module("timm")
    model = timm.create_model("swin_tiny_patch4_window7_224", img_size=size).eval()
    model.set_grad_checkpointing(variant == "own checkpointing")
    return swin.convert_(model, chunk_when_captured=True) if variant == "converted" else model


@torch.no_grad()
def save_file(route: str, variant: str, batch: int, size: int, file: Path) -> None:
    model = make_model(variant, size)
    if route == "trace":  # A trace serves any batch.
        torch.jit.trace(model, torch.randn(1, 3, size, size), check_trace=False).save(file)
    else:
        torch.export.save(torch.export.export(model, (torch.randn(batch, 3, size, size),)), file)


def measure(name: str) -> Row:
    route, batch, size = CASES[name]
    row: Row = {"case": name}
    # The figures are for the allocator's default settings.
    variables = {key: value for key, value in os.environ.items() if key != "GLIBC_TUNABLES"}
    for variant in ("stock", "converted", *["own checkpointing"] * (route == "train")):
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            file = Path(folder, "model.pt2")
            if route in ("trace", "export"):
                save_file(route, variant, batch, size, file)
            command = [sys.executable, "-W", "ignore", __file__, route, variant, batch, size, file]
            output = subprocess.check_output(list(map(str, command)), env=variables)
        before, grown = (int(word) / harness.MIB for word in output.split())
        row |= {"MiB before": row.get("MiB before", before), f"{variant}, MiB": grown}
    return row | {"converted / stock": row["converted, MiB"] / row["stock, MiB"]}


def print_memory(route: str, variant: str, batch: int, size: int, file: str) -> None:
    """Print the bytes that the process holds before the calls, and by how many it then grows."""
    x = torch.randn(batch, 3, size, size)
    if route == "trace":
        model = torch.jit.load(file)
    elif route == "export":
        model = torch.export.load(file).module()
    else:
        model = make_model(variant, size).train(route == "train")
    optimizer = torch.optim.AdamW(model.parameters()) if route == "train" else None

    def three_calls() -> None:
        for _ in range(3):
            with torch.set_grad_enabled(optimizer is not None):
                loss = model(x).square().mean()
            if optimizer is not None:
                loss.backward()
                optimizer.step()
                optimizer.zero_grad()

    print(_system.status_bytes("VmRSS"), harness.extra_memory(three_calls))


if __name__ == "__main__":
    route, variant, batch, size, file = sys.argv[1:]
    print_memory(route, variant, int(batch), int(size), file)
