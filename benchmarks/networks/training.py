"""One timed training run, and the choice of each rival's settings."""

import itertools
import math
import statistics
import time

import torch

from benchmarks.common import Store
from benchmarks.networks.methods import METHODS, grid
from benchmarks.networks.workloads import WORKLOADS, Workload

Settings = dict[str, float]
_FINALISTS = 3


def train(
    workload: Workload, method: str, settings: Settings, seed: int, steps: int
) -> dict[str, float]:
    """The time includes building the optimizer and its constraints, but not loading the data."""
    torch.manual_seed(seed)
    model = workload.model()
    start = time.perf_counter()
    optimizer, step = METHODS[method](workload, model, **settings)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for batch in itertools.islice(workload.batches(seed), steps):
        step(batch)
        schedule.step()
    elapsed = time.perf_counter() - start
    results = workload.evaluate(model).items()
    return {key: value if value == value else math.inf for key, value in results} | {
        "seconds": elapsed
    }


def run(name: str, method: str, settings: Settings, seed: int) -> dict[str, float]:
    workload = WORKLOADS[name]
    train(workload, method, settings, seed, 3)  # The first steps in a process import lazily.
    return train(workload, method, settings, seed, workload.steps)


def median(runs: list[dict[str, float]], key: str) -> float:
    return statistics.median(run[key] for run in runs)


def tuned(name: str, method: str, workers: int) -> Settings:
    """The best settings: the least L2 error for a PDE, else the best feasible model.

    The grid is searched at the workload's lr, and then its best points are tried at its others.
    """
    workload = WORKLOADS[name]
    seeds = range(1 if workload.equalities else 3)

    def badness(point: Settings) -> tuple[float, float]:
        runs = store.run(run, [(name, method, point, seed) for seed in seeds])
        if workload.equalities:
            return 0.0, median(runs, "error")
        if getattr(workload, "hard", False):
            return max(median(runs, "violation"), 1e-3), -median(runs, "accuracy")
        return max(median(runs, "violation"), 1e-4), median(runs, "loss")

    def ranked(points: list[Settings]) -> list[Settings]:
        store.run(run, [(name, method, point, seed) for point in points for seed in seeds], workers)
        return sorted(points, key=badness)

    store = Store("network_grid")
    best = ranked(grid(workload, method))[:_FINALISTS]
    return ranked(best + [point | {"lr": lr} for point in best for lr in workload.other_lrs])[0]
