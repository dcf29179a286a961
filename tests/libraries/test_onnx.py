import pytest
import torch
from helpers import Calls, need_torchscript, need_tracing_onnx_exporter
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


COMPLEX = {
    "fftshift_": (tri.fftshift_, torch.fft.fftshift),
    "ifftshift_": (lambda z: tri.ifftshift_(z, -1), lambda z: torch.fft.ifftshift(z, -1)),
    "flat": (lambda z: z.roll_(8), lambda z: z.roll(8)),
    "unused result": (lambda z: [z.roll_(1, 0), z][1], lambda z: z.roll(1, 0)),
    "roll_each_": (lambda z: tri.roll_each_(z, torch.full((5,), 2), 1), lambda z: z.roll(2, 1)),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_complex_tensors(name, tmp_path):
    ours, twin = COMPLEX[name]
    model, x = (
        Calls(lambda x: torch.view_as_real(ours(torch.fft.fft2(x)))).eval(),
        torch.randn(5, 7),
    )
    torch.onnx.export(model, (x,), tmp_path / "model.onnx", input_names=["x"], dynamo=True)
    expected = torch.view_as_real(twin(torch.fft.fft2(x)))
    (actual,) = run_onnx(str(tmp_path / "model.onnx"), x)
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*trace")
def test_torchscript_based_exporter(tmp_path):
    need_tracing_onnx_exporter()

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


def export_by_tracing(model, path):
    need_tracing_onnx_exporter()
    options = {"input_names": ["x"], "dynamic_axes": {"x": [0]}, "dynamo": False}
    torch.onnx.export(model, (torch.ones(4, 6),), str(path), **options)


def by_half_the_size(x):
    return (x * 2).roll_(x.shape[0] // 2, 0)


def disjoint_views(x):
    y = x * 2
    left, right = y[:, :3], y[:, 3:]
    return tri.roll_each_(left, torch.arange(y.size(0)), 1) + right


def base_of_a_view(x):
    y = x * 2
    y[1:].roll_(1, 0)
    return y


def earlier_view(x):
    y = x * 2
    row = y[0]
    tri.fftshift_(y)
    return row + 1


def unused_result(x):
    y = x * 2
    tri.roll_(y, 1, 0)
    return y


def unused_each(x):
    y = x * 2
    tri.roll_each_(y, torch.arange(y.size(0)), 1)
    return y


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*trace")
class TestExportByTracing:
    @pytest.mark.parametrize("function", [by_half_the_size, disjoint_views, unused_result])
    def test_right(self, function, tmp_path):
        export_by_tracing(Calls(function), tmp_path / "model.onnx")
        x = torch.randn(7, 6)
        torch.testing.assert_close(run_onnx(str(tmp_path / "model.onnx"), x), (function(x),))

    @pytest.mark.parametrize("function", [base_of_a_view, earlier_view])
    def test_aliases_are_refused(self, function, tmp_path):
        with pytest.raises(RuntimeError, match="dynamo=True"):
            export_by_tracing(Calls(function), tmp_path / "model.onnx")

    @pytest.mark.parametrize(
        "function", [by_half_the_size, base_of_a_view, unused_result, unused_each]
    )
    @pytest.mark.parametrize("how", ["scripted", "traced", "scripted part"])
    @pytest.mark.parametrize("inference", [False, True])
    def test_torchscript_is_refused(self, function, how, inference, tmp_path):
        need_torchscript("script", "trace")
        model = torch.jit.script(function)
        if how == "traced":
            model = torch.jit.trace(Calls(function), torch.ones(4, 6))
        with torch.inference_mode(inference), pytest.raises(RuntimeError, match="dynamo=True"):
            export_by_tracing(Calls(model) if how == "scripted part" else model, tmp_path / "m")

    def test_torch_roll_is_exported_as_before(self, tmp_path):
        export_by_tracing(Calls(lambda x: x.roll(2, 1)), tmp_path / "model.onnx")
        x = torch.randn(7, 6)
        torch.testing.assert_close(run_onnx(str(tmp_path / "model.onnx"), x), (x.roll(2, 1),))
