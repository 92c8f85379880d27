"""A guarded move to feasibility: trust-region Newton steps on the violation.

A step weighs each row by its gradient, and is judged in the same norm. So it does not matter in
what units a row is stated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.common.tensors import largest, round_off
from torch_sqp.evaluation.problem import Problem
from torch_sqp.optim.restoration import kinks
from torch_sqp.optim.restoration.linearization import Linearization
from torch_sqp.qp.composite import correct, damping_floor
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import Box, Geometry, Projection
from torch_sqp.qp.solvers import project

MAX_STEPS = 20
# The first trust radius, as a share of the parameters' norm.
_FIRST_RADIUS = 0.01
# A step must deliver this share of the fall in violation that the linear model promises. It keeps
# the search from buying a little feasibility with a long move that ruins the loss.
_AGREEMENT = 0.25
# A step must also promise this share of the violation, unless a growing trust region limits it.
_WORTHWHILE = 1e-3
# A violated row is aimed inside its limit, by no more than this share of its violation.
_INSET = 0.1
_ATTEMPTS = 8
# The search aims at this many units of round-off in each row's own scale.
_AIM = 2


class Result(NamedTuple):
    """Where a search has ended.

    Attributes:
        values, allowed: The values there, and the violations that do not count; (m,) each.
        needed: The distance to there, or to the first feasible point if that is less.
        is_partial: Whether it was given too few steps to expect feasibility, and took them all.
        has_failed: Whether it had enough, and is infeasible.
    """

    violation_before: float
    values: Tensor
    allowed: Tensor
    steps: int
    needed: float
    is_partial: bool
    has_failed: bool
    cuts_failed_at: float


class Search:
    """Attributes:
    point, values: Where the search stands.
    evaluated: Where the parameters are, and the constraints were last evaluated.
    scales: (m,), to which each row's round-off is in proportion.
    """

    def __init__(
        self, problem: Problem, solver: str, inverse_metric: Tensor | None, tolerance: float | None
    ) -> None:
        self._problem, self._solver, self._tolerance = problem, solver, tolerance
        self._linearization, shards = Linearization(problem, solver), problem.flat.shards
        if inverse_metric is not None:
            inverse_metric = inverse_metric / (shards.mean(inverse_metric) or 1.0)
        self._inverse_metric = inverse_metric
        self.point = self.evaluated = problem.flat.read()
        self.values = problem.values()
        self.scales = problem.limits.clip(self.values).abs()
        self._widest = max(1.0, float(shards.norm(self.point)))
        self._radius = self._first_radius = _FIRST_RADIUS * self._widest
        self._inset, self._fell_short = torch.zeros_like(self.values), False
        # By what share of its change the last step missed the forecast. Estimates always miss.
        has_samples = any(each.samples is not None for each in problem.statements.values())
        self._miss = _INSET * has_samples
        # Values with a surrogate move in jumps, of one sample say, that no Jacobian foretells.
        self._jumps = problem.join(
            [
                torch.full_like(each.limits.lower, each.statement.surrogate is not None)
                for each in problem.evaluators.values()
            ]
        ).bool()
        self._may_cut, self._is_flat = not self._jumps.any(), torch.zeros_like(self._jumps)

    def run(
        self, max_steps: int, spending: tuple[Tensor, float] | None, cuts_failed_at: float
    ) -> Result:
        """Leaves the parameters at the best point. `spending` has the arguments of `use_slack`."""
        problem, norm = self._problem, self._problem.flat.shards.norm
        start, first = best, values = self.point, self.values
        steps, needed, has_moved = 0, math.inf, False
        for count in range(1, max_steps + 1):
            if self.excess(self.values).any():
                has_moved = self.improve()
            elif spending is not None:
                needed = float(norm(self.point - start))
                has_moved, spending = self.use_slack(*spending), None
            else:
                break
            # Even a refused step measures the scales, at which the last point may be feasible.
            is_no_worse = largest(self.excess(self.values)) <= largest(self.excess(values))
            if is_no_worse and self.point is not best:
                best, values, steps = self.point, self.values, count
            if not has_moved:
                break
        is_partial = has_moved and count == max_steps < MAX_STEPS
        # In a narrow valley the trust region collapses or creeps, and cuts get through. They may go
        # far, which is worth it only for a feasible point, and they are too dear to fail again.
        before, left = (float(largest(problem.limits.excess(each))) for each in (first, values))
        if left < cuts_failed_at / 2 and not is_partial and self._fails(values):
            if self._cut_until_feasible(max_steps):
                best, values, steps = self.point, self.values, count
            else:
                cuts_failed_at = left
        if self.evaluated is not best:
            values = problem.values_at(best)
        needed = min(needed, float(norm(best - start)))
        allowed, has_failed = self._allowed, self._fails(values) and not is_partial
        return Result(
            before, values, allowed, steps, needed, is_partial, has_failed, cuts_failed_at
        )

    @property
    def _allowed(self) -> Tensor:
        """The violations (m,) that do not count. Long sums can keep the search from its aim."""
        if self._tolerance is None:
            return self._problem.flat.round_off * self.scales
        return torch.full_like(self.scales, self._tolerance)

    def _fails(self, values: Tensor) -> bool:
        return bool((self._problem.limits.excess(values).abs() > self._allowed).any())

    def excess(self, values: Tensor) -> Tensor:
        """The violations (m,) beyond the tolerance, so that no row's round-off hides another."""
        sizes = self._problem.limits.excess(values).abs()
        return (sizes - (self._aim if self._tolerance is None else self._tolerance)).clamp_(min=0)

    @property
    def _aim(self) -> Tensor:
        return _AIM * torch.finfo(self._problem.flat.dtype).eps * self.scales

    def use_slack(self, multipliers: Tensor, length: float) -> bool:
        """Move rows that have `multipliers` (m,) out to their limits, which lowers the loss.

        It is an SQP step of at most this `length`, for a loss whose gradient is -Jᵀy.
        """
        problem, values, flat = self._problem, self.values, self._problem.flat
        if not multipliers[problem.limits.slack(values) > 0].any():
            return False
        jacobian, chosen = self._linearization.at(values, multipliers)
        geometry = self._linearization.geometry(jacobian, self._inverse_metric)
        point, weights = self.point.to(jacobian.dtype), multipliers[chosen]
        target = jacobian.add_transposed(torch.zeros_like(point), weights, geometry.inverse_metric)
        if not (norm := float(flat.shards.norm(target))):
            return False
        # A Jᵀy that is short beside the loss's gradient may be noise, or a fading multiplier's.
        length *= min(norm, 1.0)
        rows = problem.limits.including(values).take(chosen).around(values[chosen])
        damping = damping_floor(torch.float32) * geometry.row_squares
        qp = Projection(geometry, target.mul_(length / norm), rows, flat.room(point), damping)
        found, change, _ = project(qp, self._solver, weights * (length / norm))
        step = qp.step(found)
        reached = problem.values_at(flat.clip(self.point + step))
        # Curved rows move further than was forecast, and the step is shortened to match.
        share = float((weights @ change) / (weights @ (reached - values)[chosen]))
        if share > 0:
            self.point = flat.clip(self.point + min(share, 1.0) * step)
        self.evaluated, self.values = self.point, problem.values_at(self.point)
        return share > 0

    def improve(self) -> bool:
        """Take a step, unless none is worth taking. The parameters must be at `point`."""
        if self._step(*self._linearization.at(self.values)):
            return True
        # The step has measured the rows' scales, at which nothing may be left to do.
        return not self._is_settled() and self._refine() and self.improve()

    def _refine(self) -> bool:
        """Begin afresh from here with a better Jacobian, if there is one."""
        if not self._linearization.refine():
            return False
        self._radius = self._first_radius
        self.evaluated, self.values = self.point, self._problem.values_at(self.point)
        return True

    def _is_settled(self) -> bool:
        """Whether a refused step ends the search, since no other could mend what is left.

        That is round-off in equalities, which cannot be aimed inside, and rows without a gradient.
        """
        limits, excess = self._problem.limits, self.excess(self.values)
        if self._linearization.is_estimate:
            return not excess.any()
        noise = self._problem.flat.round_off * self.scales
        noise *= (limits.lower == limits.upper) & (self._tolerance is None)
        return bool(((excess <= noise) | self._is_flat).all())

    def _room_for_rows(self, chosen: Tensor) -> Box:
        """The limits on J d, a little inside the true ones so that a miss is feasible too."""
        limits, values = self._problem.limits, self.values
        excess = limits.excess(values).abs()
        inset = (2 * self._miss * excess + self._aim).minimum(_INSET * excess)
        if self._fell_short:  # The last step was too short to make its rows jump.
            inset = 2 * self._inset + excess
        self._inset = torch.where(excess == 0, self._inset * self._jumps, inset)
        return limits.narrowed(self._inset).take(chosen).around(values[chosen])

    def _merit(self, values: Tensor, units: Tensor) -> float:
        return float((self.excess(values) / units).norm())

    def _step(self, jacobian: Operator, chosen: Tensor) -> bool:
        problem, values, is_estimate = self._problem, self.values, self._linearization.is_estimate
        flat = problem.flat
        self._measure_scales(jacobian, chosen)
        if not self.excess(values).any():
            return False
        geometry = self._linearization.geometry(jacobian, self._inverse_metric)
        rows, metric = self._room_for_rows(chosen), geometry.inverse_metric
        may_jump = bool(problem.limits.excess(values)[self._jumps].any())
        room, floor = flat.room(self.point.to(jacobian.dtype)), damping_floor(flat.dtype)
        was_refused = False
        for attempt in range(_ATTEMPTS):
            correction = correct(
                geometry, rows, room, self._radius, floor, self._solver, farthest=self._widest
            )
            if geometry.rough:
                self._linearization.iterations = correction.effort.iterations
            scales = correction.scales
            units = scales.mean().expand_as(values).index_copy(0, chosen, scales)
            predicted = values.index_add(0, chosen, correction.rows)
            size, length = self._merit(values, units), float(correction.length)
            promised = size - self._merit(predicted, units)
            # With nearly dependent rows, the damping keeps a step far inside its trust region.
            may_widen = self._radius < self._widest and not (was_refused or geometry.rough)
            may_grow = may_widen or (length >= 0.1 * self._radius and not was_refused)
            if promised <= 0 or (promised < _WORTHWHILE * size and not may_grow):
                return False
            self.evaluated = flat.clip(self.point + correction.step())
            found = problem.values_at(self.evaluated)
            asked, change = correction.rows / scales, (found - values)[chosen] / scales
            left, miss = self._merit(found, units), float((change - asked).norm() / asked.norm())
            # Such a step may lower the violation, but much of its length follows the noise.
            if is_estimate and miss > _AGREEMENT and not self._jumps.any():
                return False
            agrees = size - left >= _AGREEMENT * promised
            is_short = length <= self._first_radius / 4
            if agrees or (may_jump and is_short and found.isfinite().all()):
                self.point, self.values = self.evaluated, found
                self._miss, self._fell_short = miss, not agrees
                self._radius = max(self._radius * (4 if may_widen else 1), 4 * length)
                return True
            if self._is_settled():
                return False
            if jacobian.is_disjoint and found.isfinite().all():
                later = self._linearization.at(found)[0]
                if (held := kinks.holding_kinks(jacobian, later, metric)) is not None:
                    geometry = Geometry(jacobian, metric := held)
                    continue
            self._radius, was_refused = length / 4, True
            if geometry.rough:  # Products need a new graph, and may now give way to stored rows.
                self.evaluated, self.values = self.point, problem.values_at(self.point)
                jacobian, chosen = self._linearization.at(self.values)
                geometry = self._linearization.geometry(jacobian, metric)
                rows = self._room_for_rows(chosen)
            # An estimated Jacobian errs to first order anyway, and gives no valid cut.
            elif isinstance(jacobian, Jacobian) and not (attempt or is_estimate) and self._may_cut:
                here = self.point, self.values
                if kinks.is_at_kink(problem, *here, jacobian, chosen, units) and self._cut(units):
                    return True
        return False

    def _measure_scales(self, jacobian: Operator, chosen: Tensor) -> None:
        """A row's scale is its limit, plus how far it would move if its parameters doubled."""
        point = self.point.to(jacobian.dtype)
        # Where those are zero, constants in the function may still round. The other parameters'
        # size hints at that, but must not excuse more than the round-off of 1.
        typical = self._problem.flat.shards.mean(point.square()) ** 0.5
        moved = jacobian.term_norms(point) + (typical * jacobian.row_lengths).clamp_(max=1.0)
        limits = self._problem.limits.clip(self.values)[chosen].abs()
        # Where the parameters go to zero, the earlier scale still counts for something.
        earlier = round_off(self._problem.flat.dtype) * self.scales[chosen]
        self.scales = self.scales.index_copy(0, chosen, limits + moved + earlier)
        is_flat = jacobian.row_lengths == 0
        self._is_flat = torch.zeros_like(self._jumps).index_copy_(0, chosen, is_flat)

    def _cut_until_feasible(self, tries: int) -> bool:
        # A search by products that has crept, and never failed, has yet to consider storing them.
        if not self._linearization.is_stored and self._refine():
            self._linearization.at(self.values)
        for _ in range(tries):
            if not self._cut():
                break
            if not self._fails(self.values):
                return True
        return False

    def _cut(self, units: Tensor | None = None) -> bool:
        """Go on by cuts, unless they have failed before. Violations are in `units` (m,)."""
        problem = self._problem
        if not (self._may_cut and (self._linearization.is_stored or kinks.are_few(problem))):
            return False
        if units is None:
            units = self.scales.where(self.scales > 0, self.scales.mean() or 1.0)
        metric, solver = self._inverse_metric, self._solver
        point = kinks.cut_to_feasibility(problem, self.point, units, metric, solver)
        # A copy, as the parameters are at none of the search's points any more.
        self._may_cut, self.evaluated = point is not None, self.evaluated.clone()
        if point is not None:
            self.point = self.evaluated = point
            self.values, self._radius = problem.values_at(point), self._first_radius
            # The gradients far away say nothing of the round-off here.
            self._measure_scales(*self._linearization.at(self.values))
        return point is not None
