"""Runs generated programs on each route. Usage: routes.py ROUTE FIRST_SEED COUNT"""

import collections
import io
import sys
import tempfile
import warnings

import stateful
import torch
from generator import SIZES, generate

import torch_roll_inplace as tri


class AsModule(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, a, b):
        return self.function(a, b)


def compiled(backend):
    def convert(function, inputs, dynamic):
        torch.compiler.reset()
        return torch.compile(function, backend=backend, fullgraph=True, dynamic=dynamic)

    return convert


def exported(function, inputs, dynamic):
    sizes = {0: torch.export.Dim.AUTO, 1: torch.export.Dim.AUTO}
    shapes = (sizes, sizes) if dynamic else None
    return torch.export.export(AsModule(function), tuple(inputs), dynamic_shapes=shapes)


def in_aten(function, inputs, dynamic):
    program = tri.to_aten(exported(function, inputs, dynamic))
    assert "torch_roll_inplace" not in program.graph_module.code
    return program


def aten_under_inductor(function, inputs, dynamic):
    return compiled("inductor")(in_aten(function, inputs, dynamic).module(), inputs, dynamic)


def ahead_of_time(function, inputs, dynamic):
    with tempfile.TemporaryDirectory() as folder:
        program = exported(function, inputs, dynamic)
        path = torch._inductor.aoti_compile_and_package(program, package_path=f"{folder}/p.pt2")
        return torch._inductor.aoti_load_package(path)


def traced_onnx(function, inputs, dynamic, convert=AsModule):
    import onnxruntime

    file, axes = io.BytesIO(), {"a": [0, 1], "b": [0, 1]} if dynamic else None
    options = {"input_names": ["a", "b"], "dynamic_axes": axes, "dynamo": False}
    torch.onnx.export(convert(function), tuple(inputs), file, **options)
    session = onnxruntime.InferenceSession(file.getvalue())

    def run(a, b):
        feed = {"a": a.contiguous().numpy(), "b": b.contiguous().numpy()}
        outputs = session.run(None, {i.name: feed[i.name] for i in session.get_inputs()})
        return tuple(map(torch.from_numpy, outputs))

    return run


ROUTES = {
    "eager": lambda function, *_: function,
    "script": lambda function, *_: torch.jit.script(function),
    "trace": lambda function, inputs, _: torch.jit.trace(function, inputs, check_trace=False),
    "aot_eager": compiled("aot_eager"),
    "inductor": compiled("inductor"),
    "export": lambda *args: exported(*args).module(),
    "decomposed": lambda *args: exported(*args).run_decompositions().module(),
    "aten": lambda *args: in_aten(*args).module(),
    "aten_inductor": aten_under_inductor,
    "aoti": ahead_of_time,
    "onnx": traced_onnx,
    "scripted_onnx": lambda *args: traced_onnx(*args, convert=torch.jit.script),
}
STATEFUL = "stateful"  # Inductor, on the modules of stateful.py
ONNX = ("onnx", "scripted_onnx")
NO_GRADIENTS = ("aoti", "aten", "aten_inductor", *ONNX)
# On these routes the outputs are new tensors, whatever the program.
NO_ALIASES = ("decomposed", *NO_GRADIENTS)
MOST_EXCUSED = 0.25  # more than this points to a broken compiler or cache


def observe(program, function, sizes, route):
    """Return everything that a caller can see of one call."""
    leaves, bases, inputs = program.inputs(sizes)
    outputs = list(function(*inputs))
    seen = {"outputs": [output.detach().clone() for output in outputs]}
    if route not in ONNX:
        seen["inputs"] = [base.detach().clone() for base in bases]
    if program.gradients:
        generator = torch.Generator().manual_seed(0)
        loss = sum(
            (value * torch.randn(value.shape, dtype=value.dtype, generator=generator)).sum().real
            for value in outputs + bases
        )
        seen["gradients"] = torch.autograd.grad(loss, leaves)
    elif route not in NO_ALIASES:
        for base in bases:
            base.add_(100)
        seen["outputs once the inputs have changed"] = outputs
    return seen


def fault(program, route, variant="ours", reference="twin"):
    """Return how `variant` on this route differs from `reference` run eagerly, or None."""

    def run(variant, route_of_variant):
        if route == STATEFUL:
            convert = ROUTES["inductor" if route_of_variant == STATEFUL else "eager"]
            return program.observe(variant, lambda module: convert(module, (), False))
        calls = SIZES if program.dynamic else SIZES[:1]
        if route in ("script", "trace"):
            calls = calls * 3  # the executor optimises a graph once it has profiled it
        example = program.inputs(SIZES[0])[2]
        function = ROUTES[route_of_variant](program.function(variant), example, program.dynamic)
        return [observe(program, function, sizes, route) for sizes in calls]

    expected = run(reference, "eager")
    try:
        actual = run(variant, route)
    except Exception as error:
        return f"raises {type(error).__name__}: {error}"
    try:
        torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-3)
    except AssertionError as error:
        return f"wrong: {error}"
    return None


def judge(seed, route):
    """Return a verdict on one program, and a report unless it is right.

    PyTorch itself fails on some programs. One counts as such only if it fails both with
    `copy_(roll)` and with `neg_` in place of every roll.
    """
    gradients = False if route in NO_GRADIENTS else None
    if route == STATEFUL:
        program = stateful.generate(seed)
    else:
        program = generate(seed, gradients=gradients, only_rolls=route in ONNX)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours = fault(program, route)
        if ours is None:
            return "right", ""
        if route in ONNX and ours.startswith("raises") and "dynamo=True" in ours:
            return "refused with the remedy", ""
        if ours.startswith("raises") and "split it inside the function" in ours:
            return "refused with the remedy", ""
        variants = ("control", "twin")
        if route not in ONNX and all(fault(program, route, v, v) for v in variants):
            return f"{ours.split()[0].strip(':')} without a roll too", f"{program}{ours[:600]}"
    return "fault", f"{program}{ours[:600]}"


if __name__ == "__main__":
    route, first, count = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    torch.set_num_threads(1)
    verdicts = collections.Counter()
    for seed in range(first, first + count):
        verdict, report = judge(seed, route)
        verdicts[verdict] += 1
        if report:
            print(f"--- {verdict}\n{report}", flush=True)
    print(f"{route}: {dict(verdicts)}")
    excused = sum(number for verdict, number in verdicts.items() if "without a roll" in verdict)
    if excused > MOST_EXCUSED * count:
        sys.exit("Too many programs fail without a roll, so this run shows little.")
    sys.exit(verdicts["fault"] > 0)
