"""`to_aten`. The tests in real runtimes are in tests/libraries/test_runtimes.py."""

import pytest
import torch
from helpers import Calls, need_inductor, run_python
from programs import TWINS, Method, assert_same_steps, every_program, twin_of

import torch_roll_inplace as tri

DYNAMIC_BATCH = ({0: torch.export.Dim("batch", min=4, max=100)},)


def exported(module):
    return torch.export.export(module, (torch.randn(9, 6),), dynamic_shapes=DYNAMIC_BATCH)


@pytest.mark.slow
@every_program
def test_values_gradients_and_state_and_the_argument_is_left_alone(program):
    original = exported(program())
    code = original.graph_module.code
    result = tri.to_aten(original)
    assert "torch_roll_inplace" not in result.graph_module.code
    assert_same_steps(result.module(), twin_of(program))
    assert original.graph_module.code == code
    assert_same_steps(original.module(), twin_of(program))


@pytest.mark.slow
def test_saved_result_loads_without_the_package(tmp_path):
    x, twin = torch.randn(7, 6), TWINS[Method]()
    torch.export.save(tri.to_aten(exported(Method())), tmp_path / "program.pt2")
    torch.save((x, twin(x), twin(x)), tmp_path / "calls.pt")
    script = """if True:
        import sys, torch
        sys.modules["torch_roll_inplace"] = None
        module, (x, *outputs) = torch.export.load("program.pt2").module(), torch.load("calls.pt")
        for expected in outputs:
            torch.testing.assert_close(module(x), expected)
        """
    run_python("-c", script, cwd=tmp_path)


class Keeps(torch.nn.Module):
    def __init__(self, roll, dtype):
        super().__init__()
        self.roll = roll
        self.register_buffer("cache", torch.arange(48 * 40).view(48, 40).to(dtype))

    def forward(self, x):
        self.roll(self.cache)
        self.roll(x)
        return self.cache + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("roll", "dtype"),
    [
        (lambda t: t.roll_(7), torch.int64),
        (lambda t: t.roll_(7), torch.float32),
        (lambda t: t[1:, 2:].roll_((1, 1), (0, 1)), torch.int64),
        (lambda t: tri.roll_each_(t, torch.tensor(3), 1), torch.int64),
    ],
)
def test_inductor_does_not_fuse_a_roll_with_its_write(roll, dtype):
    need_inductor()
    torch.compiler.reset()
    eager, x = Keeps(roll, dtype), torch.arange(600).view(20, 30).to(dtype)
    program = torch.export.export(Keeps(roll, dtype), (x.clone(),), dynamic_shapes=DYNAMIC_BATCH)
    compiled, y = torch.compile(tri.to_aten(program).module(), dynamic=True), x.clone()
    for _ in range(2):
        torch.testing.assert_close((compiled(x), x), (eager(y), y))


@pytest.mark.slow
@pytest.mark.parametrize("is_decomposed", [False, True])
def test_roll_in_a_branch(is_decomposed):
    def function(x):
        return torch.cond(x.sum() > 0, lambda t: (t * 2).roll_(1, 0), lambda t: t * 3, (x,))

    x = torch.arange(4.0)
    program = torch.export.export(Calls(function), (x,))
    module = tri.to_aten(program.run_decompositions() if is_decomposed else program).module()
    assert (module(x).tolist(), module(-x).tolist()) == ([6, 0, 2, 4], [0, -3, -6, -9])


@pytest.mark.parametrize("value", [Method(), torch.fx.symbolic_trace(torch.nn.ReLU()), "file.pt2"])
def test_anything_else_is_refused(value):
    with pytest.raises(TypeError, match=f"takes an ExportedProgram, not {type(value).__name__}"):
        tri.to_aten(value)
