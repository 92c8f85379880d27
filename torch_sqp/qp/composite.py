"""Steps for inequalities taken directly, with no slacks: a damped correction inside a trust region.

The correction v is a Levenberg-Marquardt step on the violation. Its damping follows the ratio of
the violation to the radius, so it is Newton's step near feasibility and turns towards steepest
descent far from it, and it exists even when the linearised constraints contradict each other.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_sqp.qp.iterative import solve_equalities
from torch_sqp.qp.projection import TINY, Box, Effort, Geometry, Projection
from torch_sqp.qp.solvers import project

# A violation is slight below this share of what a usual step could mend.
_SLIGHT = 0.03
# Rows that are violated anyway need not be stiff: their damping is the square of that share, times
# this. It keeps nearly dependent rows from turning a small violation into a long move. Rows yield
# in proportion to their multipliers, though, so those that cannot be dependent stay stiff.
_YIELD = 30.0


def damping_floor(dtype: torch.dtype) -> float:
    """The least damping, relative to the Gram matrix's diagonal, that clears round-off in J."""
    return 1e-10 if dtype == torch.float64 else 1e-6


class Correction(NamedTuple):
    """v = fraction · qp.step(multipliers), with J v as `rows` and its H-norm as `length`.

    It has weighed the violations in units of `scales` (m,).
    """

    qp: Projection
    multipliers: Tensor
    fraction: Tensor
    rows: Tensor
    length: Tensor
    effort: Effort
    scales: Tensor

    def step(self) -> Tensor:
        """v, (n,)."""
        step = self.qp.step(self.multipliers)
        return step.mul_(self.fraction.to(step))


def correct(
    geometry: Geometry,
    rows: Box,
    box: Box | None,
    radius: float | Tensor,
    floor: float | Tensor,
    solver: str,
    scales: Tensor | None = None,
    farthest: float = math.inf,
) -> Correction:
    """A step of H-norm at most `radius` that brings J v towards `rows`.

    Violations are weighed in units of `scales` (m,). By default these are the row norms, raised so
    that no violation counts for more than a move of `farthest`. `floor` is the least damping,
    relative to the Gram matrix's diagonal.
    """
    norms = geometry.row_norms
    wanted = rows.nearest_zero()
    raised = scales is None
    if scales is None:
        scales = norms.maximum(wanted.abs() / farthest)
    weighed = wanted / scales
    ratio = vector_norm(weighed) / (2 * radius)
    # A raised scale flattens its row; unless the damping allows for that, the step falls short.
    flattened = vector_norm(weighed * norms / scales) / (2 * radius) if raised else ratio
    damping = torch.addcmul(
        floor * geometry.row_squares, scales.square(), flattened * ratio.clamp(max=1.0)
    )
    qp = Projection(geometry, None, rows, box, damping)
    # A token start names the violated rows as active, which can save a long chain many iterations.
    multipliers, reached, effort = project(qp, solver, -wanted.sign() * 1e-100)
    # At the solution -yᵀJv is ‖v‖²_H, plus a non-negative share of the bounds if any is active.
    if box is None:
        length = (multipliers @ reached).neg_().clamp_(min=TINY).sqrt_()
    else:
        length = geometry.length(qp.step(multipliers))
    fraction = (radius / length).clamp_(max=1.0)
    reached, length = reached * fraction, length * fraction
    return Correction(qp, multipliers, fraction, reached, length, effort, scales)


class CompositeStep(NamedTuple):
    """d (n,); J d, J target and the multipliers (m,); and the effort of both parts.

    A `trust` beyond `useful_trust` is more than the violation could use.
    """

    step: Tensor
    rows: Tensor
    target_rows: Tensor
    multipliers: Tensor
    effort: Effort
    useful_trust: float = 1.0


def composite_step(
    geometry: Geometry,
    target: Tensor,
    shift: Tensor,
    rows: Box,
    box: Box | None,
    radius: float,
    solver: str,
    start: Tensor,
    trust: float,
    normal_geometry: Geometry,
) -> CompositeStep:
    """The step nearest `target` that also mends the violation, within `trust` times `radius`.

    A slight violation is mended in passing, by one projection. A larger one gets a correction v of
    its own, in `normal_geometry`. Then d = v + t, where t is the point nearest `target` that gives
    up nothing v gained. The multipliers are those of t alone, as the cost of v would drown the
    objective's price. A `trust` below 1 shortens t too, as a lower lr would.

    The target is first moved by W Jᵀ `shift` (m,), and is used up.
    """
    ratio = float(vector_norm(rows.nearest_zero().div_(geometry.row_norms))) / (2 * radius)
    floor = _floor(geometry, min(ratio, geometry.miss / (2 * radius)))
    if ratio < _SLIGHT:
        may_be_dependent = geometry.jacobian.m > 1 and not geometry.jacobian.is_disjoint
        softness = may_be_dependent * _YIELD * ratio**2
        damping = geometry.row_squares * (floor + softness)
        if softness and geometry.miss < _SLIGHT * 2 * radius * ratio:
            # The model foresaw the violation, so the damping itself has left it, and under large
            # multipliers would widen it. Centred on them, it only slows their change.
            rows = rows.around(geometry.row_squares * softness * start)
        return _nearest(geometry, target, shift, rows, box, damping, solver, start, radius)

    correction = correct(normal_geometry, rows, box, trust * radius, floor, solver)
    equal, normal = rows.lower == rows.upper, correction.step()
    rows = rows.including(correction.rows).around(correction.rows)
    rows = Box(*(limit.masked_fill_(equal, 0.0) for limit in rows))
    box = None if box is None else box.around(normal)
    # A violation that no v can mend, as of a row without a gradient, must not slow all training.
    share = trust if trust < 1 and correction.length > _SLIGHT * radius else 1.0
    damping = floor * geometry.row_squares
    target, shift, start = target.mul_(share), share * shift, share * start
    found = _nearest(geometry, target, shift, rows, box, damping, solver, start, radius)
    return CompositeStep(
        step=found.step.add_(normal),
        rows=found.rows + correction.rows,
        target_rows=found.target_rows / share,
        multipliers=found.multipliers / share,
        effort=correction.effort.then(found.effort),
        useful_trust=ratio / _SLIGHT,
    )


def _floor(geometry: Geometry, unforeseen: float) -> float | Tensor:
    """The least damping, if the `unforeseen` violation is this share of what a step could mend."""
    coarse = damping_floor(torch.float32)
    if geometry.jacobian.dtype == torch.float64:
        # Its lower floor is for rows that the steps' own curvature does not keep violated.
        return max(damping_floor(torch.float64), min(unforeseen / 10, coarse))
    return coarse * geometry.crowding()


def _nearest(
    geometry: Geometry,
    target: Tensor,
    shift: Tensor,
    rows: Box,
    box: Box | None,
    damping: Tensor,
    solver: str,
    start: Tensor,
    radius: float,
) -> CompositeStep:
    """Project the shifted target."""
    jacobian, inverse_metric = geometry.jacobian, geometry.inverse_metric
    if (
        box is None
        and not (geometry.damped or jacobian.is_disjoint)
        and rows.lower.equal(rows.upper)
    ):
        aimed = jacobian.times(jacobian.add_transposed(target, shift - start, inverse_metric))
        limit = torch.addcmul(rows.lower, damping, start)
        change, left, effort = solve_equalities(
            geometry, target, aimed - limit, damping, _SLIGHT * radius
        )
        return CompositeStep(target, left.add_(limit), aimed, start + change, effort)
    if box is not None or not (geometry.damped or jacobian.is_disjoint):
        qp = Projection(
            geometry, jacobian.add_transposed(target, shift, inverse_metric), rows, box, damping
        )
        multipliers, reached, effort = project(qp, solver, start)
        return CompositeStep(qp.step(multipliers), reached, qp.target_rows, multipliers, effort)
    # The QP needs only the target's rows, so one pass over J applies both the shift and the answer.
    aimed = jacobian.times(target)
    aimed += geometry.diagonal * shift if jacobian.is_disjoint else geometry.gram @ shift
    qp = Projection(geometry, None, rows, None, damping, aimed)
    multipliers, reached, effort = project(qp, solver, start)
    step = jacobian.add_transposed(target, shift - multipliers, inverse_metric)
    return CompositeStep(step, reached, aimed, multipliers, effort)
