import importlib.util

import pytest
import torch

torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if "qpth" in item.name and importlib.util.find_spec("qpth") is None:
        pytest.skip("qpth is not installed")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
