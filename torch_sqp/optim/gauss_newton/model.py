"""Residuals and constraints linearised at one point, and the trial steps that follow from them."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sqp.common.tensors import largest, widened
from torch_sqp.optim.gauss_newton.matrix import LEAST_DAMPING, Matrix
from torch_sqp.optim.gauss_newton.retention import Block
from torch_sqp.optim.gauss_newton.sample import TALL, Sample
from torch_sqp.optim.gauss_newton.state import State
from torch_sqp.optim.gauss_newton.system import Reduction, System
from torch_sqp.optim.gauss_newton.units import Rows, extent, own_sizes, refined, stretch
from torch_sqp.qp.projection import Box, Effort, Geometry

# Solves over one factor.
_SOLVES = 4
# No further solve is made once the merit has fallen by this share of what was promised.
_ENOUGH = 0.95
# A step has settled when the damping's term in the QP is below this share of the constraints'.
# Multipliers that are renewed any earlier wind up while the damping holds the step back.
_SETTLED = 0.1
# The residuals cancel the violation's gradient if the step is shorter than this share of it.
_CANCELLED = 0.1
# A step neglects the constraints if its linear model leaves this share of their violation.
_NEGLECT = 0.9
# Allows for rows that are a few degrees from parallel.
_SLACK = 100
# The longest step, as a share of the parameters' own length. A longer one can lower the merit and
# still saturate a layer, or carry a coefficient through zero into a valley that has no end.
_TRUST = 0.2
# A violation is slight if a move of this length in the parameters would remove any one row's. It
# is then left alone, unless removing it costs less than this share of the loss.
_SLIGHT, _AFFORDABLE = 1e-4, 0.1


class Trial(NamedTuple):
    point: Tensor
    # The constraints' values at `point`, and their multipliers.
    values: Tensor
    multipliers: Tensor
    # `Model.size` at `point`.
    size: float
    damping: float
    # The fall in the merit function, over the fall that the linear model promised.
    agreement: float
    # Whether the residuals hold a violation up, and the step is as good as finished with the
    # present multipliers; and whether they keep it from even aiming at a lower violation.
    settled: bool
    neglectful: bool
    effort: Effort


class Model:
    """Residuals and constraints, stacked in that order and linearised at `point`.

    The merit function is Σ weight · (distance of value + shift from its limits)². The residuals'
    part of it is the loss. The constraint rows are scaled to equal length, so that their units do
    not matter, and together they weigh `stiffness` times as much as the residuals.

    Attributes:
        size: The squared norm of all values, by which a step recognises the last one's points.
    """

    def __init__(self, sample: Sample, point: Tensor, state: State, solver: str) -> None:
        problem, blocks = sample.problem, sample.blocks
        self._reduction: Reduction | None = None
        self._problem, self._point, self._start = problem, point, widened(point)
        self._residuals = [block.evaluator for block in blocks]
        self._count = count = sum(evaluator.size for evaluator in self._residuals)
        n, rows = problem.flat.n, len(problem.limits.lower)
        self.residuals = residuals = [evaluator.values() for evaluator in self._residuals]
        self.constraints = problem.values()
        self._values = torch.cat([*residuals, self.constraints])
        self._limits = problem.join_limits([*(e.limits for e in self._residuals), problem.limits])
        self._solver, self._stiffness = solver, state.stiffness
        # The QR factorisation needs J itself, and so does a QP with bounds on the parameters.
        is_tall, is_bounded = count > TALL * n, problem.flat.room(self._start) is not None
        evaluators = [*self._residuals, *problem.evaluators.values()]
        matrix = Matrix.of(evaluators, self._values, may_factor=not (is_tall or is_bounded))
        self._units = self._measure(matrix, own_sizes(problem.flat, self._start, sample.lateness))

        weights = torch.cat([block.weights for block in blocks])
        self.loss = torch.stack(list(map(Block.loss, blocks, residuals))).sum()
        if is_tall:
            self._reduction = Reduction(matrix.stored, weights)
            matrix, self._values = Matrix(self._reduction.matrix), self._reduction(self._values)
            self._count = count = n + 1
            weights = weights.new_ones(count)
            self._limits = Box(*(limit[-matrix.m :] for limit in self._limits))
        self._matrix, self.size = matrix, float(self._values @ self._values)
        self._row_squares = Geometry.of_gram(matrix.gram).row_squares
        squares = self._row_squares[count:]
        total = float(weights @ matrix.gram.diagonal()[:count]) or 1.0
        self.scale, self.row_lengths = total / sum(map(len, residuals)), squares.sqrt()
        shares = state.stiffness * total / max(len(squares), 1) / squares
        self._weights = torch.cat([weights, shares])
        self._shift = torch.zeros_like(self._values)
        # How many rows a pool gives can change with the number of residuals.
        if state.centre is not None and len(state.centre) == rows:
            self._shift[count:] = state.centre / (2 * shares)

    def _measure(self, matrix: Matrix, units: Tensor) -> Tensor:
        """Adapt the parameters' `units` (n,) to the rows, and put `matrix` into them."""
        problem, count = self._problem, self._count
        at, excess = matrix.is_stored, self._limits.excess(self._values)
        if at.any():
            units[at] = refined(units[at], self._start[at], matrix.stored, excess, count)
        matrix.scale(units)
        for span, evaluators, values_at in (
            (slice(count, None), problem.evaluators.values(), problem.values_at),
            (slice(count), self._residuals, lambda point: self._values_at(point)[:count]),
        ):
            sizes = [evaluator.size for evaluator in evaluators]
            rows = Rows(matrix, span, self._values[span], excess[span], sizes, values_at)
            factors = stretch(problem.flat, self._start, units, rows) if sizes else None
            if factors is not None:
                matrix.scale(factors)
                return units * factors
        return units

    def _errors(self, constraints: Tensor) -> Tensor:
        """The violations (m,), and the slack of rows that an old multiplier holds inside."""
        return constraints - self._problem.limits.clip(constraints + self._shift[self._count :])

    def distances(self, constraints: Tensor) -> Tensor:
        """The errors (m,) at these values, with every row at unit length."""
        return self._errors(constraints) / self.row_lengths

    def is_worth_tightening(self, trial: Trial) -> bool:
        """False if the violation is slight, and the multipliers put a high price on removing it.

        Conditions at close points are nearly dependent. Their last digits can be met only by
        bending the network, which raises the residuals by orders of magnitude.
        """
        price = trial.multipliers.abs() @ self._errors(trial.values).abs()
        is_slight = largest(self.distances(trial.values)) < _SLIGHT
        return not (is_slight and price > _AFFORDABLE * self.loss)

    def _merit(self, values: Tensor) -> float:
        return float(self._weights @ self._limits.excess(values + self._shift).square())

    def _values_at(self, point: Tensor) -> Tensor:
        constraints = self._problem.values_at(point)
        values = torch.cat([*(each.raw_values() for each in self._residuals), constraints])
        return values if self._reduction is None else self._reduction(values)

    def _system(self, damping: float, target: Tensor | None) -> System:
        least = LEAST_DAMPING * self._row_squares
        softness = (damping * self.scale / self._weights).maximum(least)
        room = self._problem.flat.room(self._start)
        box = None if room is None else Box(room.lower / self._units, room.upper / self._units)
        target = None if target is None else widened(target) / self._units
        return System(self._matrix, target, self._limits, box, softness, self._solver)

    def _diagnose(self, system: System, step: Tensor, rows: Tensor) -> tuple[bool, bool]:
        """`Trial.settled` and `Trial.neglectful`, for a step that changes the values by `rows`.

        The residuals are to blame for the violation that is left only if they cancel its gradient.
        If the step is as long as that gradient, the damping is.
        """
        count = self._count
        reached = (self._values + rows)[count:]
        left = self._errors(reached)
        forces = left / system.softness[count:]
        gradient_square = self._matrix.transposed_times(F.pad(forces, (count, 0))).square().sum()
        moved = (step if system.target is None else step - system.target).square().sum()
        if not moved < _CANCELLED**2 * gradient_square:
            return False, False
        # Residuals can balance only so large a violation, unless the rows are nearly dependent.
        # What is beyond that the network cannot represent yet, and stiffness would not remove it.
        loss = self._weights[:count] @ (self._values + rows)[:count].square()
        effect = self._stiffness * self._weights[count:] @ left.square()
        is_conflict = bool(effect < _SLACK * len(left) * loss)
        remains = (
            self.distances(reached).norm() > _NEGLECT * self.distances(self.constraints).norm()
        )
        return bool(moved < _SETTLED * (forces @ left)), is_conflict and bool(remains)

    def attempt(self, damping: float, target: Tensor | None, lr: float) -> Trial:
        """A step with this damping or, if that would leave the trust region, with more."""
        flat, count, values = self._problem.flat, self._count, self._values
        radius, effort = _TRUST * extent(self._start, self._units), Effort()
        while True:
            system = self._system(damping, target)
            step, solution = system.solve(values + self._shift, self._shift / system.softness)
            effort, overshoot = effort.then(solution.effort), float(step.norm()) / radius
            if not 1 < overshoot < math.inf:
                break
            damping, target = damping * max(overshoot, 2.0), None

        before = self._merit(values)
        promised = before - self._merit(values + lr * solution.rows)
        # The QP's own. From the merit's weights they would wind up where the least damping holds.
        multipliers = 2 * damping * self.scale * solution.multipliers[count:]
        diagnosis = self._diagnose(system, step, solution.rows)

        # Further solves bend the step to follow the curvature that the last one met.
        best, best_values, lowest = self._point, values, math.inf
        for remaining in reversed(range(_SOLVES)):
            point = flat.clip(self._start + lr * step * self._units)
            found = self._values_at(point)
            if not (after := self._merit(found)) < lowest:
                break
            best, best_values, lowest = point, found, after
            if not remaining or before - after >= _ENOUGH * promised:
                break
            curved = (found - values) / lr - solution.rows
            step, solution = system.solve(values + curved + self._shift, solution.multipliers)
            effort = effort.then(solution.effort)
        agreement = (before - lowest) / promised if promised > 0 else -1.0
        size = float(best_values @ best_values)
        return Trial(
            best, best_values[count:], multipliers, size, damping, agreement, *diagnosis, effort
        )
