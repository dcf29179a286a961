"""Views, offsets and later writes, which PyTorch gets wrong for a custom op that mutates."""

import pytest
import torch
from helpers import compiled, decomposed, refused
from torch.autograd import forward_ad

import torch_roll_inplace as tri
from torch_roll_inplace import _library

pytestmark = pytest.mark.slow


def numbers(n):
    return torch.arange(float(n))


def by_one(x):
    return torch.ones((), dtype=torch.int64)


# Each rolls dim 0, and has a twin that makes a copy.
FUNCTIONS = {
    "roll_": (lambda x: x.roll_(1, 0), lambda x: x.roll(1, 0)),
    "fftshift_": (lambda x: tri.fftshift_(x, 0), lambda x: torch.fft.fftshift(x, 0)),
    "ifftshift_": (lambda x: tri.ifftshift_(x, 0), lambda x: torch.fft.ifftshift(x, 0)),
    "roll_each_": (lambda x: tri.roll_each_(x, by_one(x), 0), lambda x: x.roll(1, 0)),
}


def clone_of_an_offset_input(roll, x):
    return roll(x.clone())


def one_layer(roll, x):
    roll(x[1].t())


def slice_of_an_offset_input(roll, x):
    roll(x[1:])


def later_read_of_other_positions(roll, x):
    roll(x)
    x.add_(x.flip(0))


def complex_view(roll, x):
    y = x * 1.5
    roll(torch.view_as_complex(y))
    return y


def real_parts(roll, z):
    roll(z.real)


def view_then_read(roll, x):
    roll(x.view(2, 3).t())
    return x + 1


def clone_of_the_rolled_input(roll, x):
    return roll(x).clone()


def old_and_new_values(roll, x):
    old = x[0].clone()
    return roll(x)[0] + old


def tangent(roll, x):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(roll(forward_ad.make_dual(x * 2, x) * 1)).tangent


PROGRAMS = {
    clone_of_an_offset_input: lambda: numbers(6).view(2, 3)[1],
    one_layer: lambda: numbers(12).view(2, 2, 3),
    slice_of_an_offset_input: lambda: numbers(6)[2:],
    later_read_of_other_positions: lambda: numbers(5),
    complex_view: lambda: numbers(6).view(3, 2),
    real_parts: lambda: torch.complex(numbers(5), -numbers(5)),
    view_then_read: lambda: numbers(6),
    clone_of_the_rolled_input: lambda: numbers(5),
    old_and_new_values: lambda: numbers(6).view(3, 2),
    tangent: lambda: numbers(5),
}


def check(program, names, convert):
    """All the functions share one graph, because each compilation is slow."""

    def ours(*inputs):
        return [program(FUNCTIONS[name][0], x) for name, x in zip(names, inputs, strict=True)]

    def twin(name):
        return lambda x: x.copy_(FUNCTIONS[name][1](x))

    actual, expected, examples = ([PROGRAMS[program]() for _ in names] for _ in range(3))
    torch.compiler.reset()
    outputs = convert(ours, examples)(*actual)
    wanted = [program(twin(name), x) for name, x in zip(names, expected, strict=True)]
    torch.testing.assert_close((outputs, actual), (wanted, expected), rtol=0, atol=0)
    for x in actual:
        x.zero_()
    torch.testing.assert_close(outputs, wanted, rtol=0, atol=0)


@pytest.mark.parametrize("program", PROGRAMS)
@pytest.mark.parametrize("backend", ["eager", "aot_eager", "inductor"])
def test_compiled(program, backend):
    check(program, FUNCTIONS, compiled(backend=backend))


@pytest.mark.parametrize("program", [one_layer, slice_of_an_offset_input])
def test_compiled_for_any_size(program):
    check(program, FUNCTIONS, compiled(dynamic=True))


@pytest.mark.parametrize("program", [slice_of_an_offset_input, complex_view])
def test_decomposed(program):
    check(program, FUNCTIONS, decomposed)


@pytest.mark.filterwarnings("ignore:.*through a temporary copy")
def test_device_without_a_kernel(monkeypatch):
    monkeypatch.setattr(_library, "has_kernels", lambda device: False)
    check(view_then_read, FUNCTIONS, compiled())


def test_ahead_of_time_with_a_dynamic_stride(tmp_path):
    class Model(torch.nn.Module):
        def forward(self, x):
            outputs = [x * 2 for _ in FUNCTIONS]
            for y, (roll, _) in zip(outputs, FUNCTIONS.values(), strict=True):
                roll(y[1])
            return outputs

    shapes = ({1: torch.export.Dim("columns", min=4)},)
    program = torch.export.export(Model(), (numbers(12).view(3, 4),), dynamic_shapes=shapes)
    path = torch._inductor.aoti_compile_and_package(program, package_path=f"{tmp_path}/p.pt2")
    x = numbers(21).view(3, 7)
    outputs = torch._inductor.aoti_load_package(path)(x)
    for y, (_, twin) in zip(outputs, FUNCTIONS.values(), strict=True):
        assert torch.equal(y, torch.stack([x[0], twin(x[1]), x[2]]) * 2)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_compiled_autograd(name, backend):
    torch.compiler.reset()
    roll, twin = FUNCTIONS[name]
    x, weights = numbers(5).requires_grad_(), torch.randn(5)
    loss = roll(x * 2) @ weights
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend=backend, fullgraph=True)):
        loss.backward()
    assert torch.equal(x.grad, torch.autograd.grad(twin(x * 2) @ weights, x)[0])


@pytest.mark.parametrize("program", [one_layer, later_read_of_other_positions, view_then_read])
def test_right_where_inductor_lacks_a_hook(program, monkeypatch):
    import torch._inductor.compile_fx
    from torch._inductor.fx_passes import post_grad, reinplace

    monkeypatch.setattr(post_grad, "reinplace_inplaceable_ops", reinplace.reinplace_inplaceable_ops)
    # Inductor's modules have their own references to what is in this one.
    monkeypatch.delattr(torch._inductor.lowering, "make_fallback")
    with torch._inductor.config.patch(force_disable_caches=True):
        check(program, FUNCTIONS, compiled())
    assert post_grad.reinplace_inplaceable_ops is reinplace.reinplace_inplaceable_ops


def test_graphs_of_another_release_are_not_reused(monkeypatch):
    from torch._dynamo.utils import counters

    from torch_roll_inplace import _inductor as inductor

    def cache_hits():
        torch.compiler.reset()
        counters.clear()
        torch.compile(lambda x: x.roll_(17, 0))(numbers(5))
        return (
            counters["aot_autograd"]["autograd_cache_hit"]
            + counters["inductor"]["fxgraph_cache_hit"]
        )

    assert cache_hits() == 0
    assert cache_hits() > 0
    monkeypatch.setattr(inductor.cache_key, "source_digest", lambda: "another release")
    assert cache_hits() == 0


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_arguments_that_interleave(name, dynamic, mode):
    """PyTorch by itself would apply every call to the first call's layer (pytorch#184481)."""
    roll, rolled = FUNCTIONS[name]

    def step(keys, values):
        roll(keys)
        roll(values)

    pool = torch.randn(3, 5, 2, 8)
    expected = torch.stack([rolled(rolled(layer)) for layer in pool])
    with mode():
        for _ in range(2):  # The second time, the compile cache is warm.
            torch.compiler.reset()
            compiled_step = torch.compile(step, dynamic=dynamic)
            for layer in pool:
                compiled_step(*layer.chunk(2, -1))
    assert torch.equal(pool, expected)


def test_whole_graph_of_arguments_that_interleave_names_the_way_out():
    def step(keys, values):
        keys.roll_(-1, 1)
        values.roll_(-1, 1)

    pool = torch.randn(3, 2, 5, 8)
    expected = pool.roll(-1, 2)
    with refused(pool, Exception, "split it inside"):
        compiled()(step)(*pool[0].chunk(2, -1))
    whole = compiled()(lambda layer: step(*layer.chunk(2, -1)))
    for layer in pool:
        whole(layer)
    assert torch.equal(pool, expected)


# Inductor makes each of these views with an extern op, and loses track of who reads it.
OTHER_DTYPES = {
    "narrower": (torch.int64, lambda a: a.view(torch.int32), lambda y: y.view(torch.int64)),
    "wider": (torch.int32, lambda a: a.view(torch.int64)[1:], lambda y: y.view(torch.int32)),
    "twice": (torch.int64, lambda a: a.view(torch.int16).view(torch.int32), lambda y: y.view(-1)),
    "complex": (torch.complex64, torch.view_as_real, torch.view_as_complex),
}


@pytest.mark.parametrize("kind", OTHER_DTYPES)
def test_value_that_is_read_as_another_dtype_before_the_roll(kind):
    dtype, view, view_back = OTHER_DTYPES[kind]

    def program(roll, a):
        y = view(a) * 3
        y.sub_(5)
        roll(a[:, 1:6])
        return view_back(y)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(PROGRAMS, program, lambda: numbers(48).view(6, 8).to(dtype))
        check(program, FUNCTIONS, compiled())


@pytest.mark.parametrize(
    "shifts", [lambda x: x[:, 0] * 1, lambda x: x[:, 0] + 0, lambda x: x[2].clone()]
)
@pytest.mark.parametrize("source", [lambda x: x, lambda x: x * 2, lambda x: x[1:, 1:]])
def test_shifts_that_are_copied_from_the_input(shifts, source):
    def step(x):
        y = source(x)
        return tri.roll_each_(y, shifts(y), 1) + 1

    x = torch.arange(25).view(5, 5) * 7 % 11
    expected = x.clone()
    torch.testing.assert_close((compiled()(step)(x), x), (step(expected), expected))
