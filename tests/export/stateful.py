"""Makes random modules whose buffers hand values to each other, from a seed."""

import random
from dataclasses import dataclass

import torch
from generator import FIRST_SPLIT_SEED, Line, roll_line, rolled_each
from torch import nn

import torch_roll_inplace as tri

FRAME = (2, 4, 3, 6)  # the shape of the input, and of every value
DEPTH = 3  # frames in a queue
CALLS = 3


class Layers(nn.Module):
    def __init__(self, buffers, memory_format):
        super().__init__()
        torch.manual_seed(0)
        self.conv, self.linear = nn.Conv2d(4, 4, 3, padding=1), nn.Linear(6, 6)
        self.layer_norm, self.group_norm = nn.LayerNorm(6), nn.GroupNorm(2, 4)
        self.batch_norm = nn.BatchNorm2d(4)
        for name in buffers:
            frame = torch.randn(FRAME).contiguous(memory_format=memory_format)
            self.register_buffer(name, torch.randn(DEPTH, *FRAME) if "queue" in name else frame)
        self.eval()


@dataclass
class StatefulProgram:
    seed: int
    buffers: list[str]
    mode: str  # "inference", "freezing" or "training"
    memory_format: torch.memory_format
    lines: list[Line]

    def source(self, variant="ours"):
        body = "".join(f"    {getattr(line, variant)}\n" for line in self.lines)
        return f"def forward(self, x):\n{body}"

    def module(self, variant):
        scope = {"torch": torch, "tri": tri, "rolled_each": rolled_each, "__name__": "generated"}
        exec(self.source(variant), scope)
        kind = type("Stateful", (Layers,), {"forward": scope["forward"]})
        return kind(self.buffers, self.memory_format)

    def observe(self, variant, convert=lambda module: module):
        """Return the outputs, gradients and buffers of several calls in a row."""
        module, seen = self.module(variant), []
        step, generator = convert(module), torch.Generator().manual_seed(self.seed)
        freezing = torch._inductor.config.patch(freezing=self.mode == "freezing")
        with torch.set_grad_enabled(self.mode == "training"), freezing:
            for _ in range(CALLS):
                x = torch.randn(FRAME, generator=generator)
                x = x.contiguous(memory_format=self.memory_format)
                outputs = step(x.requires_grad_(self.mode == "training"))
                seen.append([t.detach().clone() for t in (*outputs, *module.buffers())])
                if self.mode == "training":
                    loss = sum((output * x).sum() for output in outputs)
                    seen.append(torch.autograd.grad(loss, x))
        return seen

    def __str__(self):
        return f"seed {self.seed}: {self.mode}, {self.memory_format}\n{self.source()}"


def generate(seed):
    rng = random.Random(seed)
    buffers = ["last", "queue", *rng.choice([[], ["other"], ["other_queue"]])]
    rng.shuffle(buffers)
    mode = rng.choice(["inference", "inference", "freezing", "training"])
    memory_format = rng.choice([torch.contiguous_format, torch.channels_last])
    program = StatefulProgram(seed, buffers, mode, memory_format, [])
    makers = [_compute, _compute, _hand_on, _hand_on, _roll, _roll_parts, _advance]
    makers += [_roll_halves, _scatter, _evict] * (seed >= FIRST_SPLIT_SEED)
    values, length = ["x"], rng.randint(2, 7)
    while len(program.lines) < length or all(line.ours == line.twin for line in program.lines):
        new = f"v{len(values)}"
        lines = rng.choice(makers)(rng, program, values, new)
        with_new = [*values, new] if lines[0].ours.startswith(f"{new} =") else values
        if _runs(program, [*lines, Line.plain(f"return {', '.join(with_new)},")]):
            program.lines += lines
            values = with_new
    state = [f"self.{name}" + ".sum(0)" * ("queue" in name) for name in buffers]
    # Inductor computes each term just before it is added, so their order decides that of the graph.
    terms = [*rng.sample(state, len(state)), *values]
    total = " + ".join(terms if rng.random() < 0.6 else rng.sample(terms, len(terms)))
    others = rng.sample(values[1:], rng.randint(0, min(1, len(values) - 1)))
    program.lines.append(Line.plain(f"return {', '.join([total, *others])},"))
    return program


def _runs(program, more_lines):
    """Whether eager PyTorch takes the twin, and its backward."""
    try:
        StatefulProgram(**{**vars(program), "lines": program.lines + more_lines}).observe("twin")
    except RuntimeError:
        return False
    return True


def _state(rng, program):
    name = rng.choice(program.buffers)
    return f"self.{name}" + (f"[{rng.choice([0, 0, 1, -1])}]" if "queue" in name else "")


def _operand(rng, program, values):
    return _state(rng, program) if rng.random() < 0.6 else rng.choice(values)


def _compute(rng, program, values, new):
    a, b, c = (_operand(rng, program, values) for _ in range(3))
    layer = rng.choice(["conv", "conv", "linear", "layer_norm", "group_norm", "batch_norm"])
    results = [
        *(f"self.{layer}({a})", f"self.{layer}({a}) + {b}", f"self.{layer}({a} + {b}).relu()"),
        *(f"{a} * 2", f"{a} * 2", f"{a} - {b}", f"{a}.clone()", a, "self.queue.mean(0)"),
        f"torch.nn.functional.scaled_dot_product_attention({a}, {b}, {c})",
    ]
    return [Line.plain(f"{new} = {rng.choice(results)}")]


def _hand_on(rng, program, values, new):
    target, source = _state(rng, program), _operand(rng, program, values)
    source += ".detach()" * (program.mode == "training")
    writes = [
        *[f"{target}.copy_({source})"] * 4,
        *(f"{target}.add_({source})", f"{target}.lerp_({source}, 0.25)"),
        *(f"self.{rng.choice(program.buffers)}.mul_(0.9)", "self.queue.add_(x.detach())"),
        f"self.queue[torch.arange(1)] = {source} * 2",
    ]
    if "other_queue" in program.buffers:
        writes += ["self.queue.copy_(self.other_queue)", "self.other_queue[1:] = self.queue[:-1]"]
    return [Line.plain(rng.choice(writes))]


def _roll(rng, program, values, new):
    whole = f"self.{rng.choice(program.buffers)}"
    target = rng.choice([whole, whole, _operand(rng, program, values)])
    rank = len(FRAME) + (target == whole and "queue" in whole)
    return [roll_line(rng, target, rank, "")]


def _roll_parts(rng, program, values, new):
    """Slide a queue, or update something and roll its planes, as a lattice simulation does."""
    if rng.random() < 0.6:
        t = f"self.{rng.choice([name for name in program.buffers if 'queue' in name])}"
        return [Line(f"{t}.roll_(-1, 0)", f"{t}.copy_({t}.roll(-1, 0))", f"{t}.neg_()")]
    t, rank = rng.choice([("self.queue", 4), ("self.last", 3), (new, 3)])
    update = f"{new} = {_operand(rng, program, values)} * 0.9" if t == new else f"{t}.mul_(0.9)"
    return [Line.plain(update), *(roll_line(rng, f"{t}[{i}]", rank, "") for i in range(2))]


def _roll_halves(rng, program, values, new):
    split = rng.choice(["chunk(2, 1)", "split(4, -1)", "tensor_split(2, 2)", "unbind(0)"])
    rolls = (roll_line(rng, half, len(FRAME) - ("unbind" in split), "") for half in "pq")
    return [Line.plain(f"p, q = {_state(rng, program)}.{split}"), *rolls]


def _scatter(rng, program, values, new):
    source = f"{_operand(rng, program, values)}[:, :1].detach() * 2"
    index = "torch.ones_like(x[:, :1], dtype=torch.long)"
    op = rng.choice(["scatter_", "scatter_add_"])
    return [Line.plain(f"{_state(rng, program)}.{op}(1, {index}, {source})")]


def _evict(rng, program, values, new):
    t = "self.queue"
    return [
        Line.plain(f"{new} = {t}[0].clone()"),
        Line(f"{t}.roll_(-1, 0)", f"{t}.copy_({t}.roll(-1, 0))", f"{t}.neg_()"),
        Line.plain(f"{t}[-1] = {rng.choice(values)}.detach()"),
        Line.plain(f"{new} = {rng.choice([new, f'{t}[0].clone()'])}"),
    ]


def _advance(rng, program, values, new):
    """Use a buffer, refill it from another, and roll that one, as a streaming model does."""
    target, source = rng.sample(program.buffers, 2)
    target, part = (f"self.{name}" + "[0]" * ("queue" in name) for name in (target, source))
    use = rng.choice(["{} * 2", "self.conv({})", "self.layer_norm({})", "self.linear({}) + x"])
    return [
        Line.plain(f"{new} = {use.format(target)}"),
        Line.plain(f"{target}.copy_({part})"),
        roll_line(rng, f"self.{source}", len(FRAME) + ("queue" in source), ""),
    ]
