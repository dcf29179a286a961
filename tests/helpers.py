import contextlib
import importlib
import inspect
import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parent.parent

# Otherwise gloo looks up the host's name.
ON_LOOPBACK = {
    "linux": {"GLOO_SOCKET_IFNAME": "lo"},
    "darwin": {"GLOO_SOCKET_IFNAME": "lo0"},
}.get(sys.platform, {})

SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]

DTYPES = [
    *(torch.bool, torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64),
    *(torch.uint16, torch.uint32, torch.uint64, torch.float8_e4m3fn, torch.float8_e5m2),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
    *(torch.complex32, torch.complex64, torch.complex128),
]

# Ways to view a contiguous 4-D tensor.
VIEWS = {
    "contiguous": lambda x: x,
    "transposed": lambda x: x.transpose(0, 3),
    "channels_last": lambda x: x.permute(0, 3, 1, 2),
    "cropped": lambda x: x[:, 1:-1, 1:, :-2],
    "stepped": lambda x: x[::2, :, :, ::3],
    "offset": lambda x: x[1:],
    "diagonal": lambda x: x.diagonal(dim1=1, dim2=2),
}


def random_bits(shape, dtype, device="cpu"):
    """Any bit pattern, NaNs included."""
    high = 2 if dtype == torch.bool else 256
    data = torch.randint(high, (*shape, dtype.itemsize), dtype=torch.uint8, device=device)
    return data.view(dtype).squeeze(-1)


def as_bytes(tensor):
    """The same memory with a last dim over the bytes of an element."""
    return tensor.unsqueeze(-1).view(torch.uint8)


@contextlib.contextmanager
def num_threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextlib.contextmanager
def refused(tensor, error, match):
    """The block raises, and leaves `tensor` with its data, history and version."""

    def state():
        return None if tensor.is_inference() else tensor._version

    data, version = tensor.detach().clone(), state()
    with pytest.raises(error, match=match):
        yield
    assert tensor.is_meta or torch.equal(tensor.detach(), data)
    assert state() == version


@contextlib.contextmanager
def allocations(with_frees=False):
    """Yield a list that afterwards holds the size of every CPU tensor allocation, in order."""
    sizes = []
    cpu = [torch.profiler.ProfilerActivity.CPU]
    with torch.profiler.profile(activities=cpu, profile_memory=True) as profiler:
        yield sizes
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    sizes += [event.nbytes() for event in events if with_frees or event.nbytes() > 0]


def allocated_by(step, *arguments, **options):
    """Check a compiled step against the eager one, and return the bytes that it allocates."""
    compiled_step = compiled(**options)(step)
    copies = [[argument.clone() for argument in arguments] for _ in range(2)]
    with torch.no_grad():
        compiled_step(*copies[0])
        with allocations() as sizes:
            actual = compiled_step(*copies[1])
        torch.testing.assert_close((actual, copies[1]), (step(*arguments), list(arguments)))
    return sum(sizes)


def peak_bytes(function):
    with allocations(with_frees=True) as sizes:
        function()
    return max(itertools.accumulate(sizes))


class Calls(torch.nn.Module):
    """A function as a module, which the exporters want."""

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *inputs):
        return self.function(*inputs)


def compiled(**options):
    """Return what converts a function, given example inputs, as `decomposed` does."""

    def convert(function, examples=None):
        torch.compiler.reset()
        return torch.compile(function, fullgraph=True, **options)

    return convert


def decomposed(function, examples):
    return torch.export.export(Calls(function), tuple(examples)).run_decompositions().module()


def run(*command, check=True, env=None, cwd=None, timeout=900):
    result = subprocess.run(
        [str(part) for part in command],
        env={**os.environ, **(env or {})},
        cwd=cwd,
        timeout=timeout,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    assert not check or result.returncode == 0, result.stdout
    return result


def run_python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def slow(*cases):
    """Mark some of a test's parameters as slow."""
    tuples = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [pytest.param(*case, marks=pytest.mark.slow) for case in tuples]


def need(condition, what):
    """Skip the test unless `condition` holds. CI has everything, so there it is a failure."""
    if not condition:
        (pytest.fail if os.environ.get("REQUIRE_TEST_TOOLS") else pytest.skip)(f"needs {what}")


def need_linux(what):
    need(sys.platform == "linux", f"Linux, for {what}")


def need_inductor():
    need(sys.platform != "win32" or shutil.which("cl"), "a developer prompt, for Inductor's cl")


def need_fork():
    need(hasattr(os, "fork"), "fork, which Windows lacks")


def need_torchscript(*names):
    """torch 2.16 has none of these."""
    for name in names or ("script",):
        need(hasattr(torch.jit, name), f"torch.jit.{name}, which torch {torch.__version__} lacks")


def need_tracing_onnx_exporter():
    need_library("onnxruntime")
    has_it = "dynamo" in inspect.signature(torch.onnx.export).parameters
    need(has_it, f"torch.onnx.export(dynamo=False), which torch {torch.__version__} lacks")


def need_library(name):
    """Return a third-party module. One may also fail on a name that this torch has removed."""
    try:
        return importlib.import_module(name)
    except (ImportError, AttributeError) as error:
        need(False, f"{name}, which does not import: {error}")


def need_model(name):
    """Download a published model. Even CI may have no network, so this only ever skips."""
    hub = need_library("huggingface_hub")
    try:
        hub.hf_hub_download(name, "config.json")
        hub.hf_hub_download(name, "model.safetensors")
    except OSError as error:
        pytest.skip(f"needs a network, to download {name}: {type(error).__name__}")


def need_tool(name):
    path = shutil.which(name, path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    need(path is not None, name)
    return path


def compile_native(directory, sources, *flags, compiler="g++", csrc=ROOT / "csrc"):
    """Build a program from `sources` and csrc/core, with no torch."""
    need_linux("sanitizers, emulators and ucontext")
    program = directory / "program"
    sources = [*sources, *csrc.glob("core/*.cpp")]
    warnings = ["-Wall", "-Wextra", "-Werror"]
    run(need_tool(compiler), "-std=c++20", *warnings, *flags, f"-I{csrc}", *sources, "-o", program)
    return program
