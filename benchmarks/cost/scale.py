"""A step's time, memory and synchronisations as the number of parameters grows."""

import functools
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

    def __init__(self, n: int, m: int, tensors: int = 10) -> None:
        self.params = [nn.Parameter(torch.rand(n // tensors)) for _ in range(tensors)]
        for parameter in self.params:
            parameter.grad = torch.ones_like(parameter)

        def rows(*params: Tensor) -> Tensor:
            return sum(p[: len(p) // m * m].view(-1, m).square().mean(0) for p in params)

        start = rows(*self.params).detach()
        lower = torch.where(torch.arange(m) % 2 == 0, start, -torch.inf)
        self.constraint = Constraint(rows, *self.params, lower=lower, upper=start)

    def closure(self) -> None:
        """In place where it can be, so that it adds nothing to the peak of memory."""
        for parameter in self.params:
            parameter.grad = torch.sub(parameter.detach(), 2, out=parameter.grad)

    def optimizer(self, name: str, **options: Any) -> torch.optim.Optimizer:
        return OPTIMIZERS[name](self.params, constraints=self.constraint, **options)


def _own_cost(n: int, m: int) -> tuple[float, float, float]:
    """SQPAdam's own time, the floor's, and the extra peak memory in vectors of n."""
    small = Task(1000, m)
    small.optimizer("SQPAdam").step(small.closure)  # Loads the code that a step needs.
    task = Task(n, m)
    before = meters.peak_bytes()
    own = meters.own_seconds(task.optimizer("SQPAdam"), task.closure, 7)
    vectors = (meters.peak_bytes() - before) / (4 * n)
    matrix, adam = torch.ones(m, n), torch.optim.Adam(task.params)

    def floor() -> None:
        matrix @ matrix.T, (matrix @ matrix[0]) @ matrix, adam.step()

    return own, seconds(floor, 5), vectors


def beside_the_floor() -> None:
    rows = []
    for m in (8, 64):
        costs = {n: meters.in_new_process(_own_cost, n, m) for n in (10**6, 10**7)}
        for n, (own, floor, vectors) in costs.items():
            growth = f"{own / costs[10**6][0]:.1f}" if n > 10**6 else ""
            rows.append(
                [f"{n:,}", m, f"{own / floor:.2f}", f"{vectors:.1f}", f"{1.25 * m + 10:g}", growth]
            )
    header = ["n", "m", "own time / floor", "extra vectors", "1.25 m + 10", "time / that at 10⁶"]
    print_table(header, rows)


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


def ten_variables() -> None:
    rows = []
    for name in OPTIMIZERS:
        ratios = []
        for m in (1, 2):
            task = Task(10, m, tensors=1)

            def noisy(task: Task = task) -> None:
                task.closure()
                task.params[0].grad += 0.1 * torch.randn(10)

            own = meters.own_seconds(task.optimizer(name), noisy, 500)
            ratios.append(f"{own / seconds(torch.optim.Adam(task.params).step, 2000):.1f}")
        rows.append([name, *ratios])
    print_table(["own time / Adam.step, 10 variables", "an equality", "and an inequality"], rows)


def count_synchronisations(name: str, n: int, tensors: int) -> int:
    """The most in any of ten steps, after the first ones have planned."""
    task = Task(n, 4, tensors)
    optimizer, counts = task.optimizer(name, lr=0.01), []
    for _ in range(13):
        with meters.synchronisations() as calls:
            optimizer.step(task.closure)
        counts.append(len(calls))
    return max(counts[3:])


def synchronisations() -> None:
    sizes = [(1000, 1), (1000, 50), (10**6, 1), (10**6, 50)]
    rows = [[name, *(count_synchronisations(name, *size) for size in sizes)] for name in OPTIMIZERS]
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
