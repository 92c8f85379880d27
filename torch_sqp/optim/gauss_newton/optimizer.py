"""SQPGaussNewton: SQP with H = RᵀR + λI for residuals r with Jacobian R.

Minimising ½‖r + Rd‖² + ½λ‖d‖² is a projection in which each residual is a row with damping λ. So
residuals and constraints share one Gram matrix and one QP. While both can still fall together, the
constraints are as soft as the residuals, which is fastest. Once the residuals hold a violation up,
the method of multipliers removes it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_sqp.common.tensors import largest
from torch_sqp.errors import warn
from torch_sqp.evaluation.objective import Objective
from torch_sqp.evaluation.problem import Problem
from torch_sqp.evaluation.residuals import ResidualEvaluators
from torch_sqp.monitor.stall import StallWatch
from torch_sqp.optim import checks
from torch_sqp.optim.base import ConstrainedOptimizer
from torch_sqp.optim.gauss_newton.matrix import LEAST_DAMPING
from torch_sqp.optim.gauss_newton.model import Model, Trial
from torch_sqp.optim.gauss_newton.sample import Sample
from torch_sqp.optim.gauss_newton.state import State
from torch_sqp.optim.outcome import Outcome, readings_of
from torch_sqp.problem.constraint import Constraint
from torch_sqp.problem.least_squares import LeastSquares
from torch_sqp.qp.projection import Effort

_MAX_TRIALS = 8
_MOST_DAMPING = 1e8
# A violation has grown when it is this many times what it was at the start.
_GROWTH = 3.0
# Many runs are over in a hundred steps, so a stall must show sooner than with first-order steps.
_STALL_WINDOW = 40


@dataclass(frozen=True)
class _Settings:
    momentum: float


class SQPGaussNewton(ConstrainedOptimizer):
    """Gauss-Newton steps with hard constraints, for physics-informed and least-squares problems.

    Call `opt.step(LeastSquares(fn, model, points))`. Use float64: the accuracy that this method can
    reach lies far below float32's round-off.

    Args:
        params: Parameters or groups. A group may set `lower` and `upper`.
        lr: The share of each step that is taken, in (0, 1] and the same for all groups. On points
            that change from step to step, a falling share of that is taken.
        momentum: The damping pulls a step towards this multiple of the last one, not towards zero.
        max_rows: The most residuals and constraint rows in a step. From pointwise functions that
            have more, each step draws. By default 1,024, or more residuals if parameters are few.
        constraints, lower, upper, qp_solver, writer, log_every, skip_nonfinite: As for `SQPAdam`.
    """

    _kind = "SQPGaussNewton"
    _carried = (*ConstrainedOptimizer._carried, "_max_rows")
    _max_rows: int | None = None
    _settings: _Settings
    _state: State

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        constraints: Constraint | Iterable[Constraint] = (),
        momentum: float = 0.5,
        lower: Any = None,
        upper: Any = None,
        qp_solver: str = "auto",
        writer: Any = None,
        log_every: int = 10,
        skip_nonfinite: bool = False,
        max_rows: int | None = None,
    ) -> None:
        self._settings = _Settings(checks.number("momentum", momentum, "[0, 1)"))
        self._max_rows = None if max_rows is None else checks.count("max_rows", max_rows)
        self._state = State()
        defaults = dict(lr=lr, lower=lower, upper=upper)
        super().__init__(
            params, defaults, constraints, qp_solver, writer, log_every, skip_nonfinite, None
        )
        if self._problem().ranks.size > 1:
            raise ValueError(
                "SQPGaussNewton runs in one process, since its QP couples every residual with "
                "every other. Use SQPAdam with torch.distributed."
            )

    def _reset_attachments(self) -> None:
        super()._reset_attachments()
        self._residuals, self._stalls = ResidualEvaluators(), StallWatch(_STALL_WINDOW)

    def _check_group(self, group: dict[str, Any]) -> None:
        group["lr"] = checks.number("lr", group["lr"], "(0, 1]")

    def _advance(self, problem: Problem, point: Tensor, objective: Objective) -> Outcome:
        if not isinstance(objective.closure, LeastSquares):
            raise TypeError(
                "SQPGaussNewton needs the residuals themselves: call "
                "opt.step(LeastSquares(fn, model, points))"
            )
        lr = self._shared_lr("[0, 1]")
        blocks = self._residuals.of(objective.closure, problem)
        state = self._state
        sample = Sample(problem, blocks, state, self._max_rows, self._steps)
        problem = sample.problem
        for block in sample.blocks:
            block.own.update_spectral_norms()
        model = Model(sample, point, state, self._solver)
        objective.loss, objective.number = model.loss.to(point.dtype), float(model.loss)

        state, share = state.met(model.size)
        lr *= share
        # Momentum lasts as far as it would with whole steps, so short ones average more samples.
        carried = self._settings.momentum**share / share
        target = None if state.velocity is None else carried * state.velocity
        trial, damping = self._search(model, point, state.damping, target, lr)
        distances = model.distances(trial.values)
        violation = float(sample.lasting(distances).norm())
        is_settled = trial.settled and violation > 0
        if not is_settled and not trial.neglectful:
            state = state.relaxed()
        elif model.is_worth_tightening(trial):
            multipliers = sample.lasting(trial.multipliers)
            state = state.settled(multipliers, violation) if is_settled else state.stiffened()
        else:
            state = state.firmed()
        step = trial.point - point
        alarms = _watch(problem, model, trial, state.alarms)
        kept = sample.kept(distances, self._steps)
        state = replace(state, kept=kept, retained=sample.retained(model.residuals, self._steps))
        state = replace(state, damping=damping, velocity=step, reached=trial.size, alarms=alarms)
        details = {"damping": damping * model.scale, "direction_norm": step.norm(), "alpha": lr}
        readings, multipliers = readings_of(problem, model.constraints), trial.multipliers
        return Outcome(
            trial.point, state, readings, sample.spread(multipliers), trial.effort, details
        )

    def _search(
        self, model: Model, point: Tensor, first: float, target: Tensor | None, lr: float
    ) -> tuple[Trial, float]:
        """Levenberg and Marquardt's rule: a trial that lowers the merit, and the next damping."""
        damping, effort = first, Effort()
        for _ in range(_MAX_TRIALS):
            trial = model.attempt(damping, target, lr)
            damping, effort = trial.damping, effort.then(trial.effort)
            if trial.agreement > 0:
                damping *= 1 / 3 if trial.agreement > 0.75 else 1 if trial.agreement > 0.25 else 2
                break
            damping, target = min(4 * damping, _MOST_DAMPING), None
        else:
            trial = trial._replace(point=point, values=model.constraints, size=model.size)
            damping = min(damping, max(first, 1.0))
        return trial._replace(effort=effort), max(damping, LEAST_DAMPING)


def _watch(
    problem: Problem, model: Model, trial: Trial, alarms: dict[str, float]
) -> dict[str, float]:
    """Warn of each constraint that this step takes beyond its alarm; return the next alarms."""
    vectors = map(problem.limits.excess, (model.constraints, trial.values))
    before, after, lengths = (
        {name: float(largest(part)) for name, part in problem.split(vector).items()}
        for vector in (*vectors, model.row_lengths)
    )
    result = {}
    for name, violation in after.items():
        # A start may be feasible. What a move of unit length would change is a scale all the same.
        alarm = alarms.get(name, _GROWTH * max(before[name], lengths[name]))
        if violation > max(alarm, before[name]):
            warn(
                f"the violation of constraint {name!r} has grown to {violation:.3g}, far beyond "
                "where it began. It may contradict another constraint or the residuals, or the "
                "network's inputs and outputs may be far from order 1: see docs/physics.md."
            )
            alarm = _GROWTH * violation
        result[name] = alarm
    return result
