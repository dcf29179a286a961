from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import ON_LOOPBACK, ROOT, run_python
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_roll_inplace._sharded.exchange_plan import plan_shard


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
@pytest.mark.parametrize(
    ("worker", "world_size"), [*(("distributed", n) for n in (2, 3, 4)), ("swin", 2)]
)
def test_real_processes(worker, world_size, tmp_path):
    def run_rank(rank):
        return run_python(
            *(ROOT / f"tests/sharded/{worker}_worker.py", rank, world_size, tmp_path / "store"),
            env={
                **ON_LOOPBACK,
                "OMP_NUM_THREADS": "1",
                "PYTHONPATH": str(ROOT / "tests"),
            },
            timeout=300,
            check=False,
        )

    with ThreadPoolExecutor(world_size) as pool:
        results = list(pool.map(run_rank, range(world_size)))
    report = "\n".join(result.stdout for result in results)
    assert all(r.returncode == 0 and "passed" in r.stdout for r in results), report


@settings(max_examples=500)
@given(sizes=st.lists(st.integers(0, 12), min_size=1, max_size=9), shift=st.integers(0, 200))
def test_exchange_plan_on_any_shards(sizes, shift):
    """Simulates ranks that block in each exchange, so that a deadlock fails the test."""
    full = np.arange(sum(sizes))
    shards = np.split(full.copy(), np.cumsum(sizes)[:-1])
    plans = [plan_shard(tuple(sizes), shift, rank) for rank in range(len(sizes))]
    queues = [list(plan.exchanges) for plan in plans]
    sent = 0
    while any(queues):
        ready = {rank: queue[0] for rank, queue in enumerate(queues) if queue}
        for _ in sizes:  # keep the rings whose members are all at the same exchange
            ready = {
                rank: step
                for rank, step in ready.items()
                if step.send_to in ready and ready[step.send_to].receive_from == rank
            }
        assert ready
        outgoing = {r: shards[r][s.start : s.start + s.rows].copy() for r, s in ready.items()}
        for rank, step in ready.items():
            assert len(outgoing[step.receive_from]) == step.rows
            shards[rank][step.start : step.start + step.rows] = outgoing[step.receive_from]
            queues[rank].pop(0)
            sent += step.rows
    for shard, plan in zip(shards, plans, strict=True):
        for rotation in plan.rotations:
            rows = shard[rotation.start : rotation.start + rotation.rows]
            rows[:] = np.roll(rows, rotation.shift)
        shard[:] = np.roll(shard, plan.final_shift)
    np.testing.assert_array_equal(np.concatenate(shards), np.roll(full, shift))
    owners = np.repeat(np.arange(len(sizes)), sizes)
    assert sent == np.count_nonzero(owners != np.roll(owners, shift))
