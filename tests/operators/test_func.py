import pytest
import torch
import transforms
from helpers import allocations, refused
from programs import every_program, twin_of
from torch import func

import torch_roll_inplace as tri


def total(f):
    return lambda x: f(x).sin().sum()


def pair(x):
    return torch.stack([x, x.cos()], -1)


TRANSFORMS = {
    "vmap": lambda f, x: func.vmap(f, -1)(pair(x)),
    "grad": lambda f, x: func.grad(total(f))(x),
    "jvp": lambda f, x: func.jvp(f, (x,), (x.cos(),)),
    "jacrev": lambda f, x: func.jacrev(f)(x),
    "jacfwd": lambda f, x: func.jacfwd(f)(x),
    "hessian": lambda f, x: func.hessian(total(f))(x),
    "functionalize": lambda f, x: func.functionalize(f)(x),
    "vmap of grad": lambda f, x: func.vmap(func.grad(total(f)), -1)(pair(x)),
    "grad of vmap": lambda f, x: func.grad(total(func.vmap(f, -1)))(pair(x)),
    "vmap of vmap": lambda f, x: func.vmap(func.vmap(f, -1), -1)(pair(pair(x))),
    "grad of functionalize": lambda f, x: func.grad(total(func.functionalize(f)))(x),
}


def stateless(module):
    def function(x):
        # A transform may only change a buffer that was made inside it.
        cache = module.cache + x[0, 0].detach()
        y, cache = func.functional_call(module, {"cache": cache}, (x,))
        return y + cache[0, :6]

    return function


@every_program
@pytest.mark.parametrize("name", TRANSFORMS)
def test_transforms(program, name):
    x = torch.randn(3, 6)
    # Under functionalize torch has no derivative for the twin's `copy_`, so it goes without.
    reference = TRANSFORMS["grad" if name == "grad of functionalize" else name]
    expected = reference(stateless(twin_of(program)), x)
    torch.testing.assert_close(TRANSFORMS[name](stateless(program()), x), expected)


@pytest.mark.parametrize("batch_dim", [0, 1, 2])
@pytest.mark.parametrize(("shifts", "dims"), [(1, -1), ((1, 2), (0, 1)), (7, None)])
def test_vmap_rolls_in_place(batch_dim, shifts, dims, device):
    x = torch.randn(3, 4, 5, device=device)
    expected = torch.stack([sample.roll(shifts, dims) for sample in x.unbind(batch_dim)], batch_dim)
    with allocations() as sizes:
        func.vmap(lambda sample: sample.roll_(shifts, dims), batch_dim)(x)
    assert torch.equal(x, expected)
    assert sizes == []


def test_ordinary_backward_through_vmap():
    x, weights = torch.randn(3, 4, requires_grad=True), torch.randn(3, 4)
    func.vmap(lambda column: column.roll_(1), 1, 1)(x.clone()).backward(weights)
    assert torch.equal(x.grad, weights.roll(-1, 0))


def test_operator_called_directly():
    weights = torch.arange(4.0)
    roll = torch.ops.torch_roll_inplace.roll_
    gradient = func.grad(lambda x: roll(x.clone(), [1], [0]) @ weights)(torch.ones(4))
    assert torch.equal(gradient, weights.roll(-1))


def test_vmap_over_shifts():
    x, shifts = torch.randn(2, 3, 5, requires_grad=True), torch.tensor([1, -2, 4])
    y = func.vmap(lambda t, shift: tri.roll_each_(t, shift, 1), (1, 0), 1)(x.clone(), shifts)
    assert torch.equal(y, torch.stack([x[:, i].roll(int(shifts[i]), 1) for i in range(3)], 1))
    assert torch.equal(torch.autograd.grad(y, x, y)[0], x)


def test_batched_shifts_need_a_batched_input():
    x = torch.randn(5)
    with refused(x, RuntimeError, "unbatched tensor"):
        func.vmap(lambda shift: tri.roll_each_(x, shift, 0))(torch.tensor([1, 2]))


def test_functionalize_still_updates_the_input():
    x = torch.arange(4)
    func.functionalize(lambda t: t[1:].roll_(1))(x)
    assert x.tolist() == [0, 3, 1, 2]


def test_generated_programs():
    assert sum(map(transforms.run, [*range(300), 7646])) > 150


def test_forward_mode_on_the_argument_itself():
    x, tangent = torch.arange(3.0), torch.tensor([1.0, 10, 100])
    assert func.jvp(lambda t: t.roll_(1, 0), (x.clone(),), (tangent,))[1].tolist() == [100, 1, 10]
    assert torch.equal(func.jacfwd(lambda t: t.roll_(1, 0))(x), torch.eye(3).roll(1, 0))


def test_roll_under_no_grad_is_recorded_at_no_level():
    def function(x):
        y = x * 1
        with torch.no_grad():
            y.roll_(1, 0)
        return y

    x = torch.zeros(3, requires_grad=True)
    func.vjp(function, x)[0].backward(torch.tensor([1.0, 10, 100]))
    assert x.grad.tolist() == [1, 10, 100]


def test_forward_pass_of_grad_stays_in_place():
    def function(x):
        y = x * 1
        with allocations() as sizes:
            y.roll_(1, 0)
        assert sizes == []
        return y @ weights

    weights = torch.arange(3.0)
    assert func.grad(function)(weights).tolist() == [1, 2, 0]


@pytest.mark.parametrize("roll", transforms.ROLLS)
@pytest.mark.parametrize("view", [lambda t: t[1:], lambda t: t[:, ::2], torch.t, lambda t: t])
def test_batched_primal_with_a_shared_tangent(roll, view):
    def results(roll):
        def function(t):
            roll(view(t))
            return t

        return func.vmap(lambda x: func.jvp(function, (x * 1,), (tangent.clone(),)))(batch)

    batch, tangent = torch.randn(2, 3, 3), torch.randn(3, 3)
    torch.testing.assert_close(results(roll[0]), results(lambda t: t.copy_(roll[1](t))))
