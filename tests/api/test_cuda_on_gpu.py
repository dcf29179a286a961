"""Streams, graphs and devices. The other GPU tests are the ones that take `device`."""

import pytest
import torch

import torch_roll_inplace as tri

pytestmark = pytest.mark.gpu


def test_runs_on_the_current_stream(algorithm):
    x, values = torch.zeros(1 << 20, device="cuda"), torch.arange(1 << 20, device="cuda").float()
    x.roll_(12345, algorithm=algorithm)  # Loading the kernels may wait for the device.
    torch.cuda.synchronize()
    stream = torch.cuda.Stream()
    with torch.cuda.stream(stream):
        torch.cuda._sleep(10**8)  # on any other stream, the roll would overtake the copy
        x.copy_(values).roll_(12345, algorithm=algorithm)
    stream.synchronize()
    assert torch.equal(x, values.roll(12345))


def test_graph_capture_and_replay(algorithm):
    x = torch.randn(32, 56, 56, 96, device="cuda")
    shifts = torch.zeros(32, 1, 1, dtype=torch.int64, device="cuda")

    def step():
        tri.roll_each_(x.roll_((-3, -3), (1, 2), algorithm=algorithm), shifts, 1)

    step()  # loads the kernels, which may not happen during a capture
    expected, graph = x.roll((-6 + 5, -6), (1, 2)), torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        step()
    graph.replay()
    shifts.fill_(5)
    graph.replay()
    assert torch.equal(x, expected)


def test_allocates_no_device_memory(algorithm):
    x = torch.randn(64, 1000, 96, device="cuda")
    torch.cuda.reset_peak_memory_stats()
    x.roll_((3, 500), (0, 1), algorithm=algorithm)
    assert torch.cuda.max_memory_allocated() == torch.cuda.memory_allocated()


@pytest.mark.parametrize(
    "shape", [(32, 56, 56, 96), (1, 57, 55, 96), (1 << 15, 3, 4, 1), (8, 301, 299, 1)]
)
def test_sizes_that_take_one_pass(shape):
    x = torch.randn(shape, device="cuda")
    expected = x.roll((-1, -3), (1, 2))
    assert torch.equal(x.roll_((-1, -3), (1, 2)), expected)


def test_second_device(algorithm):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    x = torch.randn(100, 100, device="cuda:1")
    expected = x.roll(7, 0)
    with torch.cuda.device(0):
        x.roll_(7, 0, algorithm=algorithm)
        assert torch.cuda.current_device() == 0
    assert torch.equal(x, expected)
