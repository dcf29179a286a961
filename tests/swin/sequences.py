"""Does random things to a converted block and its stock twin. Usage: FIRST_SEED COUNT

After each, both run a random program, and their outputs and gradients are compared. Chunks draw
other dropout, so while that is on, the reference is the converted block without checkpoints.
The command also runs window_sequences.py, which does the like for `map_windows_`.
"""

import contextlib
import copy
import functools
import pickle
import random
import sys
import types
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import torch
import window_sequences
from own_blocks import DropPath, FixedBlock, WindowAttention, shift_mask
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_roll_inplace import swin
from torch_roll_inplace.swin._base import reasons


class Slotted:
    __slots__ = ("on",)

    def __init__(self, on):
        self.on = on


# Ways to hold a switch: how to make it, to change it where it lies, and to read it.
HOLDERS = {
    "bool": (bool, None, bool),
    "NumPy scalar": (np.int64, None, bool),
    "array": (lambda on: np.array([0, on]), lambda h, on: h.put(1, on), lambda h: h[1]),
    "tensor": (torch.tensor, lambda h, on: h.fill_(on), bool),
    "dict": (lambda on: {"a": [on]}, lambda h, on: h.update(a=[on]), lambda h: h["a"][0]),
    "set": (lambda on: {on}, lambda h, on: (h.clear(), h.add(on)), any),
    "namespace": (
        lambda on: types.SimpleNamespace(on=on),
        lambda h, on: setattr(h, "on", on),
        lambda h: h.on,
    ),
    "slots": (Slotted, lambda h, on: setattr(h, "on", on), lambda h: h.on),
    "opaque": (lambda on: bytearray([on]), lambda h, on: h.__setitem__(0, on), any),
}


def is_on(module):
    return HOLDERS[module.holder][2](module.switch)


class Switched(nn.Module):
    holder, switch = "bool", False

    def forward(self, x):
        return x + x.roll(1, -2) / 2 if is_on(self) else x.sin()


class InPlaceDropPath(nn.Module):
    def forward(self, x):
        return x.mul_(DropPath.forward(self, x.new_ones(len(x), *[1] * (x.dim() - 1))))


class Attention(WindowAttention):
    condition = None

    def forward(self, x, mask=None):
        if self.condition is not None:
            x = x + self.condition.to(x).repeat_interleave(len(x) // len(self.condition), 0)
        return super().forward(x, mask)


class Block(FixedBlock):
    holder, switch = "bool", False

    def __init__(self):
        super().__init__(resolution=(8, 12))
        self.attn = Attention(8, 4, 2)
        self.mlp.extend([Switched(), nn.Dropout(0.0)])
        self.drop_path = nn.Identity()
        self.register_buffer("gate", torch.tensor(1.0))
        self.register_parameter("gamma", None)

    def feed_forward(self, x):
        y = self.drop_path(self.mlp(x)) * self.gate
        y = y if self.gamma is None else y * self.gamma
        return -y if is_on(self) else y


def halves(module, args, output):
    return output / 2


def centres(x):
    return x - x.mean(-2, keepdim=True)


def set_switch(block, rng):
    module, on = rng.choice([block, block.mlp[3]]), rng.random() < 0.3
    if (change := HOLDERS[module.holder][1]) and rng.random() < 0.7:
        change(module.switch, on)
    else:
        module.holder = rng.choice(list(HOLDERS))
        module.switch = HOLDERS[module.holder][0](on)


def set_shift(block, rng):
    shift = rng.randrange(1, 4)
    block.shift_size = rng.choice([int, np.int64, np.int32])(shift)
    block.attn_mask = shift_mask(8, 12, 4, shift).to(block.attn_mask)


def set_gamma(block, rng):
    block.gamma = nn.Parameter(block.gate.new_full((8,), 0.5)) if rng.random() < 0.3 else None


def set_condition(block, rng):
    block.attn.condition = rng.choice([None, torch.randn(1, 1, 8), torch.randn(2, 1, 8)])


def set_hook(block, rng):
    block.mlp[0]._forward_hooks.clear()
    if rng.random() < 0.4:
        block.mlp[0].register_forward_hook(halves)


def set_patch(block, rng):
    vars(block.mlp[1]).pop("forward", None)
    if patch := rng.choice([None, torch.sin, centres]):
        block.mlp[1].forward = patch


def set_options(block, rng):
    options = {"chunk_size": rng.choice([16, 50, 500]), "recompute": rng.random() < 0.8}
    if hasattr(block, "_stock_class"):
        with contextlib.suppress(ValueError):  # it is refused as it is now
            swin.convert_(block, **options)


def swap_layer(block, rng):
    block.norm2 = rng.choice([nn.LayerNorm, nn.RMSNorm, nn.Identity])(8).to(block.gate)
    block.drop_path = rng.choice([nn.Identity, DropPath, InPlaceDropPath])()


def load_gate(block, rng):
    block.load_state_dict({"gate": torch.tensor(rng.choice([1.0, 1.0, 0.3]))}, strict=False)


CHANGES = {
    **{f.__name__: f for f in (set_switch, set_shift, set_gamma, set_condition, set_hook)},
    **{f.__name__: f for f in (set_patch, set_options, swap_layer, load_gate)},
    "mode": lambda block, rng: rng.choice([block, block, block.mlp]).train(rng.random() < 0.6),
    "dropout": lambda block, rng: setattr(block.mlp[4], "p", rng.choice([0.0, 0.3, 0.3])),
    "dtype": lambda block, rng: block.to(rng.choice([torch.float32, torch.float64])),
    "freeze": lambda block, rng: rng.choice([block, block.attn]).requires_grad_(rng.random() < 0.6),
    "copy": lambda block, rng: rng.choice([copy.copy, copy.deepcopy])(block),
    "pickle": lambda block, rng: pickle.loads(pickle.dumps(block)),
}


def program(rng, depth=0):
    """Return a tree of calls and checkpoints."""
    if depth < 2 and rng.random() < 0.6:
        return rng.random() < 0.5, [program(rng, depth + 1) for _ in range(rng.randint(1, 2))]
    return rng.choice(["plain"] * 4 + ["teacher", "no_grad"])


def execute(tree, block, with_checkpoints, x):
    if tree == "plain":
        return block(x).tanh()
    if isinstance(tree, str):
        modes = [module.training for module in block.modules()]
        with torch.no_grad():
            target = (block.eval() if tree == "teacher" else block)(x)
        for module, mode in zip(block.modules(), modes, strict=True):
            module.training = mode
        return x * target.cos()

    def body(x):
        return functools.reduce(lambda y, t: execute(t, block, with_checkpoints, y), tree[1], x)

    return checkpoint(body, x, use_reentrant=tree[0]) if with_checkpoints else body(x)


def step(block, trees, hooked, x, with_checkpoints):
    """A hook that changes no value is there during the phase `hooked`."""

    def phase(name):
        if name != hooked:
            return contextlib.nullcontext()
        return block.attn.register_forward_hook(lambda *_: None)

    torch.manual_seed(1)
    block.zero_grad()
    y = leaf = x.clone().requires_grad_()
    for number, tree in enumerate(trees):
        with phase(number):
            y = execute(tree, block, with_checkpoints, y)
    with phase("backward"):
        y.square().sum().backward()
    grads = {n: p.grad.clone() for n, p in block.named_parameters() if p.grad is not None}
    with torch.inference_mode():
        inferred = None if block.mlp[4].p else block(x)
    return y, leaf.grad, grads, inferred


def run(seed, length=8):
    """Raise at the first difference. Return how many calls went in chunks, and how many did not."""
    rng, log, ways = random.Random(seed), [], []
    torch.manual_seed(seed)
    stock = Block().double()
    blocks = [swin.convert_(copy.deepcopy(stock), chunk_size=rng.choice([None, 40])), stock]
    reasons.listeners.append(lambda _, reason: ways.append(reason is None))
    try:
        for _ in range(length):
            name, state = rng.choice(list(CHANGES)), rng.random()
            for i, block in enumerate(blocks):
                torch.manual_seed(int(state * 1e9))
                result = CHANGES[name](block, random.Random(state))
                blocks[i] = result if name in ("copy", "pickle") else block
            trees, hooked = (
                [program(rng), program(rng)],
                rng.choice([None] * 4 + [0, 1, "backward"]),
            )
            log.append((name, trees, hooked))
            x, (ours, theirs) = torch.randn(2, 96, 8).to(blocks[1].gate), blocks
            with ThreadPoolExecutor(1) as pool:
                call = functools.partial(step, ours, trees, hooked, x, True)
                actual = pool.submit(call).result() if rng.random() < 0.2 else call()
            expected = step(ours if theirs.mlp[4].p else theirs, trees, hooked, x, False)
            tolerance = 1e-8 if x.dtype == torch.float64 else 2e-3
            torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)
    except Exception as error:
        raise AssertionError(f"seed {seed}: {log}") from error
    finally:
        reasons.listeners.pop()
    return ways.count(True), ways.count(False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    first, count = map(int, sys.argv[1:])
    chunked, stock_code = map(sum, zip(*map(run, range(first, first + count)), strict=True))
    print(f"{count} sequences right: {chunked} calls in chunks, {stock_code} in the stock code")
    calls = sum(map(window_sequences.run, range(first, first + count)))
    print(f"{count} sequences of map_windows_ right: {calls} calls")
