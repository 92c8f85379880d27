"""The training problems. Every method gets the same model, batches, steps and cosine schedule."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from examples.census import Split, ethicml_table, load_adult, split
from torch_sqp import Constraint, fairness, physics


class Forward(NamedTuple):
    """The rivals' view of a batch: `smooth` and `strict` are ≤ 0, or = 0, when feasible."""

    loss: Tensor
    smooth: Tensor
    strict: Tensor | None = None


def perceptron(sizes: list[int], activation: type[nn.Module]) -> nn.Module:
    layers = [(nn.Linear(a, b), activation()) for a, b in itertools.pairwise(sizes)]
    return nn.Sequential(*list(itertools.chain(*layers))[:-1])


def load_credit() -> tuple[Split, Split]:
    """Default of credit card clients (Yeh and Lien, UCI, 2009), grouped by sex and marriage."""
    table = ethicml_table("UCI_Credit_Card.csv")
    assert table is not None, "the benchmarks need the ethicml package"
    label = "default-payment-next-month"
    groups = table["SEX"].astype(str) + table["MARRIAGE_1"].astype(str)
    return split(table.drop(columns=["ID", label]), table[label], groups, 24_000)


@dataclass
class Fairness:
    """Demographic parity for a ReLU network; `hard` limits the rates of its decisions."""

    load: Callable[[], tuple[Split, Split]]
    limit: float
    hard: bool = False
    steps = 1400
    lr = 3e-3
    other_lrs = (1e-2, 3e-2, 1e-1)
    equalities = False
    rows = 8

    @functools.cached_property
    def data(self) -> tuple[Split, Split, Tensor]:
        train, test = self.load()
        return train, test, torch.eye(4)[np.unique(train.groups, return_inverse=True)[1]]

    def model(self) -> nn.Module:
        return perceptron([self.data[0].inputs.shape[1], 64, 32, 1], nn.ReLU)

    def batches(self, seed: int) -> Iterator[Tensor]:
        generator, size = torch.Generator().manual_seed(seed), len(self.data[0].labels)
        while True:
            yield from torch.randperm(size, generator=generator)[: size // 256 * 256].split(256)

    def loss(self, model: nn.Module, batch: Tensor, constraint: Any = None) -> Tensor:
        train = self.data[0]
        logits = model(train.inputs[batch])[:, 0]
        loss = cross_entropy(logits, train.labels[batch])
        return loss if constraint is None else loss + constraint.batch_term(logits, batch)

    def forward(self, model: nn.Module, batch: Tensor, margin: float) -> Forward:
        train, members = self.data[0], self.data[2][batch]
        logits, counts = model(train.inputs[batch])[:, 0], members.sum(0)

        def excess(rates: Tensor) -> Tensor:
            gaps = (rates - rates.mean()) @ members / counts.clamp(min=1)
            return torch.cat([gaps, -gaps]) - (self.limit - margin)

        loss = cross_entropy(logits, train.labels[batch])
        if self.hard:  # The same surrogate as torch_sqp's.
            return Forward(loss, excess((2 * logits).sigmoid()), excess((logits > 0).float()))
        return Forward(loss, excess(logits.sigmoid()))

    def constraint(self, model: nn.Module) -> Constraint:
        train = self.data[0]
        return fairness.demographic_parity(
            model, train.inputs, train.groups, limit=self.limit, hard=self.hard
        )

    @torch.no_grad()
    def evaluate(self, model: nn.Module) -> dict[str, float]:
        train, test, members = self.data
        logits = model(train.inputs)[:, 0]
        rates = (logits > 0 if self.hard else logits.sigmoid()).double()
        gaps = (rates - rates.mean()) @ members.double() / members.sum(0)
        return {
            "violation": max(float(gaps.abs().max()) - self.limit, 0.0),
            "loss": float(cross_entropy(logits, train.labels)),
            "accuracy": float(((model(test.inputs)[:, 0] > 0) == test.labels).double().mean()),
        }


def _derivative(values: Tensor, points: Tensor) -> Tensor:
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


@dataclass
class Equation:
    """A PDE on [-1, 1]² for a tanh network, whose values at `edge_points` are equalities."""

    edge_points: int = 48
    steps = 2000
    lr = 1e-2
    other_lrs = (3e-2, 1e-1)
    equalities = True
    sides = 4

    def solution(self, points: Tensor) -> Tensor:
        raise NotImplementedError

    def residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        """Through torch.func, as `LeastSquares` needs."""
        raise NotImplementedError

    def autograd_residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        """The same through plain autograd, which is faster for the loss gradient alone."""
        raise NotImplementedError

    @property
    def rows(self) -> int:
        return self.edge_points

    @functools.cached_property
    def edge(self) -> tuple[Tensor, Tensor]:
        along = torch.linspace(-1, 1, self.edge_points // self.sides + 1)[:-1]
        one = torch.ones_like(along)
        sides = [(-along, one), (-one, -along), (along, -one), (one, along)][: self.sides]
        points = torch.cat([torch.stack(side, 1) for side in sides])
        return points, self.solution(points)

    def model(self) -> nn.Module:
        return perceptron([2, 32, 32, 32, 1], nn.Tanh)

    def batches(self, seed: int, size: int = 128) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(seed)
        while True:
            yield 2 * torch.rand(size, 2, generator=generator) - 1

    def loss(self, model: nn.Module, batch: Tensor, constraint: Any = None) -> Tensor:
        return self.autograd_residuals(model, batch.detach().requires_grad_()).square().mean()

    def forward(self, model: nn.Module, batch: Tensor, margin: float) -> Forward:
        points, values = self.edge
        return Forward(self.loss(model, batch), model(points)[:, 0] - values)

    def constraint(self, model: nn.Module) -> Constraint:
        return physics.boundary_values(model, *self.edge)

    @torch.no_grad()
    def evaluate(self, model: nn.Module) -> dict[str, float]:
        grid = torch.cartesian_prod(*[torch.linspace(-1, 1, 101)] * 2)
        exact, (points, values) = self.solution(grid), self.edge
        return {
            "violation": float((model(points)[:, 0] - values).abs().max()),
            "error": float((model(grid)[:, 0] - exact).norm() / exact.norm()),
        }


class Poisson(Equation):
    """-Δu = 2π² sin(πx) cos(πy), with u = sin(πx) cos(πy) + xy."""

    def _wave(self, points: Tensor) -> Tensor:
        return torch.sin(math.pi * points[:, 0]) * torch.cos(math.pi * points[:, 1])

    def solution(self, points: Tensor) -> Tensor:
        return self._wave(points) + points[:, 0] * points[:, 1]

    def residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        return physics.laplacian(model, points) + 2 * math.pi**2 * self._wave(points)

    def autograd_residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        slope = _derivative(model(points), points)
        laplacian = sum(_derivative(slope[:, axis], points)[:, axis] for axis in range(2))
        return laplacian + 2 * math.pi**2 * self._wave(points.detach())


class Burgers(Equation):
    """u_t + u u_x = ν u_xx in (t, x), with a travelling front. The final time is left free."""

    sides = 3
    viscosity = 0.05

    def solution(self, points: Tensor) -> Tensor:
        return 0.5 - 0.5 * torch.tanh((points[:, 1] - 0.5 * points[:, 0]) / (4 * self.viscosity))

    def residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        slope, bend = physics.gradient(model, points), physics.partial(model, points, 1, 1)
        return slope[:, 0] + model(points)[:, 0] * slope[:, 1] - self.viscosity * bend

    def autograd_residuals(self, model: nn.Module, points: Tensor) -> Tensor:
        values = model(points)[:, 0]
        slope = _derivative(values, points)
        bend = _derivative(slope[:, 1], points)[:, 1]
        return slope[:, 0] + values * slope[:, 1] - self.viscosity * bend


Workload = Fairness | Equation
WORKLOADS: dict[str, Workload] = {
    "Adult": Fairness(load_adult, 0.02),
    "Adult, hard decisions": Fairness(load_adult, 0.02, hard=True),
    "Credit": Fairness(load_credit, 0.005),
    "Poisson": Poisson(),
    "Burgers": Burgers(),
}
