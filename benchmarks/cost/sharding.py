"""Memory a rank under fully_shard and under DistributedDataParallel, on gloo ranks on loopback."""

import os
import tempfile
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from benchmarks.common import print_table
from benchmarks.cost import meters
from torch_sqp import Constraint, SQPAdam

LAYERS, WIDTH, ROWS, STEPS = 16, 1024, 8, 3


def _train(wrapper: str, rows: int, width: int) -> float:
    """The seconds of the last step. Each step forms a new Jacobian."""
    torch.manual_seed(0)
    layers = [nn.Sequential(nn.Linear(width, width), nn.Tanh()) for _ in range(LAYERS)]
    model: nn.Module = nn.Sequential(*layers)
    if wrapper == "DDP":
        model = nn.parallel.DistributedDataParallel(model)
    else:
        mesh = init_device_mesh("cpu", (dist.get_world_size(),))
        for module in (*layers, model):
            fully_shard(module, mesh=mesh)
    inputs = torch.randn(32, width)
    pins = Constraint(lambda m, x: m(x)[:, 0], model, inputs[:rows], equals=0, refresh=1)
    optimizer = (
        SQPAdam(model.parameters(), 1e-4, constraints=pins)
        if rows
        else torch.optim.Adam(model.parameters(), 1e-4)
    )
    for _ in range(STEPS):
        start = time.perf_counter()
        optimizer.zero_grad()
        model(inputs).square().mean().backward()
        optimizer.step()
    return time.perf_counter() - start


def _rank(rank: int, ranks: int, folder: Path, wrapper: str, rows: int) -> None:
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", init_method=store, rank=rank, world_size=ranks)
    _train(wrapper, rows, 8)  # Loads the code that a step needs.
    before = meters.peak_bytes()
    seconds = _train(wrapper, rows, WIDTH)
    torch.save((meters.peak_bytes() - before, seconds), folder / f"{rank}.pt")
    dist.destroy_process_group()


def _measured(ranks: int, wrapper: str, rows: int) -> tuple[float, float]:
    """The largest rise of a rank's peak, in copies of the whole model; and a step's seconds."""
    environment = {"MALLOC_MMAP_THRESHOLD_": "65536", "GLOO_SOCKET_IFNAME": "lo"}
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, environment):
        arguments = (ranks, Path(name), wrapper, rows)
        torch.multiprocessing.start_processes(_rank, arguments, ranks, start_method="forkserver")
        peak, seconds = max(torch.load(path) for path in Path(name).glob("*.pt"))
    return peak / (4 * LAYERS * WIDTH * (WIDTH + 1)), seconds


def beside_replicas() -> None:
    table = []
    for wrapper, ranks in (("DDP", 2), ("fully_shard", 2), ("fully_shard", 4)):
        (adam, plain), (ours, seconds) = (_measured(ranks, wrapper, rows) for rows in (0, ROWS))
        table.append([wrapper, ranks, f"{adam:.1f}", f"{ours:.1f}", f"{seconds / plain:.1f}"])
    print_table(["", "ranks", "Adam's memory", "SQPAdam's memory", "time / Adam's"], table)
