"""Problems and optima from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from tests.support import closure_of, vector
from torch_sqp import Constraint, StochasticSQP

INF = math.inf


class Problem(NamedTuple):
    objective: Callable
    rows: Callable
    limits: dict[str, Any]
    start: tuple[float, ...]
    optimum: float
    lower: Any = -INF
    upper: Any = INF


PROBLEMS = {
    "HS7": Problem(
        lambda a, b: (1 + a**2).log() - b,
        lambda a, b: [(1 + a**2) ** 2 + b**2],
        {"equals": 4},
        (2, 2),
        -math.sqrt(3),
    ),
    "HS14": Problem(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a - 2 * b, a**2 / 4 + b**2],
        {"lower": [-1, -INF], "upper": [-1, 1]},
        (2, 2),
        9 - 2.875 * math.sqrt(7),
    ),
    "HS22": Problem(
        lambda a, b: (a - 2) ** 2 + (b - 1) ** 2,
        lambda a, b: [a + b, a**2 - b],
        {"upper": [2, 0]},
        (2, 2),
        1,
    ),
    "HS35": Problem(
        lambda a, b, c: 9 - 8 * a - 6 * b - 4 * c + 2 * (a * (a + b + c) + b**2) + c**2,
        lambda a, b, c: [a + b + 2 * c],
        {"upper": 3},
        (0.5, 0.5, 0.5),
        1 / 9,
        lower=0,
    ),
    "HS41": Problem(
        lambda a, b, c, d: 2 - a * b * c,
        lambda a, b, c, d: [a + 2 * b + 2 * c - d],
        {"equals": 0},
        (1, 1, 1, 2),  # The published start, moved inside the bounds.
        52 / 27,
        lower=0,
        upper=[1, 1, 1, 2],
    ),
    "HS71": Problem(
        lambda a, b, c, d: a * d * (a + b + c) + c,
        lambda a, b, c, d: [a * b * c * d, a**2 + b**2 + c**2 + d**2],
        {"lower": [25, 40], "upper": [INF, 40]},
        (1, 5, 5, 1),
        17.0140173,
        lower=1,
        upper=5,
    ),
}


def build(name, noise=0.0, dtype=torch.float64, **options):
    """The variables, their optimizer, and a closure whose gradient has this deviation."""
    problem = PROBLEMS[name]
    x = vector(*problem.start, dtype=dtype)
    optimizer = StochasticSQP(
        [x],
        constraints=Constraint(lambda x: torch.stack(problem.rows(*x)), x, **problem.limits),
        lower=problem.lower,
        upper=problem.upper,
        **options,
    )

    def loss():
        return problem.objective(*x) + noise * torch.randn_like(x) @ (x - x.detach())

    return x, optimizer, closure_of(optimizer, loss)
