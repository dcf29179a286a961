"""Data, version and history agree after any failure, and odd tensors go as for built-in ops."""

import contextlib
import itertools
import sys

import pytest
import torch
from helpers import need_linux, refused, run_python
from torch.autograd import forward_ad

import torch_roll_inplace as tri

W = torch.arange(5.0)
ONE = torch.tensor(1)
ROLLS = {
    "roll_": lambda x: x.roll_(1, 0),
    "reversal": lambda x: x.roll_(1, 0, algorithm="reversal"),
    "roll_each_": lambda x: tri.roll_each_(x, ONE, 0),
}
every_roll = pytest.mark.parametrize("roll", ROLLS.values(), ids=ROLLS)


def is_interrupted(call, step):
    """Raise KeyboardInterrupt at this line, call or return of our code, if it gets that far."""
    steps = itertools.count()

    def trace(frame, event, argument):
        if "torch_roll_inplace" not in frame.f_globals.get("__name__", ""):
            return None
        if next(steps) == step:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    try:
        sys.settrace(trace)
        call()
    except KeyboardInterrupt:
        return True
    finally:
        sys.settrace(before)
    return False


@every_roll
@pytest.mark.parametrize("kind", ["plain", "history", "view", "tangent"])
def test_interrupt_at_every_step(roll, kind):
    outcomes = set()
    for step in itertools.count():
        with forward_ad.dual_level() if kind == "tangent" else contextlib.nullcontext():
            leaf = W.clone().requires_grad_(kind != "plain")
            base = (forward_ad.make_dual(leaf, -W) if kind == "tangent" else leaf) * 1
            x = base[:] if kind == "view" else base
            if not is_interrupted(lambda x=x: roll(x), step):
                break
            has_moved = not torch.equal(x, W)
            outcomes.add(has_moved)
            assert x._version > 0 or not has_moved, step
            if kind != "plain":
                assert torch.equal(torch.autograd.grad(base, leaf, base)[0], W), step
            if kind == "tangent":
                assert torch.equal(forward_ad.unpack_dual(x).tangent, -x), step
    assert outcomes == {False, True}


@pytest.mark.slow
def test_no_memory_for_scratch():
    need_linux("a limit on address space")
    script = """if True:
        import resource, torch, torch_roll_inplace as tri
        torch.set_num_threads(1)
        leaf = torch.arange(float(1 << 23), requires_grad=True)
        for roll in (lambda x: x.roll_(12345), lambda x: tri.roll_each_(x, torch.tensor(12345), 0)):
            x, limits = leaf * 1, resource.getrlimit(resource.RLIMIT_AS)
            torch.set_num_threads(64)  # whose scratch is some MiB
            room = tri._system.status_bytes("VmSize") + (1 << 20)
            resource.setrlimit(resource.RLIMIT_AS, (room, limits[1]))
            try:
                roll(x)
            except MemoryError:
                print("failed with version", x._version)
            resource.setrlimit(resource.RLIMIT_AS, limits)
            torch.set_num_threads(1)
            assert x.equal(leaf) and torch.autograd.grad(x, leaf, x)[0].equal(leaf)
        """
    output = run_python("-c", script).stdout
    assert output.count("failed") == 2
    assert output.startswith("failed with version 0")


def parameter(made_in_inference, data_in_inference):
    with torch.inference_mode(made_in_inference):
        result = torch.nn.Parameter(torch.empty(5))
    with torch.inference_mode(data_in_inference):
        result.data = W.clone()
    return result


TENSORS = {
    **{
        f"parameter {kinds}": lambda kinds=kinds: parameter(*kinds)
        for kinds in itertools.product((False, True), repeat=2)
    },
    "view of a leaf": lambda: parameter(False, False)[:],
    "computed": lambda: parameter(False, False) * 1,
}


@every_roll
@pytest.mark.parametrize("name", TENSORS)
@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("grad_mode", [False, True])
def test_accepted_or_refused_as_by_a_builtin_op(roll, name, inference, grad_mode):
    ours, theirs = TENSORS[name](), TENSORS[name]()
    with torch.inference_mode(inference), torch.set_grad_enabled(grad_mode):
        try:
            theirs.copy_(W.roll(1))
        except RuntimeError as error:
            with pytest.raises(RuntimeError, match=str(error)[:30]):
                roll(ours)
            assert ours.tolist() == W.tolist()
            return
        roll(ours)
    assert ours.tolist() == theirs.tolist()
    if name != "view of a leaf":  # which may no longer be asked
        assert ours.is_leaf == theirs.is_leaf
    with contextlib.suppress(RuntimeError):  # an inference tensor has no version
        assert ours._version >= theirs._version


def test_refusal_leaves_no_node():
    x = W.clone().requires_grad_() * 1
    node = x.grad_fn
    with refused(x, IndexError, "out of range"):
        x.roll_(1, 1)
    assert x.grad_fn is node
