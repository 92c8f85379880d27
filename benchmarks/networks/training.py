"""Timed training runs, and the choice of each rival's settings."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator

import torch
from torch import nn

from benchmarks.common import Store
from benchmarks.networks.methods import METHODS, grid
from benchmarks.networks.workloads import WORKLOADS, Workload
from torch_sqp import NonFiniteError

Settings = dict[str, float]
Result = dict[str, float]
_FINALISTS = 3
_TURN = 50


def _turns(
    workload: Workload, model: nn.Module, method: str, settings: Settings, seed: int, steps: int
) -> Iterator[None]:
    optimizer, step = METHODS[method].build(workload, model, **settings)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for count, batch in enumerate(itertools.islice(workload.batches(seed), steps), 1):
        try:
            step(batch)
        except NonFiniteError:  # It has diverged, and is judged where it stopped.
            return
        schedule.step()
        if count % _TURN == 0:
            yield


def train(workload: Workload, entrants: dict[str, Settings], seed: int, steps: int) -> list[Result]:
    """The methods take short turns, so that a slow spell of the machine falls on all of them.

    A time includes building the optimizer and its constraints, but not loading the data.
    """
    models, runs, seconds = [], [], [0.0] * len(entrants)
    for method, settings in entrants.items():
        torch.manual_seed(seed)
        models.append(workload.model())
        runs.append(_turns(workload, models[-1], method, settings, seed, steps))
    for _ in range(steps // _TURN + 1):
        for index, turns in enumerate(runs):
            start = time.perf_counter()
            next(turns, None)
            seconds[index] += time.perf_counter() - start
    return [
        {
            key: value if value == value else math.inf
            for key, value in workload.evaluate(model).items()
        }
        | {"seconds": spent}
        for model, spent in zip(models, seconds, strict=True)
    ]


def side_by_side(name: str, entrants: dict[str, Settings], seed: int) -> list[Result]:
    workload = WORKLOADS[name]
    train(workload, entrants, seed, 3)  # The first steps in a process import lazily.
    return train(workload, entrants, seed, workload.steps)


def run(name: str, method: str, settings: Settings, seed: int) -> Result:
    return side_by_side(name, {method: settings}, seed)[0]


def median(runs: list[Result], key: str) -> float:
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
