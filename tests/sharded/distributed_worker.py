"""One rank of test_distributed.py. Usage: distributed_worker.py RANK WORLD_SIZE STORE_FILE"""

import contextlib
import datetime
import itertools
import os
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from helpers import allocations, as_bytes, random_bits
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard, distribute_tensor
from torch.distributed.tensor.debug import CommDebugMode
from torch.distributed.tensor.placement_types import _StridedShard

import torch_roll_inplace as tri
from torch_roll_inplace._sharded import roll as sharded_roll


def distribute(full, mesh, placements):
    """Every rank has the same `full`, so this needs no communication."""
    return distribute_tensor(full.clone(), mesh, placements, src_data_rank=None)


@contextlib.contextmanager
def bytes_sent():
    """Yield a list of the sizes of this rank's messages, and forbid collectives."""
    sizes, real = [], dist.batch_isend_irecv

    def spy(ops):
        sizes.extend(op.tensor.nbytes for op in ops if op.op is dist.isend)
        return real(ops)

    with mock.patch.object(dist, "batch_isend_irecv", spy), CommDebugMode() as collectives:
        yield sizes
    assert collectives.get_total_counts() == 0


def check_roll(full, mesh, placements, shifts, dims, **options):
    x = distribute(full, mesh, placements)
    address = x.to_local().data_ptr()
    assert x.roll_(shifts, dims, **options) is x
    assert (x.placements, x.to_local().data_ptr()) == (tuple(placements), address)
    expected = distribute(full.roll(shifts, dims), mesh, placements)
    assert torch.equal(x.to_local(), expected.to_local()), (full.shape, placements, shifts, dims)


def every_shift_of_even_uneven_and_empty_shards(mesh):
    for size in (1, 2, 5, 12, 13):
        for shift in range(-size - 1, size + 2):
            check_roll(torch.randn(size, 3), mesh, [Shard(0)], shift, 0)


def several_dims_and_layouts(mesh):
    full = torch.randn(5, 11, 6)
    check_roll(full, mesh, [Shard(1)], (2, -4, 1, 10**12), (0, 1, 2, -2), algorithm="reversal")
    check_roll(full.permute(2, 0, 1), mesh, [Shard(2)], (1, 7), (0, 2))
    check_roll(full, mesh, [Replicate()], 17, None)
    check_roll(full.flatten(), mesh, [Shard(0)], 17, None)
    check_roll(torch.randn(7, 0), mesh, [Shard(0)], 3, 0)
    with torch.inference_mode():
        check_roll(full, mesh, [Shard(0)], 2, 0)


def dtypes_that_the_backend_lacks(mesh):
    for dtype in (torch.bool, torch.int16, torch.float8_e5m2, torch.complex128):
        full = random_bits((mesh.size() * 3, 4), dtype)
        x = DTensor.from_local(full.chunk(mesh.size())[dist.get_rank()].clone(), mesh, [Shard(0)])
        expected = as_bytes(full).roll(4, 0).chunk(mesh.size())[dist.get_rank()]
        assert torch.equal(as_bytes(x.roll_(4, 0).to_local()), expected)


def only_rows_that_change_owner_are_sent(mesh):
    x = distribute(torch.randn(10 * mesh.size(), 8), mesh, [Shard(0)])
    for shift, dim, rows in ((3, 1, 0), (len(x), 0, 0), (3, 0, 3), (-3, 0, 3), (10, 0, 10)):
        with bytes_sent() as sizes:
            x.roll_(shift, dim)
        assert sum(sizes) == rows * 8 * 4


def staging_is_bounded(mesh):
    full = torch.randn(9, 7, 50)
    with mock.patch.object(sharded_roll, "STAGING_BYTES", 128):  # less than a row
        for dim, shift in itertools.product(range(3), (1, 4)):
            check_roll(full, mesh, [Shard(dim)], shift, dim)
        x = distribute(full, mesh, [Shard(0)])
        with allocations() as sizes:
            x.roll_(4, 0)
    assert max(sizes, default=0) <= 128


def partial_values(mesh):
    parts = torch.randn(mesh.size(), 4, 5)
    x = DTensor.from_local(parts[dist.get_rank()].clone(), mesh, [Partial()])
    with bytes_sent() as sizes:
        x.roll_((1, 2))
    assert (sizes, x.placements) == ([], (Partial(),))
    torch.testing.assert_close(x.full_tensor(), parts.sum(0).roll((1, 2), (0, 1)))


def result_of_a_pending_collective(mesh):
    full = torch.randn(8, 6)
    x = distribute(full, mesh, [Shard(0)]).redistribute(mesh, [Replicate()], async_op=True)
    assert torch.equal(x.roll_(3, 0).full_tensor(), full.roll(3, 0))


def fftshift_follows(mesh):
    full = torch.randn(7, 6)
    x = tri.fftshift_(distribute(full, mesh, [Shard(0)]))
    assert torch.equal(x.full_tensor(), torch.fft.fftshift(full))
    assert torch.equal(tri.ifftshift_(x).full_tensor(), full)


def backward_is_the_inverse_roll(mesh):
    full, weights = torch.randn(2, 7, 6)
    for placement in (Shard(0), Shard(1), Replicate()):
        x = distribute(full, mesh, [Shard(0)]).requires_grad_()
        grad = distribute(weights, mesh, [placement])
        x.clone().roll_((3, 1), (0, 1)).backward(grad)
        assert torch.equal(x.grad.full_tensor(), weights.roll((-3, -1), (0, 1)))
        assert torch.equal(grad.full_tensor(), weights)

    saved = x.exp()
    saved.roll_(1, 0)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        saved.sum().backward()


def compiled_code_breaks_its_graph_around_the_roll(mesh):
    full = torch.randn(4 * mesh.size(), 3)
    for roll in (lambda x: (x * 2).roll_(3, 0) + 1, lambda x: tri.roll_(x * 2, 3, 0) + 1):
        x = torch.compile(roll, backend="aot_eager")(distribute(full, mesh, [Shard(0)]))
        assert torch.equal(x.full_tensor(), (full * 2).roll(3, 0) + 1)


def refusals_come_before_any_message(mesh):
    def sharded():
        return distribute(torch.randn(5, 4), mesh, [Shard(0)])

    exotic = DTensor.from_local(torch.randn(4, 4), mesh, [_StridedShard(0, split_factor=2)])
    expanded = distribute(torch.randn(2, 1), mesh, [Shard(0)]).expand(2, 4)
    for x, call, error, match in (
        (sharded(), lambda x: x.roll_(3), NotImplementedError, "flat"),
        (sharded(), lambda x: x.roll_((1, 1), (0, 2)), IndexError, "out of range"),
        (sharded(), lambda x: x.roll_(1, 0, algorithm="?"), RuntimeError, "algorithm"),
        (sharded(), lambda x: tri.roll_each_(x, torch.tensor(1), 0), NotImplementedError, "each"),
        (sharded().requires_grad_(), lambda x: x.roll_(1, 0), RuntimeError, "leaf"),
        (exotic, lambda x: x.roll_(1, 0), NotImplementedError, "placement"),
        (expanded, lambda x: x.roll_(1, 0), RuntimeError, "single memory location"),
    ):
        before = x.to_local().clone()
        with bytes_sent() as sizes, pytest.raises(error, match=match):
            call(x)
        assert sizes == []
        assert torch.equal(x.to_local(), before)


def mesh_of_some_ranks(mesh):
    part = DeviceMesh("cpu", list(range(1, mesh.size())))
    check_roll(torch.randn(7, 3), part, [Shard(0)], 3, 0)


def two_dimensional_mesh(mesh):
    grid = init_device_mesh("cpu", (2, 2) if mesh.size() == 4 else (1, mesh.size()))
    options = (Shard(0), Shard(1), Replicate())
    for shape in ((8, 8), (5, 7), (1, 3)):
        for placements in itertools.product(options, repeat=2):
            for shifts in ((1, -1), (-3, 5), (6, 0)):
                check_roll(torch.randn(shape), grid, placements, shifts, (0, 1))


def ranks_in_any_order(mesh):
    full = torch.arange(2.0 * mesh.size())
    for ranks in itertools.islice(itertools.permutations(range(mesh.size())), 1, 4):
        x = distribute_tensor(full.expand(2, -1).clone(), DeviceMesh("cpu", ranks), [Shard(1)])
        before = x.to_local().clone()
        with bytes_sent() as sizes, pytest.raises(NotImplementedError, match="rising order"):
            x.roll_(1, 1)
        assert sizes == []
        assert torch.equal(x.roll_(1, 0).to_local(), before)  # needs no order


def arguments_that_change_before_backward(mesh):
    full, weights = torch.randn(2, 7, 3)
    x, shifts, dims = distribute(full, mesh, [Shard(0)]).requires_grad_(), [1], [0]
    y = x.clone().roll_(shifts, dims)
    shifts[0], dims[0] = 2, 1
    y.backward(distribute(weights, mesh, [Shard(0)]))
    assert torch.equal(x.grad.full_tensor(), weights.roll(-1, 0))


def users_own_message_is_pending(mesh):
    rank, size = dist.get_rank(), mesh.size()
    pending = dist.isend(torch.tensor([rank]), (rank + 1) % size)
    check_roll(torch.randn(3 * size, 2), mesh, [Shard(0)], 1, 0)
    received = torch.tensor([-1])
    dist.recv(received, (rank - 1) % size)
    pending.wait()
    assert received == (rank - 1) % size


def flattened_roll_whose_gradient_is_sharded(mesh):
    full, weights = torch.randn(2, 7, 6)
    for placement in (Shard(0), Shard(1)):
        x = distribute(full, mesh, [Replicate()]).requires_grad_()
        x.clone().roll_(5).backward(distribute(weights, mesh, [placement]))
        assert torch.equal(x.grad.full_tensor(), weights.roll(-5))


def slice_of_a_sharded_dim_is_refused(mesh):
    full = torch.randn(8, 3)
    slices = [lambda x: x[1:], lambda x: x[2], lambda x: x[1:].t(), lambda x: x[1:].detach()]
    for inference, view in itertools.product((False, True), slices):
        with torch.inference_mode(inference):
            x = distribute(full, mesh, [Shard(0)])
            with pytest.raises(NotImplementedError, match="slice of a sharded dim"):
                view(x).roll_(1, 0)
            assert torch.equal(view(x).clone().roll_(1, 0).full_tensor(), view(full).roll(1, 0))
    x = distribute(full, mesh, [Shard(0)]).requires_grad_() * 1
    for part in (x[1:], x.detach().split(3)[1]):
        with pytest.raises(NotImplementedError, match="slice of a sharded dim"):
            part.roll_(1, 0)


def slice_of_another_dim_changes_its_base(mesh):
    for inference, placement in itertools.product((False, True), (Shard(0), Replicate())):
        with torch.inference_mode(inference):
            full = torch.randn(8, 3)
            x = distribute(full, mesh, [placement])
            x[:, 1:].roll_(1, 0)
            assert torch.equal(x.full_tensor(), torch.cat([full[:, :1], full[:, 1:].roll(1, 0)], 1))


CHECKS = [
    ranks_in_any_order,
    arguments_that_change_before_backward,
    users_own_message_is_pending,
    flattened_roll_whose_gradient_is_sharded,
    slice_of_a_sharded_dim_is_refused,
    slice_of_another_dim_changes_its_base,
    every_shift_of_even_uneven_and_empty_shards,
    several_dims_and_layouts,
    dtypes_that_the_backend_lacks,
    only_rows_that_change_owner_are_sent,
    staging_is_bounded,
    partial_values,
    result_of_a_pending_collective,
    fftshift_follows,
    backward_is_the_inverse_roll,
    compiled_code_breaks_its_graph_around_the_roll,
    refusals_come_before_any_message,
    mesh_of_some_ranks,
    two_dimensional_mesh,
]

if __name__ == "__main__":
    rank, world_size = map(int, sys.argv[1:3])
    dist.init_process_group(
        "gloo", f"file://{sys.argv[3]}", datetime.timedelta(seconds=120), world_size, rank
    )
    world = init_device_mesh("cpu", (world_size,))
    for check in CHECKS:
        torch.manual_seed(0)
        check(world)
    dist.barrier()
    dist.destroy_process_group()
    print(f"passed {len(CHECKS)} checks", flush=True)
    os._exit(0)  # In torch 2.16, gloo's threads can abort a normal exit after a collective.
