"""Generates programs that nest transforms with no_grad and views. Usage: FIRST_SEED COUNT

Each runs with our rolls and with `x.copy_(x.roll(...))`, and then gets an ordinary backward pass.
Values, gradients, which gradients are None, and whether it raises must all be the same.
"""

import contextlib
import random
import sys
import warnings

import torch
from torch import func
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torch_roll_inplace as tri

SIDE = 3
WEIGHTS = torch.arange(1.0, SIDE**2 + 1, dtype=torch.float64).view(SIDE, SIDE).sqrt()
SHIFTS = torch.tensor([1, -1, 2])


def each(x):
    shifts = SHIFTS[: len(x)].tolist()
    return torch.stack([x[i].roll(shift) for i, shift in enumerate(shifts)])


# Ours, and a rolled copy.
ROLLS = [
    (lambda x: x.roll_(1, 0), lambda x: x.roll(1, 0)),
    (lambda x: x.roll_((1, -1), (0, 1)), lambda x: x.roll((1, -1), (0, 1))),
    (lambda x: x.roll_(4), lambda x: x.roll(4)),
    (lambda x: x.roll_(2, 1, algorithm="reversal"), lambda x: x.roll(2, 1)),
    (lambda x: torch.ops.torch_roll_inplace.roll_(x, [1], [1]), lambda x: x.roll(1, 1)),
    (tri.fftshift_, torch.fft.fftshift),
    (lambda x: tri.ifftshift_(x, 1), lambda x: torch.fft.ifftshift(x, 1)),
    (lambda x: tri.roll_each_(x, SHIFTS[: len(x)], 1), each),
]
VIEWS = [lambda x: x] * 4 + [torch.t, torch.detach, lambda x: x[1:], lambda x: x[:, ::2]]
VIEWS += [lambda x: x.split(2)[0], lambda x: x.view_as(x)]
OPS = [lambda a, b: a * 1, lambda a, b: a + b * 2, lambda a, b: a.clone(), lambda a, b: a.sin() * b]


def by_vjp(f, x):
    y, pull = func.vjp(f, x)
    return y + pull(WEIGHTS)[0]


def by_dual(f, x):
    with forward_ad.dual_level():
        y, tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(x * 1, x.cos())))
    return y if tangent is None else y + tangent


TRANSFORMS = [
    lambda f, x: func.grad(lambda t: (f(t) * WEIGHTS).sum())(x),
    lambda f, x: func.vjp(f, x)[0],
    by_vjp,
    lambda f, x: sum(func.jvp(f, (x,), (WEIGHTS.clone(),))),
    lambda f, x: sum(func.jvp(f, (x * 1,), (x.cos(),))),
    lambda f, x: func.jacfwd(f)(x).mul(WEIGHTS).sum((2, 3)),
    lambda f, x: func.jacrev(f)(x).mul(WEIGHTS).sum((2, 3)),
    lambda f, x: func.vmap(f)(torch.stack([x, x.cos()])).sum(0),
    lambda f, x: func.vmap(f, 2)(torch.stack([x, -x], 2))[1],
]
# These go only round the others.
OUTERMOST = [by_dual, lambda f, x: checkpoint(f, x, use_reentrant=True)]


def body(rng, roll, values, depth):
    """All choices are drawn as it runs, from a generator that each call starts anew."""
    for _ in range(rng.randint(2, 4)):
        a, b = values[-1] if rng.random() < 0.8 else rng.choice(values), rng.choice(values)
        kind, seed = rng.choice(["op", "op", "roll", "roll", "nest"]), rng.random()
        with torch.no_grad() if rng.random() < 0.2 else contextlib.nullcontext():
            if kind == "roll":
                a = a if rng.random() < 0.4 else (values := [*values, a * 1])[-1]
                roll(rng.choice(ROLLS), rng.choice(VIEWS)(a))
            elif kind == "op" or depth == 3:
                values = [*values, rng.choice(OPS)(a, b)]
            else:

                def inner(t, seed=seed, outer=values):
                    return body(random.Random(seed), roll, [*outer, t], depth + 1)

                values = [*values, rng.choice(TRANSFORMS + OUTERMOST * (depth == 0))(inner, a)]
    return values[-1] + values[-2] if rng.random() < 0.5 and len(values) > 1 else values[-1] * 1


def outcome(seed, roll):
    rng = random.Random(seed)
    leaves = [(WEIGHTS * n).cos().requires_grad_(rng.random() < 0.8) for n in (1, 2)]
    inputs = [leaf * 1 for leaf in leaves]
    try:
        result = body(rng, roll, inputs, 0) + body(rng, roll, inputs[::-1], 0)
        if result.requires_grad:
            result.backward(WEIGHTS)
    except RuntimeError:
        return None
    return result, result.requires_grad, inputs, [leaf.grad for leaf in leaves]


def run(seed):
    """Raise at a difference. Return whether the program runs."""
    expected = outcome(seed, lambda pair, x: x.copy_(pair[1](x)))
    actual = outcome(seed, lambda pair, x: pair[0](x))
    assert (actual is None) == (expected is None), f"seed {seed}: only one raises"
    torch.testing.assert_close(actual, expected, msg=f"seed {seed}: {{}}".format)
    return expected is not None


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:])
    ran = sum(map(run, range(first, first + count)))
    print(f"{count} programs as the reference: {ran} run, and {count - ran} raise")
