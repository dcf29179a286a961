import pytest
import torch
from programs import every_program, twin_of

import torch_roll_inplace as tri

onnx = pytest.importorskip("onnx")
onnxruntime = pytest.importorskip("onnxruntime")
pytest.importorskip("onnxscript")


def run_onnx(path, x):
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    session = onnxruntime.InferenceSession(path)
    return tuple(map(torch.from_numpy, session.run(None, {"x": x.numpy()})))


@every_program
@pytest.mark.parametrize("already_exported", [False, True])
def test_programs(program, already_exported, tmp_path):
    path, args = str(tmp_path / "model.onnx"), (torch.randn(9, 6),)
    shapes = ({0: torch.export.Dim("batch", min=4, max=100)},)
    model = program().eval()
    if already_exported:
        model = torch.export.export(model, args, dynamic_shapes=shapes)
    torch.onnx.export(model, args, path, dynamic_shapes=shapes, input_names=["x"], dynamo=True)
    for batch in (5, 12):
        x = torch.randn(batch, 6)
        # ONNX has no state, so every run starts from the buffer as it was exported.
        torch.testing.assert_close(run_onnx(path, x)[:2], twin_of(program)(x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_torchscript_based_exporter(tmp_path):
    class Model(torch.nn.Module):
        def forward(self, x):
            y = x * 2
            y.roll_((-8, 13), (-1, 0))
            return tri.fftshift_(y.roll_(5), 1) + 1

    path, x = str(tmp_path / "model.onnx"), torch.randn(7, 6)
    torch.onnx.export(
        Model(), torch.ones(4, 6), path, input_names=["x"], dynamic_axes={"x": [0]}, dynamo=False
    )
    expected = torch.fft.fftshift((x * 2).roll((-8, 13), (-1, 0)).roll(5), 1) + 1
    torch.testing.assert_close(run_onnx(path, x), (expected,))
