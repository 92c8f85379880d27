"""Reaching a convex set whose function has kinks: an L1 norm, a total variation, a maximum.

At a kink one gradient misleads however short the step, so a trust region shrinks to nothing. But
each linearisation of a convex row is a cut: a half-space that holds the whole set. Projecting onto
all the cuts so far comes nearer to every point of the set, and the new point gives the next cut.
"""

import bisect
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.common.tensors import largest, round_off
from torch_sqp.errors import NonFiniteError
from torch_sqp.evaluation.problem import Problem
from torch_sqp.jacobians.assembly import MAX_ROWS, fits
from torch_sqp.optim import screening
from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.qp.composite import correct, damping_floor
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import Box, Geometry, Projection
from torch_sqp.qp.solvers import project

# The longer probe, as a share of the parameters' norm and of the move that would mend the rows.
_PROBE_OF_NORM, _PROBE_OF_MOVE = 0.01, 0.1
# The share of its promise that a probe must miss.
_MISS = 0.25
# Cuts aim this share of the least violation inside, and clear of round-off, so that finitely many
# of them suffice. Aiming further inside moves further, and may miss a thin set.
_INSET = 0.01
_MAX_ROUNDS = 200
# Rounds in a row that may pass without a new least violation.
_PATIENCE = 50
# Cuts that are kept, newest and binding ones first; of convex rows, all that bind. Each takes as
# much memory as the parameters, and a round needs that so many times over.
_KEPT, _COPIES = 64, 3


def is_at_kink(
    problem: Problem,
    point: Tensor,
    values: Tensor,
    jacobian: Jacobian,
    chosen: Tensor,
    units: Tensor,
) -> bool:
    """Whether the linear model of the rows `chosen` errs to first order. Moves the parameters.

    Over a quarter of the length, a smooth function misses a quarter of the share that it did.
    Violations are measured in `units` (m,).
    """
    flat, limits, geometry = problem.flat, problem.limits, Geometry(jacobian)

    def merit(values: Tensor) -> float:
        return float((limits.excess(values) / units).norm())

    rows = limits.take(chosen).around(values[chosen])
    needed = float((rows.nearest_zero() / geometry.row_norms).norm())
    length = min(_PROBE_OF_MOVE * needed, _PROBE_OF_NORM * max(1.0, float(flat.shards.norm(point))))
    if not length > 0:
        return False
    room, floor = flat.room(point.to(jacobian.dtype)), damping_floor(flat.dtype)
    probe = correct(geometry, rows, room, length, floor, "newton")
    size, misses = merit(values), []
    is_violated = limits.excess(values) != 0
    noise = round_off(flat.dtype) * float((1 + values.abs() / units)[is_violated].norm())
    for share in (1.0, 0.25):
        expected = merit(values.index_add(0, chosen, share * probe.rows))
        if not size - expected > noise:
            return False
        found = problem.values_at(flat.clip(point + share * probe.step()))
        misses.append((merit(found) - expected) / (size - expected))
        if not misses[-1] > _MISS:
            return False
    return misses[1] > misses[0] / 2


def are_few(problem: Problem) -> bool:
    """Whether far fewer cuts will do than there are rows."""
    equalities = (problem.limits.lower == problem.limits.upper).sum()  # All join each round.
    reach = {at for each in problem.evaluators.values() for at in each.reach}
    width = sum(problem.flat.tensors[at].numel() for at in reach)
    is_tall = screening.is_tall(len(problem.limits.lower), width)
    return is_tall and bool(equalities <= screening.SCREENED_FROM)


class _Cuts(NamedTuple):
    """Linearisations of the `rows` (k,): `slopes` (k, n), and `heights` (k,) at the latest point.

    `sides` (k,) is 1 for a cut at an upper limit, -1 at a lower one, and 0 for an equality.
    """

    rows: Tensor
    sides: Tensor
    heights: Tensor
    slopes: Tensor

    def take(self, picks: Tensor) -> "_Cuts":
        return _Cuts(*(field[picks] for field in self))

    def limits(self, aim: Box) -> Box:
        """The limits on slopes · step."""
        lower, upper = aim.take(self.rows).around(self.heights)
        return Box(
            lower.masked_fill(self.sides > 0, -torch.inf),
            upper.masked_fill(self.sides < 0, torch.inf),
        )


def cut_to_feasibility(
    problem: Problem, point: Tensor, units: Tensor, inverse_metric: Tensor | None, solver: str
) -> Tensor | None:
    """A point with at most half the violation, if cuts find one. Moves the parameters.

    Violations are measured in `units` (m,). `inverse_metric` (n,) is the projections' H⁻¹.
    """
    flat, limits, values = problem.flat, problem.limits, problem.values_at(point)
    excess, eps = limits.excess(values) / units, torch.finfo(flat.dtype).eps
    first, lowest = excess.norm(), largest(excess)
    reach, is_convex = max(1.0, float(flat.shards.norm(point))), True
    start, best, least, waited, cuts = point, None, first / 2, 0, None
    most = bisect.bisect(range(1, MAX_ROWS), False, key=lambda k: not _is_affordable(k, flat))
    for _ in range(_MAX_ROUNDS):
        try:
            fresh = _cuts_here(problem, values)
        except NonFiniteError:  # A trial point like any other that is not finite.
            break
        if fresh is None:
            break
        cuts = fresh if cuts is None else _Cuts(*map(torch.cat, zip(fresh, cuts, strict=True)))
        aim = limits.narrowed((_INSET * lowest + 4 * eps) * units)
        point, cuts, binds = _projected(flat, point, cuts, aim, inverse_metric, solver)
        values = problem.values_at(point)
        # A cut that overstates a row shows that the row is not convex, and could exclude the set.
        errors = cuts.heights - values[cuts.rows]
        noise = eps**0.5 * (units[cuts.rows] + cuts.heights.abs())
        overstated = torch.where(cuts.sides == 0, errors.abs(), cuts.sides * errors) > noise
        is_convex = is_convex and not overstated.any()
        # Cuts of convex rows never lead further than the set is. Others may lead anywhere.
        is_astray = not is_convex and flat.shards.norm(point - start) > 2 * reach
        if is_astray or not values.isfinite().all():
            break
        unmet = cuts.limits(limits).nearest_zero() / units[cuts.rows]
        is_empty = largest(unmet) > largest(excess) / 2  # The cuts contradict each other.
        excess = limits.excess(values) / units
        size, lowest, waited = excess.norm(), lowest.minimum(largest(excess)), waited + 1
        if size < least:
            best, least, waited = point, size, 0
        if size <= eps * (1 + first) or waited > _PATIENCE or is_empty:
            break
        (valid,) = torch.where((cuts.sides != 0) & ~overstated)
        order = binds[valid].int().argsort(descending=True, stable=True)
        kept = min(max(_KEPT, is_convex * int(binds.sum())), most)
        cuts = cuts.take(valid[order[:kept]].sort().values)
    return best


def _projected(
    flat: FlatParameters, point: Tensor, cuts: _Cuts, aim: Box, metric: Tensor | None, solver: str
) -> tuple[Tensor, _Cuts, Tensor]:
    """The nearest point where the `cuts` are within `aim`, the cuts there, and which ones bind."""
    jacobian = Jacobian.of(cuts.slopes, flat.shards).compact()
    dtype = jacobian.dtype
    metric = None if metric is None else metric.to(dtype)
    geometry = Geometry(jacobian, metric, damped=dtype == torch.float64)
    damping = damping_floor(dtype) * geometry.row_squares
    qp = Projection(geometry, None, cuts.limits(aim), flat.room(point.to(dtype)), damping)
    multipliers = project(qp, solver).multipliers
    found = flat.clip(point + qp.step(multipliers))
    heights = cuts.heights + jacobian.times((found - point).to(dtype))
    return found, cuts._replace(heights=heights), multipliers != 0


def _is_affordable(cuts: int, flat: FlatParameters) -> bool:
    return fits(cuts, _COPIES * cuts * flat.total, flat)


def _cuts_here(problem: Problem, values: Tensor) -> _Cuts | None:
    """The equalities and the most violated inequalities, linearised here, if they fit in memory."""
    limits, picks, rows, offset = problem.limits, {}, [], 0
    for name, part in problem.split(values).items():
        evaluator = problem.evaluators[name]
        own, part = evaluator.limits, part.reshape(-1)
        wanted = (own.excess(part) != 0) | (own.lower == own.upper)
        nearest = None if screening.is_chain(evaluator) else screening.nearest(part, own)
        picks[name] = wanted.nonzero()[:, 0] if nearest is None else nearest[wanted[nearest]]
        rows.append(picks[name] + offset)
        offset += len(part)
    chosen = torch.cat(rows)
    if not _is_affordable(len(chosen), problem.flat):
        return None
    sides = (limits.excess(values).sign() * (limits.lower < limits.upper))[chosen]
    slopes = (
        problem.jacobian(values, dict(picks)).dense().to(problem.flat.device, problem.flat.dtype)
    )
    return _Cuts(chosen, sides, values[chosen], slopes)


def holding_kinks(
    before: Operator, after: Operator, inverse_metric: Tensor | None
) -> Tensor | None:
    """For disjoint rows: H⁻¹ (n,) without the entries whose slope a step has reversed, if any.

    Those are at their best already, as the zeros are under an L1 norm.
    """
    slopes, later = (each.transposed_times(each.zeros(each.m) + 1) for each in (before, after))
    metric = torch.ones_like(slopes) if inverse_metric is None else inverse_metric
    held = metric.masked_fill(slopes.sign() * later.sign() < 0, 0.0)
    # A row that would lose all of its entries has met no kink, but too long a step.
    is_left_stuck = (before.row_squares(held) == 0) & (before.row_squares(metric) > 0)
    return None if held.equal(metric) or is_left_stuck.any() else held
