import pytest
import torch
from helpers import need_torchscript, refused, run_python
from programs import Method, assert_same_steps, every_program, twin_of

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.*deprecated")


@pytest.fixture(autouse=True)
def _torchscript():
    need_torchscript("script", "trace", "freeze", "load")


def scripted(module):
    return torch.jit.script(module)


def traced(module):
    # The check would run the module again, and its buffer has changed.
    return torch.jit.trace(module, torch.randn(4, 6), check_trace=False)


@every_program
@pytest.mark.parametrize("convert", [scripted, traced])
def test_values_and_gradients_at_other_shapes(program, convert):
    module = convert(program())
    assert_same_steps(module, twin_of(program, module.state_dict()))


@every_program
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_freeze(program, mode):
    frozen = torch.jit.freeze(torch.jit.script(program().eval()))
    with mode():
        assert_same_steps(frozen, twin_of(program), gradients=False)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [scripted, traced])
def test_load_in_a_new_process(convert, tmp_path):
    module, x = convert(Method()), torch.randn(7, 6)
    module.save(tmp_path / "module.pt")
    torch.save((x, twin_of(Method, module.state_dict())(x)), tmp_path / "data.pt")
    script = """if True:
        import torch, torch_roll_inplace
        x, expected = torch.load("data.pt")
        torch.testing.assert_close(torch.jit.load("module.pt")(x), expected)
        """
    run_python("-c", script, cwd=tmp_path)


@pytest.mark.parametrize("inference", [False, True])
def test_errors_keep_their_message(inference):
    @torch.jit.script
    def roll(x, dim: int):
        return x.roll_(1, dim)

    x = torch.randn(3)
    with torch.inference_mode(inference), refused(x, RuntimeError, "Dimension out of range"):
        roll(x, 1)
