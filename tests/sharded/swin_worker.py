"""One rank of a converted model under FSDP1. Usage: swin_worker.py RANK WORLD_SIZE STORE_FILE"""

import copy
import functools
import itertools
import os
import sys
import warnings

import torch
import torch.distributed as dist
from own_blocks import FixedBlock
from torch import nn
from torch.distributed.fsdp import FullyShardedDataParallel, wrap

from torch_roll_inplace import swin

LAYERS = functools.partial(wrap.size_based_auto_wrap_policy, min_num_params=200)
BLOCKS = wrap.ModuleWrapPolicy([FixedBlock])


def shard(model, policy, keeps_parameters):
    options = {"use_orig_params": keeps_parameters, "device_id": torch.device("cpu")}
    return FullyShardedDataParallel(model, auto_wrap_policy=policy, **options)


def losses(model):
    optimizer, results = torch.optim.SGD(model.parameters(), 0.1), []
    for step in range(3):
        x = torch.randn(2, 192, 8, generator=torch.Generator().manual_seed(step + dist.get_rank()))
        results.append(model(x).square().mean())
        results[-1].backward()
        optimizer.step()
        optimizer.zero_grad()
    return results


def check(policy, keeps_parameters, converts_first):
    torch.manual_seed(0)
    stock = nn.Sequential(FixedBlock(), FixedBlock(shift_size=0))
    model = copy.deepcopy(stock)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if converts_first:
            model = shard(swin.convert_(model, chunk_size=100), policy, keeps_parameters)
        else:
            model = swin.convert_(shard(model, policy, keeps_parameters), chunk_size=100)
        torch.testing.assert_close(losses(model), losses(shard(stock, policy, keeps_parameters)))
    said = [str(warning.message) for warning in caught if "convert" in str(warning.message)]
    assert bool(said) == (policy is LAYERS), said
    assert all("Let FSDP wrap whole blocks" in text for text in said), said


if __name__ == "__main__":
    rank, world_size = map(int, sys.argv[1:3])
    dist.init_process_group("gloo", f"file://{sys.argv[3]}", world_size=world_size, rank=rank)
    for options in itertools.product((LAYERS, BLOCKS), (False, True), (False, True)):
        check(*options)
    dist.barrier()
    dist.destroy_process_group()
    print("passed", flush=True)
    os._exit(0)  # In torch 2.16, gloo's threads can abort a normal exit after a collective.
