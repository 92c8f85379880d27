"""Running a module on gloo ranks on loopback, under torchrun."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import torch


def launch(module, folder, ranks=2):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = f"--nproc-per-node {ranks} --master-addr 127.0.0.1 --master-port {port}"
    subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *options.split(), "-m", module, folder],
        cwd=Path(__file__).parents[2],
        env=os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
        check=True,
        timeout=300,
    )


def both(folder, key):
    """What each of two ranks has saved under `key`."""
    return [torch.load(folder / f"found{rank}.pt", weights_only=True)[key] for rank in (0, 1)]


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)
