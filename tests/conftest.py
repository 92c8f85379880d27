import importlib.util
import os

import pytest
import torch

from torch_sqp.qp import newton

torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")  # For the processes that tests start.


def pytest_runtest_setup(item):
    if "qpth" in item.name and importlib.util.find_spec("qpth") is None:
        pytest.skip("qpth is not installed")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def qp_sizes(monkeypatch):
    """The rows of each QP that is factorised."""
    found, solve = [], newton.solve
    monkeypatch.setattr(
        newton, "solve", lambda qp, *rest: found.append(len(qp.rows.lower)) or solve(qp, *rest)
    )
    return found
