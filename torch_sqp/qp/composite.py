"""Steps for inequalities taken directly, with no slacks: a damped correction inside a trust region.

The correction v is a Levenberg-Marquardt step on the violation. Its damping follows the ratio of
the violation to the radius, so it is Newton's step near feasibility and turns towards steepest
descent far from it, and it exists even when the linearised constraints contradict each other.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.qp.projection import Box, Effort, Geometry, Projection
from torch_sqp.qp.solvers import project


def damping_floor(dtype: torch.dtype) -> float:
    """The least damping, relative to the Gram matrix's diagonal, that clears round-off in J."""
    return 1e-10 if dtype == torch.float64 else 1e-6


class Correction(NamedTuple):
    """v = fraction · qp.step(multipliers), with J v as `rows` and its H-norm as `length`."""

    qp: Projection
    multipliers: Tensor
    fraction: Tensor
    rows: Tensor
    length: Tensor
    effort: Effort

    def step(self) -> Tensor:
        """v, (n,)."""
        return self.qp.step(self.multipliers).mul_(self.fraction)


def correct(
    geometry: Geometry,
    rows: Box,
    box: Box | None,
    radius: float | Tensor,
    floor: float,
    solver: str,
    scales: Tensor | None = None,
) -> Correction:
    """A step of H-norm at most `radius` that brings J v towards `rows`.

    Violations are weighed in units of `scales` (m,). By default these are the row norms, raised for
    a row too flat to be mended within the radius so that it cannot starve the others. `floor` is
    the least damping, relative to the Gram matrix's diagonal.
    """
    norms = geometry.row_norms
    wanted = rows.nearest_zero()
    raised = scales is None
    if scales is None:
        scales = torch.maximum(norms, wanted.abs() / radius)
    weighed = wanted / scales
    ratio = torch.linalg.vector_norm(weighed) / (2 * radius)
    # A raised scale flattens its row; unless the damping allows for that, the step falls short.
    pull = torch.linalg.vector_norm(weighed * norms / scales) / (2 * radius) if raised else ratio
    damping = torch.addcmul(floor * norms.square(), scales.square(), pull * ratio.clamp(max=1.0))
    qp = Projection(geometry, None, rows, box, damping)
    multipliers, reached, effort = project(qp, solver, -wanted.sign() * 1e-100)
    # At the solution -yᵀJv is ‖v‖²_H, plus a non-negative share of the bounds if any is active.
    if box is None:
        length = (multipliers @ reached).neg_().clamp_(min=0.0).sqrt_()
    else:
        squares, weights = qp.step(multipliers).square_(), geometry.weights
        if weights is not None:
            squares = torch.where(weights > 0, squares / weights, 0.0)
        length = squares.sum().sqrt().double()
    fraction = (radius / length).clamp_(max=1.0)
    return Correction(qp, multipliers, fraction, reached * fraction, length * fraction, effort)


class CompositeStep(NamedTuple):
    """d (n,); J d, J target and the multipliers (m,); and the effort of both parts."""

    step: Tensor
    rows: Tensor
    target_rows: Tensor
    multipliers: Tensor
    effort: Effort


def correct_and_project(
    geometry: Geometry,
    target: Tensor,
    rows: Box,
    box: Box | None,
    correction: Correction | None,
    floor: float,
    solver: str,
    start: Tensor | None,
) -> CompositeStep:
    """d = v + t, where t is the point nearest `target` that gives up nothing v gained.

    The multipliers are those of t alone:
    they price the objective against the rows, and the cost of v would only add noise.
    """
    damping = floor * geometry.row_norms.square()
    if correction is None:
        qp = Projection(geometry, target, rows, box, damping)
        multipliers, reached, effort = project(qp, solver, start)
        return CompositeStep(qp.step(multipliers), reached, qp.target_rows, multipliers, effort)
    rows = rows.including(correction.rows).around(correction.rows)
    normal = None if box is None else correction.step()
    if box is not None and normal is not None:
        box = box.around(normal)
    qp = Projection(geometry, target, rows, box, damping)
    multipliers, reached, effort = project(qp, solver, start)
    if normal is None:  # Both parts lie in the span of J's rows: one product forms their sum.
        step = qp.step(torch.addcmul(multipliers, correction.multipliers, correction.fraction))
    else:
        step = qp.step(multipliers).add_(normal)
    effort = correction.effort.then(effort)
    return CompositeStep(step, reached + correction.rows, qp.target_rows, multipliers, effort)
