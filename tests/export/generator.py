"""Makes short random programs of views, clones, rolls and other in-place ops, from a seed."""

import linecache
import random
from dataclasses import astuple, dataclass

import torch

import torch_roll_inplace as tri

# How an input is cut from its base, and the base's shape for an input of shape (m, n, 2).
LAYOUTS = {
    "plain": (lambda base: base, lambda m, n: (m, n, 2)),
    "one of two": (lambda base: base[1], lambda m, n: (2, m, n, 2)),
    "offset": (lambda base: base[2:], lambda m, n: (m + 2, n, 2)),
    "stepped": (lambda base: base[:, 1::2], lambda m, n: (m, 2 * n, 2)),
    "transposed": (lambda base: base.transpose(0, 1), lambda m, n: (n, m, 2)),
}
# Both inputs from one base.
SHARED_LAYOUTS = {
    "side by side": (lambda base: (base[0], base[1]), lambda m, n: (2, m, n, 2)),
    "overlapping": (lambda base: (base[1:], base[:-1]), lambda m, n: (m + 1, n, 2)),
}
SIZES = [(5, 7), (6, 9)]  # a dynamic program runs at both
# Seeds from here on also draw on rarer ops. Lower ones keep the programs that tests name.
FIRST_RARE_SEED = 10000
# And from here on, on ops that return several views, on scatters, and on small results.
FIRST_SPLIT_SEED = 20000


def rolled_each(x: torch.Tensor, shifts: torch.Tensor, dim: int) -> torch.Tensor:
    lines = x.movedim(dim, -1)
    size = lines.size(-1)
    targets = (torch.arange(size) + shifts.unsqueeze(-1)) % size
    return lines.scatter(-1, targets.expand_as(lines), lines).movedim(-1, dim)


@dataclass(frozen=True)
class Line:
    ours: str
    twin: str  # the same with torch's own ops
    control: str  # with another in-place op in place of the roll

    @staticmethod
    def plain(text):
        return Line(text, text, text)

    @staticmethod
    def joined(lines):
        return Line(*("; ".join(texts) for texts in zip(*map(astuple, lines), strict=True)))


@dataclass
class Program:
    seed: int
    layouts: list[str]
    gradients: bool
    dynamic: bool
    dtype: torch.dtype
    lines: list[Line]

    def source(self, variant="ours"):
        body = "".join(f"    {getattr(line, variant)}\n" for line in self.lines)
        return f"def program(a, b):\n{body}"

    def function(self, variant="ours"):
        source, name = self.source(variant), f"<program {self.seed} {variant}>"
        linecache.cache[name] = (len(source), None, source.splitlines(True), name)  # for scripting
        scope = {"torch": torch, "tri": tri, "rolled_each": rolled_each, "__name__": "generated"}
        exec(compile(source, name, "exec"), scope)
        return scope["program"]

    def inputs(self, sizes):
        """Return the leaves, the tensors that own the inputs' memory, and the inputs."""
        generator = torch.Generator().manual_seed(self.seed)
        options = {"dtype": self.dtype, "requires_grad": self.gradients}
        layouts = [(LAYOUTS | SHARED_LAYOUTS)[name] for name in self.layouts]
        leaves = [
            torch.randn(shape(*sizes), generator=generator, **options) for _, shape in layouts
        ]
        bases = [leaf.clone() for leaf in leaves]
        inputs = [cut(base) for (cut, _), base in zip(layouts, bases, strict=True)]
        return leaves, bases, inputs if len(inputs) == 2 else list(inputs[0])

    def __str__(self):
        flags = f"{self.layouts}, {self.dtype}, gradients={self.gradients}, dynamic={self.dynamic}"
        return f"seed {self.seed}: {flags}\n{self.source()}"


def generate(seed, *, gradients=None, only_rolls=False):
    """`only_rolls` leaves out other in-place ops and complex views."""
    rng = random.Random(seed)
    layouts = rng.choices(["plain", *LAYOUTS], k=2)
    is_rare = seed >= FIRST_RARE_SEED
    if is_rare and not only_rolls and rng.random() < 0.15:
        layouts = [rng.choice(list(SHARED_LAYOUTS))]
    wants_gradients = rng.random() < 0.35
    gradients = wants_gradients if gradients is None else gradients
    dtype = torch.complex64 if seed % 10 == 9 and not only_rolls else torch.float32
    program = Program(seed, layouts, gradients, rng.random() < 0.4, dtype, [])
    variables = _run(program, [])
    makers = [_view] * 4 + [_roll] * 4 + [_new] * 3
    makers += [] if only_rolls else [_other_write] * 3 + [_complex_view]
    if is_rare:
        makers += [_rare_view] * 3 + [_rare_new] * 3 + [_roll] * 3
        makers += [] if only_rolls else [_rare_write] * 3
    forms = ["{}", "{}", "{} + 1", "{}.clone()"]
    if seed >= FIRST_SPLIT_SEED:
        makers += [_roll_several_views] * 7 + ([] if only_rolls else [_scatter] * 7)
        forms += ["{}[0].clone()", "{}[0].clone()", "{}[-1:].clone()", "{}[0]"]
    length = rng.randint(2, 9)
    while len(program.lines) < length or all(line.ours == line.twin for line in program.lines):
        names = list(variables)
        name = rng.choice(names[-2:] if rng.random() < 0.6 else names)
        alike = [n for n in names if variables[n].shape == variables[name].shape]
        line = rng.choice(makers)(rng, name, variables[name], rng.choice(alike), f"v{len(names)}")
        if result := _run(program, [line]):
            program.lines.append(line)
            variables = result
    outputs = rng.choices(list(variables)[1:] + list(variables)[-1:], k=rng.randint(1, 3))
    outputs = [rng.choice(forms).format(name) for name in outputs]
    program.lines.append(Line.plain(f"return {', '.join(outputs)},"))
    return program


def _run(program, more_lines):
    """Return the variables after these lines, or None if eager PyTorch refuses the twin."""
    source = "\n".join(line.twin for line in program.lines + more_lines)
    layouts = []
    for sizes in SIZES:
        variables = dict(zip("ab", program.inputs(sizes)[2], strict=True))
        try:
            exec(source, {"torch": torch, "rolled_each": rolled_each}, variables)
            if program.gradients:
                sum(value.sum().real for value in variables.values()).backward()
        except (RuntimeError, IndexError, ValueError):
            return None
        layouts.append([value.dim() for value in variables.values()])
        if any(value.dim() == 0 or value.numel() < 2 for value in variables.values()):
            return None
    return variables if layouts[0] == layouts[1] else None


def _view(rng, t, value, other, new):
    d, e = rng.randrange(value.dim()), rng.randrange(value.dim())
    view = rng.choice(
        [
            *(f"{t}[1]", f"{t}[-1]", f"{t}.select({d}, 0)", f"{t}[1:]", f"{t}[:, :-1]"),
            *(f"{t}[::2]", f"{t}.transpose({d}, {e})", f"{t}.unsqueeze({d})", f"{t}.view(-1)"),
            *(f"{t}.view({t}.size(0), -1)", f"{t}.diagonal()"),
        ]
    )
    return Line.plain(f"{new} = {view}")


def _complex_view(rng, t, value, other, new):
    views = [f"torch.real({t})", f"torch.imag({t})", f"torch.view_as_real({t})"]
    view = rng.choice(views) if value.is_complex() else f"torch.view_as_complex({t})"
    return Line.plain(f"{new} = {view}")


def _new(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    result = rng.choice(
        [
            *(f"{t}.clone()", f"{t}.clone()", f"{t} * 1.5", f"{t} + {other}", f"{t} * {other}"),
            *(f"{t}.flip({d})", f"{t}.sum({d})", f"torch.cat([{t}, {other} + 1], {d})"),
            f"{t} @ torch.ones({t}.size(-1), {t}.size(-1)).tril()",
        ]
    )
    return Line.plain(f"{new} = {result}")


def _other_write(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    writes = [
        *(f"{t}.add_(1)", f"{t}.mul_(2)", f"{t}.add_({other}.flip({d}))", f"{t}[-1] = 3"),
        *(f"{t}.add_({t}.flip({d}))", f"{t}.copy_({other} * 2)", f"{t}[0] = {other}[1] * 2"),
        *(f"{t}[1:] = {other}[:-1].clone()", f"{t}[torch.arange(2)] = {other}[-2:] + 1"),
    ]
    return Line.plain(rng.choice(writes))


def _rare_view(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    views = [
        *(f"{t}.narrow({d}, 1, 2)", f"{t}.chunk(2, {d})[1]", f"{t}.unbind({d})[1]"),
        *(f"{t}.unfold({d}, 2, 2)", f"{t}.movedim({d}, 0)", f"{t}.squeeze()", f"{t}.conj()"),
        *(f"{t}.reshape(-1)", f"{t}.flatten({d})", f"{t}.contiguous()", f"{t}.detach()"),
        *(f"{t}.expand_as({t})", f"{t}.unflatten({d}, [1, -1])"),
    ]
    return Line.plain(f"{new} = {rng.choice(views)}")


def _rare_new(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    results = [
        *(f"torch.stack([{t}, {other}], {d})", f"torch.cat([{t}, {t}], {d})", f"{t}.cumsum({d})"),
        *(f"torch.nn.functional.pad({t}, [1, 0])", f"{t}.softmax({d})", f"{t}.sort({d})[0]"),
        *(f"torch.zeros_like({t})", f"torch.arange({t}.numel()).view({t}.shape).to({t}.dtype)"),
        *(f"torch.where({t} > 0, {t}, {other})", f"{t}.roll(1, {d})", f"{t} * 1", f"{t} + 0"),
        *(f"{t}[torch.arange(2)]", f"{t} - {t}.mean({d}, True)", f"torch.fft.fft({t}, dim={d})"),
    ]
    return Line.plain(f"{new} = {rng.choice(results)}")


def _rare_write(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    index, two = "torch.arange(2).flip(0)", f"{other}.narrow({d}, 0, 2) * 2"
    writes = [
        *(f"{t}.masked_fill_({other} > 0, 2)", f"{t}.index_fill_({d}, torch.arange(1), 4)"),
        *(f"{t}.index_add_({d}, {index}, {two})", f"{t}.index_copy_({d}, {index}, {two})"),
        f"{t}.scatter_({d}, torch.ones_like({t}, dtype=torch.long).narrow({d}, 0, 1), 5)",
        *(f"{t}.cumsum_({d})", f"{t}.tril_()", f"{t}[0].zero_()", f"{t}.copy_({other})"),
        *(f"{t}.sub_({t}.mean({d}, True))", f"{t}.copy_({t}.roll(1, {d}))", f"{t}[0] = {t}[1]"),
    ]
    return Line.plain(rng.choice(writes))


def _scatter(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    two = f"{other}.narrow({d}, 0, 2)"
    index = f"(torch.ones_like({two}, dtype=torch.long).cumsum({d}) - 1).flip({d})"
    source = rng.choice([f"{two} * 2", f"{two}.clone()", f"{t}.narrow({d}, 1, 2).clone()"])
    writes = [
        *(f"{t}.scatter_({d}, {index}, {source})", f"{t}.scatter_({d}, {index}, 5)"),
        f"{t}.scatter_add_({d}, {index} * 0, {source})",
        f"{t}.scatter_reduce_({d}, {index}, {source}, 'amax', include_self={rng.random() < 0.5})",
    ]
    return Line.plain(rng.choice(writes))


def _roll_several_views(rng, t, value, other, new):
    d = rng.randrange(value.dim())
    split = rng.choice(
        [
            *(f"chunk(2, {d})", f"chunk(3, {d - value.dim()})", f"split(2, {d})", f"unbind({d})"),
            *(f"split([2, {t}.size({d}) - 2], {d})", f"tensor_split(2, {d})"),
        ]
    )
    views = Line.plain(f"{new}, {new}_ = {t}.{split}[0], {t}.{split}[-1]")
    if rng.random() < 0.6:
        views = Line.plain(f"{new}, {new}_ = {t}.{split}[:2]")
    rank = max(value.dim() - ("unbind" in split), 1)
    return Line.joined([views, *(roll_line(rng, name, rank, "") for name in (new, f"{new}_"))])


def _roll(rng, t, value, other, new):
    return roll_line(rng, t, value.dim(), new)


def roll_line(rng, t, rank, new):
    """Roll `t` in one of the ways there are, and perhaps name the result `new`."""
    dims = rng.sample(range(-1, rank - 1), rng.randint(1, min(2, rank)))
    shifts = [rng.choice(["1", "-1", "2", "-11", f"{t}.size({d}) // 2"]) for d in dims]
    listed = f"[{', '.join(shifts)}], {dims}"
    others = [d for d in range(rank) if d != dims[0] % rank]
    each = "torch.tensor(2)"
    if others:
        each = f"torch.arange({t}.size({others[-1]})).view([{'1, ' * (len(others) - 1)}-1]) - 1"
    ours, rolled = rng.choice(
        [
            *[(f"{t}.roll_({listed})", f"{t}.roll({listed})")] * 3,
            (f"tri.roll_({t}, {listed}, algorithm='reversal')", f"{t}.roll({listed})"),
            (f"{t}.roll_({shifts[0]})", f"{t}.roll({shifts[0]})"),
            (f"tri.fftshift_({t})", f"torch.fft.fftshift({t})"),
            (f"tri.ifftshift_({t}, {dims})", f"torch.fft.ifftshift({t}, {dims})"),
            (f"tri.roll_each_({t}, {each}, {dims[0]})", f"rolled_each({t}, {each}, {dims[0]})"),
        ]
    )
    used = f"{new} = " if rng.random() < 0.3 and new else ""
    return Line(used + ours, f"{used}{t}.copy_({rolled})", f"{used}{t}.neg_()")
