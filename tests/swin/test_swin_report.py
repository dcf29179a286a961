"""`swin.report`, and the warnings of a lost saving."""

import warnings

import pytest
import torch
from helpers import peak_bytes, run_python, slow
from own_blocks import FixedBlock
from test_swin_variants import block_with
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin

pytestmark = pytest.mark.filterwarnings("error:::torch_roll_inplace")


def hooks_in(model):
    return [dict(m._forward_hooks) | dict(m._forward_pre_hooks) for m in model.modules()]


@pytest.mark.parametrize("width", [1, 512])
@torch.no_grad()
def test_peak_and_where_it_is(width):
    model = nn.Sequential(FixedBlock(), nn.Sequential(nn.Linear(8, width), nn.Identity()))
    x = torch.randn(8, 192, 8)
    swin.convert_(model, chunk_size=200)
    report = swin.report(model, x)
    assert report.peak_mib * 2**20 == peak_bytes(lambda: model(x))
    assert report.blocks == {"0": None}
    assert (report.peak_module, report.device) == ("0" if width == 1 else "1.0", "cpu")
    assert str(report).splitlines() == [
        "block  chunked",
        "0      yes",
        f"peak: {report.peak_mib:.1f} MiB on cpu, in {report.peak_module}",
    ]
    assert not any(hooks_in(model))


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_training_counts_backward_and_leaves_gradients(reentrant):
    model = swin.convert_(nn.Sequential(FixedBlock(), nn.Linear(8, 3)), chunk_size=200)
    if reentrant is not None:
        own = model.forward
        model.forward = lambda t: {"y": checkpoint(own, t, use_reentrant=reentrant), "n": None}
    leaf, steps = torch.randn(8, 192, 8, requires_grad=True), []
    x, weight = leaf.exp(), model[1].weight
    weight.grad = grad = torch.ones_like(weight)
    if not reentrant:
        weight.register_post_accumulate_grad_hook(steps.append)
    report = swin.report(model, x)
    assert weight.grad is grad
    assert grad.eq(1).all()
    assert sum(t.grad is not None for t in (leaf, *model.parameters())) == 1
    assert (steps, report.peak_module) == ([], "backward")
    x.sum().backward()  # its graph is still there

    def step():
        y = model(x.detach().requires_grad_())
        loss, y = (y if reentrant is None else y["y"]).sum(), None
        loss.backward()

    assert report.peak_mib * 2**20 == pytest.approx(peak_bytes(step), rel=0.01)


def test_backward_stops_at_arguments_within_containers():
    model, leaf = nn.Linear(3, 3), torch.zeros(3, requires_grad=True)
    model.forward = lambda batch: nn.Linear.forward(model, batch["images"][0])
    swin.report(model, batch={"images": [x := leaf.exp()]})
    x.sum().backward()
    assert leaf.grad.tolist() == [1, 1, 1]


@torch.no_grad()
def test_every_block_has_its_reason():
    model = nn.Sequential(
        *(FixedBlock() for _ in range(4)), block_with(lambda f, *a: -f(*a))
    ).eval()
    swin.convert_(model[:2], chunk_size=100)
    swin.convert_(model[2])
    model[1].mlp.register_forward_hook(lambda *_: None)
    before, state = hooks_in(model), torch.get_rng_state()
    with pytest.warns(UserWarning, match="has a hook"):
        reasons = list(swin.report(model, input=torch.zeros(2, 192, 8)).blocks.values())
    assert reasons[0] is None
    for reason, words in zip(reasons[1:], ["hook", "too few", "never", "does more"], strict=True):
        assert words in reason
    assert hooks_in(model) == before
    assert torch.equal(torch.get_rng_state(), state)


def test_failures_leave_no_hook():
    model = swin.convert_(nn.Sequential(nn.Linear(3, 8), FixedBlock()))
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        swin.report(model, torch.randn(2, 192, 8))
    with torch.profiler.profile(), pytest.raises(RuntimeError, match="another profiler"):
        swin.report(model, torch.randn(2, 192, 3))
    assert not any(hooks_in(model))


@pytest.mark.parametrize("is_wanted", slow(None, False))
def test_compiled_model(is_wanted):
    torch.compiler.reset()
    model = swin.convert_(nn.Sequential(FixedBlock(), nn.Tanh()), chunk_when_captured=is_wanted)
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for _ in range(2):
        (reason,) = swin.report(compiled, torch.randn(2, 192, 8)).blocks.values()
        assert reason is None if is_wanted is None else "compiled as stock" in reason


def test_passing_hook_leaves_the_warning_for_a_lasting_one_and_none_nags():
    model = swin.convert_(nn.Sequential(FixedBlock(), FixedBlock()))

    def hook(*_):
        pass

    def warnings_with(hook):
        handles = [block.mlp.register_forward_hook(hook) for block in model]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for _ in range(3):
                model(torch.randn(1, 192, 8))
        for handle in handles:
            handle.remove()
        return len(caught)

    assert [warnings_with(hook) for _ in range(4)] == [1, 1, 0, 0]
    assert warnings_with(lambda *_: None) == 1


@pytest.mark.slow
def test_profiler_prints_nothing():
    script = """if True:
        import os, torch, torch_roll_inplace as tri
        tri.swin.report(torch.nn.Linear(3, 3), torch.ones(3))
        assert "KINETO_LOG_LEVEL" not in os.environ
        """
    output = run_python("-c", script).stdout
    assert "USDT" not in output
    assert "ERROR" not in output
