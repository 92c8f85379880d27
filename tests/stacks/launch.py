"""Running a module on gloo ranks on loopback, under torchrun."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist


def launch(module, folder, ranks=2):
    # With port 0 the launcher picks a free port and holds it, so no other process can take it.
    meeting = "--rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    options = f"--nproc-per-node {ranks} {meeting}"
    done = subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *options.split(), "-m", module, folder],
        cwd=Path(__file__).parents[2],
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        stderr=subprocess.PIPE,
        text=True,
        check=False,
        timeout=300,
    )
    if done.returncode:
        pytest.fail(f"{module} failed:\n{done.stderr}", pytrace=False)


def finish(folder, found):
    """Save what this rank has found, and end its process without the interpreter's shutdown.

    A device mesh or a DDP model keeps gloo's threads alive after `destroy_process_group`. One that
    frees its last tensor during the shutdown aborts the process, which happens on a busy machine.
    """
    torch.save(found, folder / f"found{dist.get_rank()}.pt")
    dist.barrier()
    dist.destroy_process_group()
    os._exit(0)


def both(folder, key):
    """What each of two ranks has saved under `key`."""
    return [torch.load(folder / f"found{rank}.pt", weights_only=True)[key] for rank in (0, 1)]


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
