"""Timed training runs."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator

import torch
from torch import nn

from benchmarks.networks.methods import LAGRANGIAN, METHODS
from benchmarks.networks.workload import Workload
from benchmarks.networks.workloads import WORKLOADS
from torch_sqp import NonFiniteError, SQPAdam

Settings = dict[str, float]
Result = dict[str, float]
_TURN, _WARM_UP = 50, 3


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
    if METHODS[method].restores and steps > _WARM_UP:
        if not isinstance(optimizer, SQPAdam):
            optimizer = SQPAdam(model.parameters(), constraints=workload.constraint(model))
        optimizer.restore()


def train(workload: Workload, entrants: dict[str, Settings], seed: int, steps: int) -> list[Result]:
    """The methods take short turns, so that a slow spell of the machine falls on all of them.

    A time includes building the optimizer and its constraints, but not loading the data. It
    includes SQPAdam's `restore()`, but not the Lagrangian's.
    """
    models, runs, seconds = [], [], [0.0] * len(entrants)
    for method, settings in entrants.items():
        torch.manual_seed(seed)
        models.append(workload.model())
        runs.append(_turns(workload, models[-1], method, settings, seed, steps))
    for turn in range(steps // _TURN + 1):
        for index, (method, turns) in enumerate(zip(entrants, runs, strict=True)):
            start = time.perf_counter()
            next(turns, None)
            is_free = method == LAGRANGIAN and turn * _TURN == steps
            seconds[index] += 0 if is_free else time.perf_counter() - start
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
    train(workload, entrants, seed, _WARM_UP)  # A process's first steps import lazily.
    return train(workload, entrants, seed, workload.steps)


def run(name: str, method: str, settings: Settings, seed: int) -> Result:
    """One method, for its quality alone."""
    return train(WORKLOADS[name], {method: settings}, seed, WORKLOADS[name].steps)[0]


def median(runs: list[Result], key: str) -> float:
    return statistics.median(run[key] for run in runs)
