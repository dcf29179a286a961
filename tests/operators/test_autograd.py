import pytest
import torch
from helpers import allocations, num_threads
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.utils.checkpoint import checkpoint

import torch_roll_inplace as tri


def through_a_view(x):
    x[1:, ::2].roll_((1, 1), (0, 1))
    return x


ROLLS = {
    "dims": lambda x: x.roll_((1, -2), (0, 1)),
    "every dim": lambda x: x.roll_((2, 3), algorithm="reversal"),
    "flat": lambda x: x.roll_(7),
    "flat, transposed": lambda x: x.t().roll_(7),
    "view": through_a_view,
    "operator": lambda x: torch.ops.torch_roll_inplace.roll_(x, [1], [1]),
    "fftshift": tri.fftshift_,
    "ifftshift": lambda x: tri.ifftshift_(x, 1),
    "each": lambda x: tri.roll_each_(x, torch.tensor([1, -2, 8], device=x.device), 1),
}


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(name, dtype, device):
    def function(x):
        return ROLLS[name](x * 2) ** 2

    x = torch.randn(3, 5, dtype=dtype, device=device, requires_grad=True)
    assert gradcheck(
        function, x, check_forward_ad=True, check_batched_grad=True, check_batched_forward_grad=True
    )
    assert gradgradcheck(function, x, check_fwd_over_rev=True, check_batched_grad=True)


def test_backward_is_the_inverse_roll_and_leaves_the_gradient_alone(device):
    x = torch.randn(4, 5, device=device, requires_grad=True)
    grad = torch.randn_like(x)
    original = grad.clone()
    x.clone().roll_((1, 2), (0, 1)).backward(grad)
    assert torch.equal(x.grad, original.roll((-1, -2), (0, 1)))
    assert torch.equal(grad, original)


def test_gradient_shared_by_two_branches(device):
    a, b = (torch.randn(6, device=device, requires_grad=True) for _ in range(2))
    weights = torch.arange(6.0, device=device)
    ((a.clone().roll_(1) + b.clone().roll_(2)) * weights).sum().backward()
    assert torch.equal(a.grad, weights.roll(-1))
    assert torch.equal(b.grad, weights.roll(-2))


def test_expanded_gradient(device):
    x = torch.randn(3, 4, device=device, requires_grad=True)
    weights = torch.arange(4.0, device=device)
    (x.clone().roll_(1, 1).sum(0) * weights).sum().backward()
    assert torch.equal(x.grad, weights.roll(-1).expand(3, 4))


def test_saves_nothing_and_allocates_one_gradient():
    x = torch.randn(30, 40, 50, requires_grad=True)
    y, grad, saved = x.clone(), torch.randn_like(x), []
    with allocations() as sizes:
        with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda packed: packed):
            y.roll_((1, 2, 3))
        torch.autograd.grad(y, x, grad)
    assert saved == []
    assert sizes == [x.nbytes]


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("detach", [False, True])
def test_rolling_a_saved_tensor_is_caught(name, mode, detach, device):
    y = torch.randn(3, 5, device=device, requires_grad=True).exp()
    target = y.detach() if detach else y
    with mode():
        ROLLS[name](target)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()


def test_forward_mode_rolls_the_tangent(device):
    primal, tangent = torch.randn(2, 4, 5, device=device)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(primal.clone(), tangent.clone()).roll_(2, 1)
        result = forward_ad.unpack_dual(dual)
    assert torch.equal(result.primal, primal.roll(2, 1))
    assert torch.equal(result.tangent, tangent.roll(2, 1))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_parameter_without_grad_mode(mode, device):
    weight = torch.nn.Parameter(torch.arange(4.0, device=device))
    with mode():
        assert weight.roll_(1) is weight
    assert weight.tolist() == [3, 0, 1, 2]
    assert weight.is_leaf
    assert weight.requires_grad


@pytest.mark.parametrize("name", ROLLS)
def test_gradient_that_is_none_stays_none(name):
    unused, used = (torch.randn(3, 5, requires_grad=True) for _ in range(2))
    rolled = unused * 1
    ROLLS[name](rolled)
    checkpoint(lambda _, t: t * 2, rolled, used, use_reentrant=True).sum().backward()
    assert unused.grad is None


@pytest.mark.parametrize("name", ROLLS)
@pytest.mark.parametrize("is_view", [False, True])
def test_retained_gradient_stays(name, is_view):
    y = torch.randn(3, 5, requires_grad=True) + 1
    y = y[:] if is_view else y
    y.retain_grad()
    y.sum().backward()
    ROLLS[name](y)
    assert y.grad.eq(1).all()
    y.sum().backward()
    assert y.grad.eq(2).all()


GRADIENTS = {
    "dense": lambda shape: torch.randn(shape),
    "permuted": lambda shape: torch.randn(shape[::-1]).permute(2, 1, 0),
    "cropped": lambda shape: torch.randn([n + 1 for n in shape])[1:, 1:, 1:],
    "expanded": lambda shape: torch.randn(shape[1:]).expand(shape),
}


@pytest.mark.parametrize("layout", GRADIENTS)
@pytest.mark.parametrize("dims", [(), (0,), (2,), (1, 2), (0, 1, 2), (1, 1)], ids=str)
@pytest.mark.parametrize("shape", [(30, 41, 52), (3000, 7, 5), (2, 3, 40001)], ids=str)
def test_large_backward_makes_one_allocation(layout, dims, shape, algorithm):
    shifts, grad = (-3, 1234, 2)[: len(dims) or 1], GRADIENTS[layout](shape)
    x = torch.zeros(shape, requires_grad=True)
    y, before = x.clone().roll_(shifts, dims, algorithm=algorithm), grad.clone()
    with num_threads(3), allocations() as sizes:
        (actual,) = torch.autograd.grad(y, x, grad)
    assert torch.equal(actual, grad.roll([-shift for shift in shifts], dims))
    assert torch.equal(grad, before)
    assert sizes == [x.nbytes]


@pytest.mark.parametrize("dims", [(1,), (0, 1)], ids=str)
def test_large_backward_is_one_pass_unless_it_reverses(dims, algorithm):
    x = torch.zeros(300, 300, requires_grad=True)
    y = x.clone().roll_(dims, dims, algorithm=algorithm)
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
        torch.autograd.grad(y, x, torch.ones(300, 300))
    copies = "aten::copy_" in [event.name for event in profile.events()]
    assert copies == (algorithm == "reversal")
