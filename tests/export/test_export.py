import pytest
import torch
from helpers import allocations, slow
from programs import TWINS, assert_same_steps, every_program, twin_of
from torch.fx.experimental.proxy_tensor import make_fx

DYNAMIC_BATCH = ({0: torch.export.Dim("batch", min=4, max=100)},)


def exported(module, **options):
    return torch.export.export(
        module, (torch.randn(9, 6),), dynamic_shapes=DYNAMIC_BATCH, **options
    )


@every_program
@pytest.mark.parametrize("strict", [False, *slow(True)])
def test_export_save_and_load(program, strict, tmp_path):
    torch.export.save(exported(program(), strict=strict), tmp_path / "program.pt2")
    assert_same_steps(torch.export.load(tmp_path / "program.pt2").module(), twin_of(program))


@pytest.mark.slow
@every_program
def test_decomposed_program(program, tmp_path):
    torch.export.save(exported(program()).run_decompositions(), tmp_path / "program.pt2")
    module = torch.export.load(tmp_path / "program.pt2").module()
    assert_same_steps(module, twin_of(program))


@pytest.mark.parametrize("pre_dispatch", [False, True])
def test_make_fx_graph_is_differentiable(pre_dispatch):
    graph = make_fx(lambda x: (x * 2).roll_(1, 0), pre_dispatch=pre_dispatch)(torch.ones(3))
    x, weights = torch.randn(3, requires_grad=True), torch.arange(3.0)
    assert torch.equal(torch.autograd.grad(graph(x) @ weights, x)[0], 2 * weights.roll(-1))


@pytest.mark.slow
def test_aot_inductor_package(tmp_path):
    class Several(torch.nn.Module):
        """One package, because each takes a while to build."""

        def __init__(self, make):
            super().__init__()
            self.parts = torch.nn.ModuleList(make(program) for program in TWINS)

        def forward(self, x):
            return tuple(output for part in self.parts for output in part(x))

    path = torch._inductor.aoti_compile_and_package(
        exported(Several(lambda program: program())), package_path=str(tmp_path / "package.pt2")
    )
    assert_same_steps(torch._inductor.aoti_load_package(path), Several(twin_of), gradients=False)


@pytest.mark.slow
@pytest.mark.parametrize("decompose", [False, True])
def test_aot_inductor_rolls_a_buffer_in_place(decompose, tmp_path):
    class Cache(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("keys", torch.arange(4096.0).view(64, 64))

        def forward(self, key):
            return self.keys.roll_(-1, 0)[0] + key

    key, eager = torch.randn(64), Cache()
    program = torch.export.export(Cache(), (key,))
    program = program.run_decompositions() if decompose else program
    path = torch._inductor.aoti_compile_and_package(program, package_path=f"{tmp_path}/p.pt2")
    step = torch._inductor.aoti_load_package(path)
    for _ in range(2):
        with allocations() as sizes:
            actual = step(key)
        assert torch.equal(actual, eager(key))
        assert 0 < sum(sizes) < eager.keys.nbytes / 8
