"""roll_ on 256 MiB shards beside DTensor's own roll, over gloo. Memory is the worst rank's.

Run it with: torchrun --standalone --nproc-per-node 3 benchmarks/dtensor.py
"""

import harness
import torch
import torch.distributed as dist
from harness import Call, Row
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import DTensor, Shard

from torch_roll_inplace import roll_

ROWS = COLUMNS = 8192
CASES = {"by 3": 3, "by half a shard": ROWS // 2, "by -1.5 shards": -3 * ROWS // 2}


def shard_after(shift: int) -> Tensor:
    """This rank's rows of the rolled tensor, computed without rolling."""
    rows = (torch.arange(ROWS) + ROWS * dist.get_rank() - shift) % (ROWS * dist.get_world_size())
    return rows[:, None].float() + torch.arange(COLUMNS) % 4 / 4


def on_all_ranks(call: Call) -> Call:
    return lambda: (call(), dist.barrier())


def worst_memory(call: Call) -> float:
    extra = torch.tensor(harness.extra_memory(call) / harness.MIB)
    dist.all_reduce(extra, dist.ReduceOp.MAX)
    return extra.item()


def measure(name: str, shift: int, rounds: int) -> Row:
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    x = DTensor.from_local(shard_after(0), mesh, [Shard(0)])
    calls: dict[str, Call] = {
        "roll_": lambda: roll_(x, shift, 0),
        "roll": lambda: x.copy_(x.roll(shift, 0)),
    }
    row: Row = {"case": name, "ranks": dist.get_world_size()}
    for done, (label, call) in enumerate(calls.items(), 1):
        row[f"{label} MiB"] = worst_memory(call)
        harness.require(torch.equal(x.to_local(), shard_after(done * shift)), f"{label} {name}")
    in_step = {label: on_all_ranks(call) for label, call in calls.items()}
    times = harness.seconds(in_step, rounds, repeat_short_calls=False)
    return row | {
        **{f"{label} ms": time * 1e3 for label, time in times.items()},
        "speed-up": times["roll"] / times["roll_"],
    }


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(rounds=3)
    options = parser.parse_args()
    selected, rows = harness.start(options, CASES), []
    dist.init_process_group("gloo")
    for i, (name, shift) in enumerate(selected.items()):
        if dist.get_rank() == 0:
            harness.progress(i, len(selected), name)
        rows.append(measure(name, shift, options.rounds))
    if dist.get_rank() == 0:
        harness.report(options, rows)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
