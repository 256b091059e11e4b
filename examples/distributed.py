"""Cluster rows that are spread over processes.

torchrun --standalone --nproc-per-node=2 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

from smlsom_torch import SMLSOMTorch

on_gpu = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
if on_gpu:
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if on_gpu else "gloo")

# Each rank makes four clusters that no other rank has a row of.
torch.manual_seed(dist.get_rank())
shard = torch.randn(4, 128).repeat(500, 1) + torch.randn(2000, 128)

model = SMLSOMTorch(distributed=True, device="cuda" if on_gpu else "cpu", random_state=0).fit(shard)
mine = model.labels_.unique().tolist()
print(f"Rank {dist.get_rank()} holds {mine} of {model.n_clusters_} clusters")
dist.destroy_process_group()
