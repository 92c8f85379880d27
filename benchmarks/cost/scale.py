"""A step's time, memory and synchronisations as the number of parameters grows."""

import functools
import statistics
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.common import print_table, seconds
from benchmarks.cost import meters
from torch_sqp import Constraint, SQPAdam, StochasticSQP

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "SQPAdam": functools.partial(SQPAdam, lr=1e-2),
    "StochasticSQP": StochasticSQP,
    "Algorithm 1": functools.partial(StochasticSQP, adaptive=False),
}


class Task:
    """A quadratic loss over `tensors` parameters, and m nonlinear rows that touch all of them.

    Half of the rows are equalities. The others are inequalities, which the loss pushes against.
    """

    def __init__(self, n: int, m: int, tensors: int = 10, refresh: int | None = None) -> None:
        self.params = [nn.Parameter(torch.rand(n // tensors)) for _ in range(tensors)]
        for parameter in self.params:
            parameter.grad = torch.ones_like(parameter)

        def rows(*params: Tensor) -> Tensor:
            return sum(p[: len(p) // m * m].view(-1, m).square().mean(0) for p in params)

        start = rows(*self.params).detach()
        lower = torch.where(torch.arange(m) % 2 == 0, start, -torch.inf)
        self.constraint = Constraint(rows, *self.params, lower=lower, upper=start, refresh=refresh)

    def closure(self) -> None:
        """In place where it can be, so that it adds nothing to the peak of memory."""
        for parameter in self.params:
            parameter.grad = torch.sub(parameter.detach(), 2, out=parameter.grad)

    def optimizer(self, name: str, **options: Any) -> torch.optim.Optimizer:
        return OPTIMIZERS[name](self.params, constraints=self.constraint, **options)


def _times(n: int, m: int) -> tuple[float, float]:
    """SQPAdam's own time, and its ratio to the floor's. The two take turns."""
    task, other = Task(n, m), Task(n, m)
    optimizer, adam = task.optimizer("SQPAdam"), torch.optim.Adam(other.params)
    matrix = torch.ones(m, n)

    def floor() -> None:
        matrix @ matrix.T, (matrix @ matrix[0]) @ matrix, adam.step()

    turns = [(meters.own_seconds(optimizer, task.closure, 3), seconds(floor, 3)) for _ in range(5)]
    ratios = [own / least for own, least in turns]
    return statistics.median(own for own, _ in turns), statistics.median(ratios)


def _extra_vectors(n: int, m: int) -> float:
    """The rise of the peak over three steps, each with a new Jacobian, in vectors of n."""
    for size in (1000, n):  # The small run loads the code that a step needs.
        task = Task(size, m, refresh=1)
        optimizer, before = task.optimizer("SQPAdam"), meters.peak_bytes()
        for _ in range(3):
            optimizer.step(task.closure)
    return (meters.peak_bytes() - before) / (4 * n)


def beside_the_floor() -> None:
    rows = []
    for m in (8, 64):
        times = {n: _times(n, m) for n in (10**6, 10**7)}
        for n, (own, ratio) in times.items():
            vectors = f"{meters.in_new_process(_extra_vectors, n, m):.1f} of {1.25 * m + 10:g}"
            growth = f"{own / times[10**6][0]:.1f}" if n > 10**6 else ""
            rows.append([f"{n:,}", m, f"{ratio:.2f}", vectors, growth])
    print_table(["n", "m", "own time / floor", "extra vectors", "time / that at 10⁶"], rows)


def _bounded_peak(name: str) -> int:
    task = Task(10**6, 8)
    optimizer = task.optimizer(name, lower=0.0, upper=1.0)
    for _ in range(3):
        optimizer.step(task.closure)
    return meters.peak_bytes()


def a_million_bounds() -> None:
    rows = [
        [name, f"{meters.in_new_process(_bounded_peak, name) / 1e9:.2f}"] for name in OPTIMIZERS
    ]
    print_table(["10⁶ bounded parameters, 8 rows", "peak of the whole process, GB"], rows)


def _beside_adam(name: str, m: int) -> float:
    """The two take turns, so that a slow spell of the machine falls on both."""
    task, other = Task(10, m, tensors=1), Task(10, m, tensors=1)
    optimizer, adam = task.optimizer(name), torch.optim.Adam(other.params)

    def noisy() -> None:
        task.closure()
        task.params[0].grad += 0.1 * torch.randn(10)

    turns = (meters.own_seconds(optimizer, noisy, 50) / seconds(adam.step, 300) for _ in range(11))
    return statistics.median(turns)


def ten_variables() -> None:
    rows = [[name, *(f"{_beside_adam(name, m):.1f}" for m in (1, 2))] for name in OPTIMIZERS]
    print_table(["own time / Adam.step, 10 variables", "an equality", "and an inequality"], rows)


def count_synchronisations(name: str, n: int, tensors: int) -> list[int]:
    """In each of ten steps, after the first ones have planned."""
    task = Task(n, 4, tensors)
    optimizer, counts = task.optimizer(name, lr=0.01), []
    for _ in range(13):
        with meters.synchronisations() as calls:
            optimizer.step(task.closure)
        counts.append(len(calls))
    return counts[3:]


def synchronisations() -> None:
    sizes = [(1000, 1), (1000, 50), (10**6, 1), (10**6, 50)]
    rows = []
    for name in OPTIMIZERS:
        counts = [count_synchronisations(name, *size) for size in sizes]
        rows.append([name, *(f"{statistics.median_low(each)} / {max(each)}" for each in counts)])
    print_table(["synchronisations a step", *(f"n = {n:,} in {k}" for n, k in sizes)], rows)


def _growth(name: str) -> int:
    task = Task(1000, 2, tensors=1)
    optimizer = task.optimizer(name, lr=0.01)
    for step in range(20_000):
        if step == 1000:
            before = meters.peak_bytes()
        optimizer.step(task.closure)
    return meters.peak_bytes() - before


def long_runs() -> None:
    rows = [[name, f"{meters.in_new_process(_growth, name) / 1e6:.1f}"] for name in OPTIMIZERS]
    print_table(["", "growth of the peak from step 1,000 to 20,000, MB"], rows)
