"""Runs `map_windows_` on random modules that keep state, beside a plain loop over windows.

The command is sequences.py. Outputs, gradients and all that the module stores are compared.
"""

import collections
import copy
import functools
import itertools
import random
import types

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from torch_roll_inplace import swin

SPELLINGS = {
    "module": lambda module: module,
    "method": lambda module: module.attend,
    "lambda": lambda module: lambda *args: module.attend(*args),
    "partial": lambda module: functools.partial(type(module).attend, module),
}


def window_by_window(x, windows, shifts, function, shift_short_dims=False, extras=()):
    """Pad, `torch.roll`, and visit each window of each sample in a loop."""
    sizes, dims = x.shape[1:-1], tuple(range(1, x.dim() - 1))
    pads = [-size % window for size, window in zip(sizes, windows, strict=True)]
    padding = [0, 0, *(side for pad in reversed(pads) for side in (0, pad))]
    padded = F.pad(x, padding)
    if not shift_short_dims:
        shifts = [s if n > w else 0 for n, w, s in zip(sizes, windows, shifts, strict=True)]
    rolled = padded.roll([-s for s in shifts], dims)
    full = [F.pad(extra.expand(*x.shape[:-1], -1), padding) for extra in extras]
    full = [extra.roll([-s for s in shifts], dims) for extra in full]
    coordinates = torch.meshgrid(*map(torch.arange, padded.shape[1:-1]), indexing="ij")
    wrapped = (torch.stack(coordinates, -1) < torch.tensor(shifts))[None].to(x.device)
    wrapped = wrapped.roll([-s for s in shifts], dims)
    result = torch.empty_like(rolled)
    corners = itertools.product(*map(range, [0] * len(sizes), sizes, windows))
    for sample, corner in itertools.product(range(len(x)), corners):
        place = [slice(c, c + w) for c, w in zip(corner, windows, strict=True)]
        index, sides = (slice(sample, sample + 1), *place), wrapped[(slice(None), *place)]
        sides = sides.flatten(1, -2)
        mask = (sides[:, :, None] == sides[:, None]).all(-1)
        cut = [
            extra[sample % len(extra)].reshape(1, 1, -1)
            if set(extra.shape[1:-1]) == {1}
            else expanded[index].flatten(1, -2)
            for extra, expanded in zip(extras, full, strict=True)
        ]
        new = function(rolled[index].flatten(1, -2).clone(), mask, *cut)
        result[index] = new.view_as(rolled[index])
    return result.roll(shifts, dims)[(slice(None), *map(slice, sizes))]


def adds_a_loss(self, y):
    self.loss = self.loss + y.square().sum()


def adds_to_a_loss_in_place(self, y):
    self.loss += y.sin().sum()


def lists_losses(self, y):
    self.losses.append(y.cos().sum())


def counts(self, y):
    self.calls += len(y)
    self.total.add_(y.detach().sum((0, 1)))


def passes_through_a_dict(self, y):
    self.shared["gate"] = y.sigmoid()
    return y * self.inner.shared.pop("gate")


def works_in_place(self, y):
    return y.clone().mul_(self.factor)


def normalises(self, y):
    return self.norm(y.mT).mT


def follows_a_mean(self, y):
    self.loss = self.loss + (y - self.mean).square().sum()
    self.mean.lerp_(y.detach().mean((0, 1)), 0.3)


def carries_a_state(self, y):
    self.state = (self.state * y.mean((0, 1))).tanh() + 1
    return y * self.state


def counts_into_its_result(self, y):
    self.turns += 1
    return y * (1 + self.turns % 3)


def counts_in_containers(self, y):
    self.tally[y.shape[1]] += len(y)
    self.recent.append(len(y))
    self.box.count += len(y)


def counts_through_data(self, y):
    self.total.data += len(y)


def counts_later(self, y):
    if (count := int((y[:, 0, 0] > 0.3).sum())) > 0:
        self.calls += count


def keeps_a_statistic(self, y):
    self.statistic = y.square().mean()


def draws_from_its_own_generator(self, y):
    return y * (torch.rand(y.shape, generator=self.generator) > 0.05)


def centres(self, y):
    return y - y.mean(0)


def drops_samples(self, y):
    return y * y.new_empty(len(y), 1, 1).bernoulli_(0.9)


def numbers_its_windows(self, y):
    return y + torch.arange(len(y))[:, None, None]


ANY_CHUNKS = [adds_a_loss, adds_to_a_loss_in_place, lists_losses, counts, passes_through_a_dict]
ANY_CHUNKS += [works_in_place, counts_in_containers, counts_through_data, keeps_a_statistic]
# These depend on the windows before, so they get chunks of one window.
IN_ORDER = [follows_a_mean, counts_into_its_result, draws_from_its_own_generator, counts_later]
MIXING = [normalises, carries_a_state, centres, drops_samples, numbers_its_windows]


class Stateful(nn.Module):
    def __init__(self, habits):
        super().__init__()
        self.habits, self.calls, self.turns, self.factor = habits, 0, 0, 2.0
        self.linear, self.norm, self.inner = nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Module()
        self.tally, self.recent = collections.defaultdict(int), collections.deque()
        self.box, self.generator = types.SimpleNamespace(count=0), torch.Generator().manual_seed(0)
        self.shared = self.inner.shared = {}
        self.register_buffer("total", torch.zeros(3))
        self.register_buffer("mean", torch.zeros(3))

    def attend(self, windows, mask, *extras):
        y = F.scaled_dot_product_attention(self.linear(windows), windows, windows, mask)
        for extra in extras:
            y = y * extra.cos() + extra
        for habit in self.habits:
            y = y if (result := habit(self, y)) is None else result
        return y

    forward = attend


BEFORE_BACKWARD = [
    lambda module: None,
    lambda module: module.train(not module.training),
    lambda module: setattr(module, "factor", -module.factor),
    lambda module: setattr(module, "linear", copy.deepcopy(module.linear)),
    lambda module: module.linear.bias.detach().add_(1),
    lambda module: module.habits.reverse(),
]


def step(module, mapping, x, extras, calls, grad_mode, change, passes):
    module.loss, module.losses, module.state = 0, [], 1
    y = leaf = x.clone().requires_grad_()
    inputs, grads = [leaf, *extras, *module.parameters()], []
    with torch.set_grad_enabled(grad_mode):
        for spelling, *geometry in calls:
            y = mapping(y * 0.5, *geometry, spelling(module), extras=extras)
        loss = y.square().sum() + module.loss + sum(module.losses)
    change(module)
    for _ in range(passes * grad_mode):
        grads += torch.autograd.grad(loss, inputs, retain_graph=True, materialize_grads=True)
    stored = (module.loss, sum(module.losses), module.state, module.calls, module.state_dict())
    return y, grads, stored, sum(module.tally.values()), sum(module.recent), module.box.count


def random_extra(x, rng):
    shape = [rng.choice([1, size]) for size in x.shape]
    return torch.randn(shape, dtype=x.dtype, requires_grad=True)


def assert_refused(module, habit, x, extras, call, chunk_size):
    """A later step shows whether the refused call has changed the module."""
    (spelling, *geometry), was_training, y = call, module.training, x.clone()
    module.train().habits.append(habit)
    module.loss, module.losses, module.state = 0, [], 1
    with pytest.raises(ValueError, match="one chunk at a time"):
        swin.map_windows_(y, *geometry, spelling(module), extras=extras, chunk_size=chunk_size)
    module.train(was_training).habits.pop()
    assert torch.equal(x, y)


def run(seed, length=3):
    """Raise at the first difference, and return the number of calls."""
    rng, count = random.Random(seed), 0
    torch.manual_seed(seed)
    chunk_size = rng.choice([1, 1, 1, 20, 70, None])
    habits = rng.sample(ANY_CHUNKS + IN_ORDER * (chunk_size == 1), rng.randint(0, 3))
    modules = [theirs := Stateful(habits).double(), copy.deepcopy(theirs)]

    ours = functools.partial(swin.map_windows_, chunk_size=chunk_size)

    for _ in range(length):
        sizes, calls = [rng.randint(2, 6) for _ in range(rng.randint(1, 3))], []
        for _ in range(rng.randint(1, 2)):
            windows = [rng.randint(2, 4) for _ in sizes]
            spelling = rng.choice(list(SPELLINGS.values()))
            calls.append((spelling, windows, [rng.randrange(window) for window in windows]))
        x = torch.randn(rng.randint(1, 2), *sizes, 3, dtype=torch.float64)
        extras = [random_extra(x, rng) for _ in range(rng.choice([0, 1, 1, 2]))]
        if rng.random() < 0.3:
            assert_refused(modules[1], rng.choice(MIXING), x, extras, calls[0], chunk_size)
        options = (
            extras,
            calls,
            rng.random() < 0.8,
            rng.choice(BEFORE_BACKWARD),
            rng.randint(1, 2),
        )
        pairs = zip(modules, (window_by_window, ours), strict=True)
        expected, actual = (step(module, mapping, x, *options) for module, mapping in pairs)
        torch.testing.assert_close(actual, expected, msg=f"seed {seed}: {{}}".format)
        count += len(calls)
    return count
