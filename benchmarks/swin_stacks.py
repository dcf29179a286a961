"""Swin-T under transformers' Trainer and torch.compile: peak memory and time, beside stock.

Each training call makes some steps of SGD from the same weights, and must end at the same loss.
Stochastic depth is off, since compiled code makes other draws.
"""

import copy
import importlib
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import torch
from harness import Row
from torch import Tensor, nn

from torch_roll_inplace import swin

BATCH, STEPS, RATE = 12, 3, 0.01
Variants = dict[str, Callable[[], float]]


def from_the_start(model: nn.Module, train: Callable[[], float]) -> Callable[[], float]:
    start = copy.deepcopy(model.state_dict())

    def call() -> float:
        model.load_state_dict(start)
        return train()

    return call


def under_trainer(images: Tensor) -> Variants:
    library: Any = importlib.import_module("transformers")
    stock = library.SwinForImageClassification(library.SwinConfig(drop_path_rate=0.0))
    data = [{"pixel_values": image, "labels": i % 2} for i, image in enumerate(images)]
    options = {"per_device_train_batch_size": BATCH, "max_steps": STEPS, "learning_rate": RATE}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}

    def train(model: nn.Module, **more: bool) -> float:
        with tempfile.TemporaryDirectory() as folder:
            arguments = library.TrainingArguments(folder, optim="sgd", **options, **quiet, **more)
            return float(
                library.Trainer(model, arguments, train_dataset=data).train().training_loss
            )

    own, converted = copy.deepcopy(stock), swin.convert_(copy.deepcopy(stock))
    return {
        "stock": from_the_start(stock, partial(train, stock)),
        "own checkpointing": from_the_start(own, partial(train, own, gradient_checkpointing=True)),
        "converted": from_the_start(converted, partial(train, converted)),
    }


def compiled(trains: bool, images: Tensor) -> Variants:
    create = importlib.import_module("timm").create_model
    stock = create("swin_tiny_patch4_window7_224", drop_path_rate=0.0).train(trains)

    def train(model: Any) -> float:
        optimizer = torch.optim.SGD(model.parameters(), RATE)
        for _ in range(STEPS):
            loss = nn.functional.cross_entropy(model(images), torch.arange(BATCH))
            loss.backward()
            optimizer.step()
            optimizer.zero_grad()
        return float(loss.detach())

    @torch.no_grad()
    def infer(model: Any) -> float:
        return float(model(images).norm())

    models: dict[str, Any] = {
        "stock": torch.compile(stock, fullgraph=True),
        "converted": torch.compile(swin.convert_(copy.deepcopy(stock)), fullgraph=True),
        "converted, eager": swin.convert_(copy.deepcopy(stock)),
    }
    step = train if trains else infer
    return {name: from_the_start(model, partial(step, model)) for name, model in models.items()}


CASES = {
    "Trainer": under_trainer,
    "compiled training": partial(compiled, True),
    "compiled inference": partial(compiled, False),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(rounds=1)
    options = parser.parse_args()
    rows: list[Row] = []
    for name, make in harness.start(options, CASES).items():
        calls = make(torch.randn(BATCH, 3, 224, 224))
        results = {variant: call() for variant, call in calls.items()}
        times = harness.seconds(calls, options.rounds, repeat_short_calls=False)
        for variant, call in calls.items():
            harness.require(abs(results[variant] / results["stock"] - 1) < 1e-3, variant)
            figures = {
                "peak MiB": harness.tensor_peak(call) / harness.MIB,
                "time / stock": times[variant] / times["stock"],
            }
            rows.append({"case": name, "variant": variant, **figures})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
