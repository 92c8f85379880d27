"""Each method: the optimizer that the schedule drives, and a function that takes one step."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import cooper
import torch
from humancompatible.train.dual_optim import ALM
from torch import Tensor, nn

from benchmarks.networks.workloads import Forward, Workload
from torch_sqp import SQPAdam

Method = tuple[torch.optim.Optimizer, Callable[[Tensor], Any]]


def sqp_adam(workload: Workload, model: nn.Module, lr: float, batch_term: bool = False) -> Method:
    constraint = workload.constraint(model)
    optimizer = SQPAdam(model.parameters(), lr, constraints=constraint)

    def step(batch: Tensor) -> None:
        def closure() -> Tensor:
            optimizer.zero_grad()
            loss = workload.loss(model, batch, constraint if batch_term else None)
            loss.backward()
            return loss

        optimizer.step(closure)

    return optimizer, step


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    """One Cooper constraint: a Lagrangian, or with a `penalty` an augmented one."""

    def __init__(self, rows: int, equalities: bool, penalty: float) -> None:
        super().__init__()
        kinds, formulations = cooper.ConstraintType, cooper.formulations
        coefficient = cooper.penalty_coefficients.DensePenaltyCoefficient(
            torch.tensor(float(penalty))
        )
        self.rows = cooper.Constraint(
            kinds.EQUALITY if equalities else kinds.INEQUALITY,
            formulations.AugmentedLagrangian if penalty else formulations.Lagrangian,
            cooper.multipliers.DenseMultiplier(
                num_constraints=rows, dtype=torch.get_default_dtype()
            ),
            coefficient if penalty else None,
        )

    def compute_cmp_state(self, forward: Forward) -> cooper.CMPState:
        state = cooper.ConstraintState(violation=forward.smooth, strict_violation=forward.strict)
        return cooper.CMPState(loss=forward.loss, observed_constraints={self.rows: state})


def with_cooper(
    workload: Workload,
    model: nn.Module,
    lr: float,
    dual_lr: float,
    penalty: float,
    margin: float = 0.0,
) -> Method:
    problem = CooperProblem(workload.rows, workload.equalities, penalty)
    primal = torch.optim.Adam(model.parameters(), lr)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_lr, maximize=True)
    both = cooper.optim.SimultaneousOptimizer(problem, primal, dual)
    return primal, lambda batch: both.roll({"forward": workload.forward(model, batch, margin)})


def _descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()


def _strict_with_smooth_gradient(forward: Forward) -> Tensor:
    if forward.strict is None:
        return forward.smooth
    return forward.strict + (forward.smooth - forward.smooth.detach())


def with_alm(
    workload: Workload,
    model: nn.Module,
    lr: float,
    dual_lr: float,
    penalty: float,
    margin: float = 0.0,
) -> Method:
    primal = torch.optim.Adam(model.parameters(), lr)
    dual = ALM(workload.rows, dual_lr, penalty=penalty, is_ineq=not workload.equalities)

    def step(batch: Tensor) -> None:
        forward = workload.forward(model, batch, margin)
        _descend(primal, dual.forward_update(forward.loss, _strict_with_smooth_gradient(forward)))

    return primal, step


def penalized(workload: Workload, forward: Forward, penalty: float) -> Tensor:
    excess = _strict_with_smooth_gradient(forward)
    return (
        forward.loss
        + penalty / 2 * (excess if workload.equalities else excess.relu()).square().sum()
    )


def with_penalty(
    workload: Workload, model: nn.Module, lr: float, penalty: float, margin: float = 0.0
) -> Method:
    primal = torch.optim.Adam(model.parameters(), lr)
    return primal, lambda batch: _descend(
        primal, penalized(workload, workload.forward(model, batch, margin), penalty)
    )


class Entry(NamedTuple):
    """How to set a method up, and what it needs beside `lr`."""

    build: Callable[..., Method]
    has_penalty: bool = False
    has_duals: bool = False
    needs_groups: bool = False


METHODS = {
    "SQPAdam": Entry(sqp_adam),
    "SQPAdam + batch_term": Entry(functools.partial(sqp_adam, batch_term=True), needs_groups=True),
    "Cooper": Entry(with_cooper, has_penalty=True, has_duals=True),
    "humancompatible-train": Entry(with_alm, has_penalty=True, has_duals=True),
    "Adam + penalty": Entry(with_penalty, has_penalty=True),
}


def methods_for(workload: Workload) -> list[str]:
    return [name for name, e in METHODS.items() if not (workload.equalities and e.needs_groups)]


def grid(workload: Workload, method: str) -> list[dict[str, float]]:
    """The settings that a method is tuned over. A margin tightens the limits that it trains for."""
    axes: dict[str, list[float]] = {"lr": [workload.lr]}
    if not METHODS[method].has_penalty:
        return [{"lr": workload.lr}]
    if not METHODS[method].has_duals:
        axes["penalty"] = [0.01, 0.1, 1, 10, 100] if workload.equalities else [3, 10, 30, 100]
    elif workload.equalities:
        axes |= {"dual_lr": [0.001, 0.01, 0.1, 1], "penalty": [0.01, 0.1, 1, 10, 100]}
    else:
        axes |= {"dual_lr": [0.003, 0.01, 0.03, 0.1, 0.3], "penalty": [0, 1]}
    if not workload.equalities:
        axes["margin"] = [0, 0.003]
    points = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    # For equalities, dual rates from a hundredth to a tenth of the penalty: larger ones diverge.
    if workload.equalities and "dual_lr" in axes:
        return [p for p in points if 9 < p["penalty"] / p["dual_lr"] < 101]
    return points
