"""Checks the roll of a DTensor and carries out its exchange plan, for `choose.py`."""

import gc
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor, Partial, Replicate, Shard

from .. import _arguments, _context, _library
from .._arguments import Ints
from .exchange_plan import Exchange, plan_shard

# Such a function takes a plain tensor, shifts and dims, and rolls it in place.
LocalRoll = Callable[[Tensor, Ints, Ints | None], None]

# Each of the two staging buffers has this size.
STAGING_BYTES = 4 << 20

# This tag keeps our messages apart from the user's pending ones, on backends that have tags.
_TAG = 0x726F6C

_connected_groups: "weakref.WeakSet[dist.ProcessGroup]" = weakref.WeakSet()


class ShardedRoll:
    """Construction makes every check, from metadata that all ranks share. `run` moves the data."""

    def __init__(self, input: Any, shifts: Ints, dims: Ints) -> None:
        with torch.no_grad():
            local = input.to_local()
        if _context.is_compiling() or _context.is_fake(local):
            # torch.compile answers this error with a graph break.
            raise NotImplementedError("rolling a DTensor in place cannot be compiled or exported")
        for placement in input.placements:
            if type(placement) not in (Shard, Replicate, Partial):
                raise NotImplementedError(
                    f"cannot roll a DTensor with placement {placement!r} in place. "
                    "Redistribute it to Shard, Replicate or Partial first."
                )
        if not dims and any(placement.is_shard() for placement in input.placements):
            raise NotImplementedError(
                "cannot roll a sharded DTensor in place as if it were flat. Pass dims."
            )
        self._mesh = input.device_mesh
        self._shape = input.shape
        self._shifts, self._dims = shifts, dims
        self._mesh_dims = {
            dim: [m for m, placement in enumerate(input.placements) if placement.is_shard(dim)]
            for dim in sorted(set(dims))
        }
        nested = any(len(mesh_dims) > 1 for mesh_dims in self._mesh_dims.values())
        if nested and self._mesh.size() != dist.get_world_size():
            raise NotImplementedError(
                "cannot roll a dim that is sharded over several mesh dims unless the mesh has "
                "every rank"
            )
        traded = {m for mesh_dims in self._mesh_dims.values() for m in mesh_dims}
        if any(rows != sorted(rows) for m in traded for rows in _lines_of(self._mesh, m)):
            # DTensor cuts by position in the mesh, but gathers and scatters by rank.
            raise NotImplementedError(
                "cannot roll a dim that is sharded over ranks that are not in rising order, where "
                "DTensor itself has two orders of shards. Sort the mesh's ranks."
            )
        # The result of a collective may still be in flight.
        self._local: Tensor = local.wait() if hasattr(local, "wait") else local
        _arguments.check_no_self_overlap(self._local)
        if any(_is_redistributed(input, base) for base in _possible_bases(input)):
            raise NotImplementedError(
                "cannot roll a slice of a sharded dim in place, because DTensor makes that slice "
                "a copy. Roll the whole dim, or clone the slice to roll just the copy."
            )

    @torch.no_grad()
    def run(self, roll_: LocalRoll) -> None:
        if self._mesh.get_coordinate() is None or 0 in self._shape:
            return
        if not self._dims:
            roll_(self._local, self._shifts, None)
            return
        final_shifts = []
        for dim, mesh_dims in self._mesh_dims.items():
            pairs = zip(self._shifts, self._dims, strict=True)
            shift = sum(shift for shift, d in pairs if d == dim) % self._shape[dim]
            if mesh_dims and shift != 0:
                shift = self._trade_rows(dim, shift, roll_)
            final_shifts.append(shift)
        # Ranks that trade along one dim owe the same local roll along the others, so it can wait.
        roll_(self._local, final_shifts, list(self._mesh_dims))

    def _trade_rows(self, dim: int, shift: int, roll_: LocalRoll) -> int:
        """Leave the right rows on this rank, and return the local shift that they still need."""
        mesh_dims = self._mesh_dims[dim]
        coordinate = self._mesh.get_coordinate()
        line = tuple(slice(None) if m in mesh_dims else c for m, c in enumerate(coordinate))
        ranks = self._mesh.mesh[line].flatten().tolist()
        sizes = [self._shape[dim]]
        for m in mesh_dims:
            sizes = [part for size in sizes for part in _shard_sizes(size, self._mesh.size(m))]
        shard = ranks.index(dist.get_rank())
        if self._local.shape[dim] != sizes[shard]:
            raise RuntimeError(
                f"this rank holds {self._local.shape[dim]} rows of dim {dim}, but the DTensor's "
                f"shape and placements give it {sizes[shard]}"
            )

        group = self._mesh.get_group(mesh_dims[0]) if len(mesh_dims) == 1 else dist.group.WORLD
        _connect(group, self._local.device)
        plan = plan_shard(tuple(sizes), shift, shard)
        for exchange in plan.exchanges:
            _exchange(
                self._local.narrow(dim, exchange.start, exchange.rows), exchange, ranks, group
            )
        for rotation in plan.rotations:
            rows = self._local.narrow(dim, rotation.start, rotation.rows)
            roll_(rows, [rotation.shift], [dim])
        return plan.final_shift


def roll_through_replica(roll_: Callable[[Tensor], None], input: Any) -> None:
    """Roll a DTensor of any placements. This gathers all of it on every rank."""
    whole = input.redistribute(placements=[Replicate()] * input.device_mesh.ndim).clone()
    roll_(whole)
    input.copy_(whole)


def _possible_bases(view: Any) -> list[Tensor]:
    """Return the DTensors that autograd and the user take `view` to be a view of."""
    base = _context.base_of(view)
    if base is not None:
        return [base] if isinstance(base, DTensor) else []
    # A detached view, or one of an inference tensor, does not know its base. It still claims the
    # storage of that base, and DTensor has replicated it if it is a copy.
    is_part = view.nbytes < view.untyped_storage().nbytes()
    if not (is_part and any(placement.is_replicate() for placement in view.placements)):
        return []
    dtensors = (other for other in gc.get_objects() if issubclass(type(other), DTensor))
    return [other for other in dtensors if _arguments.share_storage(other, view)]


def _is_redistributed(view: Any, base: Any) -> bool:
    """Whether DTensor has gathered `base` along some mesh dim in order to make `view`."""
    pairs = zip(view.placements, base.placements, strict=True)
    return any(own.is_replicate() and not other.is_replicate() for own, other in pairs)


def _lines_of(mesh: Any, mesh_dim: int) -> list[list[int]]:
    return mesh.mesh.movedim(mesh_dim, -1).reshape(-1, mesh.size(mesh_dim)).tolist()  # type: ignore[no-any-return]


def _shard_sizes(size: int, shards: int) -> list[int]:
    full = -(-size // shards)
    return [max(0, min(full, size - shard * full)) for shard in range(shards)]


def _connect(group: Any, device: torch.device) -> None:
    # NCCL needs every rank in a group's first operation, and an exchange may leave some out.
    if device.type != "cpu" and group not in _connected_groups:
        dist.all_reduce(torch.zeros(1, device=device), group=group)
        _connected_groups.add(group)


def _exchange(rows: Tensor, exchange: Exchange, ranks: list[int], group: Any) -> None:
    if rows.numel() == 0:
        return
    # We send bytes, because backends do not take every dtype.
    size = min(STAGING_BYTES, rows.nbytes)
    staging = [torch.empty(size, dtype=torch.uint8, device=rows.device) for _ in range(2)]
    for piece in _pieces(rows):
        outgoing, incoming = (buffer[: piece.nbytes] for buffer in staging)
        outgoing.view(piece.dtype).view(piece.shape).copy_(piece)
        send = dist.P2POp(dist.isend, outgoing, ranks[exchange.send_to], group, _TAG)
        receive = dist.P2POp(dist.irecv, incoming, ranks[exchange.receive_from], group, _TAG)
        for request in dist.batch_isend_irecv([send, receive]):
            request.wait()
        _library.moves.counters[rows.is_cuda].value += 1
        piece.copy_(incoming.view(piece.dtype).view(piece.shape))


def _pieces(tensor: Tensor) -> Iterator[Tensor]:
    """Cut `tensor` to fit the staging buffers, by shape alone so that all ranks cut alike."""
    slices = STAGING_BYTES // (tensor.nbytes // len(tensor))
    for start in range(0, len(tensor), max(slices, 1)):
        if slices > 0:
            yield tensor[start : start + slices]
        else:
            yield from _pieces(tensor[start])
