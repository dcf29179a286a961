"""Each family of Swin models, at its default geometry but narrow, in each stack that trains it."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.distributed as dist
from helpers import ON_LOOPBACK, peak_bytes
from helpers import need_library as library
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace", "error:some Swin")

NARROW = {"embed_dim": 8, "depths": [2, 2, 2, 2], "num_heads": [1, 1, 2, 2]}


def torchvision():
    make = library("torchvision.models.swin_transformer").SwinTransformer
    return make([4, 4], window_size=[7, 7], num_classes=3, **NARROW)


def timm(name):
    return lambda: library("timm").create_model(name, num_classes=3, **NARROW)


def transformers(name, **options):
    def make():
        config = getattr(library("transformers"), f"{name}Config")(**NARROW, **options)
        return getattr(library("transformers"), f"{name}ForImageClassification")(config)

    return make


FAMILIES = {
    "torchvision": (torchvision, 224),
    "timm": (timm("swin_tiny_patch4_window7_224"), 224),
    "timm V2": (timm("swinv2_tiny_window8_256"), 256),
    "transformers": (transformers("Swin"), 224),
    "transformers V2": (transformers("Swinv2"), 224),
}


class WithLoss(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, pixel_values, labels=None, **kwargs):
        if hasattr(self.model, "config"):
            logits = self.model(pixel_values, **kwargs).logits
        else:
            logits = self.model(pixel_values)
        return {"loss": (logits.float() - 1).square().mean()}


def gradients_of(model):
    named = sorted(model.named_parameters())
    return torch.cat([p.grad.flatten() for _, p in named if p.grad is not None])


def plain(model, x, tmp_path=None):
    """Like each stack, return what makes a step and returns the gradients."""

    def step():
        model.zero_grad()
        torch.manual_seed(1)
        model(x)["loss"].backward()
        return gradients_of(model)

    return step


def trainer(model, x, tmp_path):
    hugging_face, found = library("transformers"), []

    class Keep(hugging_face.TrainerCallback):
        def on_step_begin(self, *args, **kwargs):
            torch.manual_seed(1)

        def on_pre_optimizer_step(self, *args, **kwargs):
            found.append(gradients_of(model))

    options = {"learning_rate": 0, "optim": "sgd", "max_steps": 2, "max_grad_norm": 0}
    quiet = {"report_to": [], "save_strategy": "no", "disable_tqdm": True, "use_cpu": True}
    arguments = hugging_face.TrainingArguments(
        tmp_path, per_device_train_batch_size=len(x), **options, **quiet
    )
    data = [{"pixel_values": image, "labels": 0} for image in x]
    fit = hugging_face.Trainer(model, arguments, train_dataset=data, callbacks=[Keep()]).train
    return lambda: fit() and found[-1]


def lightning(model, x, tmp_path):
    pl, found = library("lightning"), []

    class Module(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.example_input_array = model, x[:1]

        def forward(self, batch):
            return self.model(batch)["loss"]

        def training_step(self, batch):
            torch.manual_seed(1)
            return self(batch)

        def on_before_optimizer_step(self, optimizer):
            found.append(gradients_of(model))

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0)

    # The summary counts operations through hooks, for which that one call is not chunked.
    if any(hasattr(module, "_stock_class") for module in model.modules()):
        with pytest.warns(UserWarning, match="has a hook"):
            pl.pytorch.utilities.model_summary.ModelSummary(Module())
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = {"accelerator": "cpu", "max_steps": 1, **dict.fromkeys(quiet, False)}
    return lambda: pl.Trainer(**options).fit(Module(), DataLoader(x, len(x))) or found[-1]


def compiled(model, x, tmp_path):
    if not any(hasattr(module, "_stock_class") for module in model.modules()):
        return plain(model, x)
    torch.compiler.reset()
    plain(model, x)()  # transformers' last stage changes its shift, and would compile twice
    return plain(torch.compile(model, fullgraph=True, backend="aot_eager"), x)


def ddp(model, x, tmp_path):
    return plain(nn.parallel.DistributedDataParallel(model), x)


def bf16(model, x, tmp_path):
    return plain(model.bfloat16(), x.bfloat16())


def own_checkpointing(model, x, tmp_path):
    if hasattr(model.model, "set_grad_checkpointing"):
        model.model.set_grad_checkpointing()
    elif hasattr(model.model, "config"):
        model.model.gradient_checkpointing_enable()
    else:
        for block in (module for module in model.modules() if hasattr(module, "attn")):
            block.forward = lambda t, own=block.forward: checkpoint(own, t, use_reentrant=False)
    return plain(model, x)


def threads(model, x, tmp_path):
    """Two threads make the model's first calls, while a third draws random numbers."""
    model.eval()
    done, parameters = threading.Event(), [p for p in model.parameters() if p.requires_grad]

    def load():
        drawn = []
        while not done.wait(0.001):
            drawn.append(torch.rand(()))
        return drawn

    def differentiate():
        grads = torch.autograd.grad(model(x)["loss"], parameters, allow_unused=True)
        return torch.cat([grad.flatten() for grad in grads if grad is not None])

    torch.manual_seed(5)
    with ThreadPoolExecutor(3) as pool:
        loader, workers = pool.submit(load), [pool.submit(differentiate) for _ in range(2)]
        try:
            first, second = (worker.result() for worker in workers)
        finally:
            done.set()
    torch.manual_seed(5)
    assert loader.result() == [torch.rand(()) for _ in loader.result()]
    torch.testing.assert_close(first, second)
    torch.testing.assert_close(first, differentiate())
    return differentiate


STACKS = [trainer, lightning, compiled, ddp, bf16, own_checkpointing, threads]


@pytest.fixture
def _process_group(tmp_path, monkeypatch):
    for name, value in ON_LOOPBACK.items():
        monkeypatch.setenv(name, value)
    dist.init_process_group("gloo", (tmp_path / "store").as_uri(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


def second_step(step):
    results = [step()]
    peak = peak_bytes(lambda: results.append(step()))
    return results[1].double(), peak


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stack", STACKS)
def test_gradients_and_peak(family, stack, tmp_path, request):
    if stack is ddp:
        request.getfixturevalue("_process_group")
    make, size = FAMILIES[family]
    stock, x = WithLoss(make()), torch.randn(3, 3, size, size)
    model = swin.convert_(copy.deepcopy(stock))
    if stack is bf16:
        # Stochastic depth draws otherwise in another dtype.
        exact = plain(copy.deepcopy(stock.eval().bfloat16()).double(), x.bfloat16().double())()
        model.eval()
    (ours, peak), (theirs, stock_peak) = (
        second_step(stack(m, x, tmp_path)) for m in (model, stock)
    )
    if stack is bf16:
        assert (ours - exact).norm() <= 2 * (theirs - exact).norm()
    else:
        assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
    assert peak <= (0.85 if stack is own_checkpointing else 0.5) * stock_peak


def test_set_input_size_repeats_no_check(monkeypatch):
    from torch_roll_inplace.swin._recognize import layers, wiring

    stock = FAMILIES["timm"][0]().eval()
    model = swin.convert_(copy.deepcopy(stock), chunk_size=200)
    for step, size in enumerate([(256, 256), (288, 320), (480, 480), (512, 320), (288, 544)]):
        if step == 2:
            for check in ((wiring, "find_recipe"), (layers, "check")):
                monkeypatch.setattr(*check, lambda *_: pytest.fail("checked again"))
        for module in (model, stock):
            module.set_input_size(size, window_size=(7, 7), always_partition=True)
        x = torch.randn(1, 3, *size)
        with torch.no_grad():
            torch.testing.assert_close(model(x), stock(x))


EXTRACTED = {"torchvision": "features.{}", "timm": "layers.{}"}


@pytest.mark.parametrize("family", EXTRACTED)
def test_feature_extractor(family):
    extract = library("torchvision.models.feature_extraction").create_feature_extractor
    stock, x = FAMILIES[family][0](), torch.randn(3, 3, 224, 224)
    nodes = [EXTRACTED[family].format(stage) for stage in (1, 3)]
    model = extract(swin.convert_(copy.deepcopy(stock)), nodes)
    assert set(model.state_dict()) == set(extract(copy.deepcopy(stock), nodes).state_dict())
    # Not the stock extractor, which drops the `div_` of timm's stochastic depth as dead code.
    seen = {}
    for node in nodes:
        stock.get_submodule(node).register_forward_hook(lambda m, _, y: seen.update({m: y}))

    def step(module):
        module.zero_grad()
        torch.manual_seed(1)
        outputs = module(x)
        sum(y.sin().sum() for y in (seen if module is stock else outputs).values()).backward()
        seen.clear()
        return gradients_of(module)

    (ours, peak), (theirs, stock_peak) = (second_step(lambda m=m: step(m)) for m in (model, stock))
    assert (ours - theirs).norm() <= 1e-4 * theirs.norm()
    assert peak <= 0.5 * stock_peak


def test_feature_extractor_with_a_node_within_a_block():
    extract = library("torchvision.models.feature_extraction").create_feature_extractor
    stock, x = torchvision().eval(), torch.randn(1, 3, 224, 224)
    nodes = ["features.1.0.mlp", "features.3"]
    with pytest.warns(UserWarning, match="A feature extractor holds") as caught:
        model = extract(swin.convert_(copy.deepcopy(stock)), nodes)
    assert sum("feature extractor" in str(warning.message) for warning in caught) == 1
    torch.testing.assert_close(model(x), extract(stock, nodes)(x))
