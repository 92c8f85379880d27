"""Semismooth Newton on the dual of a projection, from products with J alone.

It is the method of `newton.py`, with conjugate gradients in place of a factorisation, and with
Levenberg and Marquardt's regularisation in place of a line search. Disjoint rows are so many
problems of one variable: they need no conjugate gradients, and each is regularised on its own.

As in Eisenstat and Walker's inexact Newton method, coupled rows are solved for no more accurately
than their linear model is right.
"""

import math

import torch
from torch import Tensor

from torch_sqp.common.tensors import largest, round_off
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import TINY, Effort, Geometry, Projection, Solution, tolerance

# A projection may take one product with J Jᵀ a row, as storing J would, within these limits.
_PRODUCTS = 1000, 10_000
# The tolerance of a rough solve.
_ROUGH = 1e-2
# The most that one Newton iteration tries to cut the residual by, while the active set may change.
_FORCING = 0.1
# However wrong the linear model is, a solve cuts its residual to this share.
_LOOSEST = 0.5
# The regularisation, relative to the Gram matrix's diagonal: at first, and after a failed step.
_FIRST, _AFTER_FAILURE = 1e-6, 1e-2


def solve(qp: Projection, start: Tensor | None) -> Solution:
    """Solve `qp` from the multipliers `start`."""
    jacobian, limits = qp.geometry.jacobian, qp.rows
    squares, norms = qp.geometry.row_squares, qp.geometry.row_norms
    damping = 0 * squares if qp.damping is None else qp.damping
    if jacobian.is_disjoint and qp.box is None:
        # A row without a gradient has the stand-in 1 in `squares`, which moves nothing.
        multipliers = limits.excess(qp.target_rows) / (squares + damping)
        rows = torch.addcmul(qp.target_rows, qp.geometry.diagonal, multipliers, value=-1)
        return Solution(multipliers, rows, Effort("newton", 1))

    multipliers = jacobian.zeros(jacobian.m) if start is None else qp.at_finite_limits(start)
    size, count = _size(qp), 0
    accuracy = _ROUGH if qp.geometry.rough else _tolerance(jacobian)
    limit = qp.geometry.rough or _budget(jacobian)
    inequality, equality = limits.lower < limits.upper, limits.lower == limits.upper
    # Coupled inequalities start with gradient steps, which find the active rows most cheaply.
    is_searching = not jacobian.is_disjoint and bool(inequality.any())
    regularisation = torch.full_like(squares, 1.0 if is_searching else _FIRST)
    rows, free_metric = _evaluated(qp, multipliers)
    while True:
        value = torch.addcmul(rows, damping, multipliers, value=-1)
        shifted = torch.addcmul(value, squares + damping, multipliers)
        gap = value - limits.clip(shifted)
        residual = float(largest(gap / norms))
        if not count:
            # A residual within the tolerance is still cut, or it would stay from step to step.
            noise = max(round_off(jacobian.dtype), jacobian.round_off) * size
            least = min(accuracy * size, max(_LOOSEST * residual, noise))
            goal = _goal(qp.geometry, least, residual)
        if not residual > goal or count >= limit:
            break
        excess = limits.excess(shifted)
        side = torch.where(multipliers == 0, excess, multipliers).sign()
        # Rows that the shifted value puts inside their limits are released by a gradient step.
        active = (excess * side > 0) | equality
        slope = (value - torch.where(side > 0, limits.upper, limits.lower)).where(
            (side != 0) | equality, 0.0
        )
        shift = torch.addcmul(damping, regularisation, squares)
        accuracy = max(goal / residual / 2, _FORCING * (is_searching or qp.box is not None))
        change, products, _ = _conjugate_gradients(
            jacobian, free_metric, shift, active, slope * active, accuracy, limit - count
        )
        trial = multipliers + change.where(active, slope / (squares + shift))
        trial.masked_fill_(inequality & (trial * side < 0), 0.0)
        trial_rows, trial_metric = _evaluated(qp, trial)
        change, count = trial - multipliers, count + products
        # The dual's rise, by the trapezoidal rule, which is exact between two kinks.
        rise = change * (slope + (trial_rows - rows - damping * change) / 2)
        failed = rise < 0 if jacobian.is_disjoint else rise.sum() < 0
        if not failed.any():
            multipliers, rows, free_metric = trial, trial_rows, trial_metric
            regularisation /= 4
            continue
        raised = (4 * regularisation).clamp_(min=_AFTER_FAILURE)
        regularisation = torch.where(failed, raised, regularisation / 4)
        if jacobian.is_disjoint:
            multipliers = torch.where(failed, multipliers, trial)
            rows, free_metric = _evaluated(qp, multipliers)
    relative = residual / size if math.isfinite(residual) else math.inf
    name = "newton" if jacobian.is_disjoint else "cg"
    return Solution(multipliers, rows, Effort(name, count, relative, goal / size))


def solve_equalities(
    geometry: Geometry, step: Tensor, gap: Tensor, damping: Tensor, slight: float
) -> Solution:
    """Move `step` (n,) in place until its rows' `gap` (m,) to their limits has nearly closed.

    Once the gap is `slight`, as a move in the H-norm, the rest is closed in a metric that is flat
    on each parameter. Rows such as WᵀW are orthogonal there, so one iteration does. For that part
    the multipliers go as far along their line as is best in the true metric. So they converge as
    training goes on, if each step starts from the last one's. Its rows are what is left of `gap`.
    """
    jacobian, true_metric = geometry.jacobian, geometry.inverse_metric
    assert true_metric is not None
    moves, budget, active = gap / geometry.row_norms, _budget(jacobian), torch.ones_like(gap)
    # The worst row sets the factor by which the gap's norm must fall, but may itself fall less.
    size, worst = float(moves @ moves) ** 0.5 + TINY, float(largest(moves)) + TINY
    accuracy = _goal(geometry, _tolerance(jacobian) * worst, worst) / worst
    total, count, left = torch.zeros_like(gap), 0, 1.0
    flat_metric = jacobian.flatten(true_metric.clone())
    for metric, aim in (true_metric, slight / size), (flat_metric, accuracy):
        if not left > (aim := max(aim, accuracy)):
            continue
        pull = torch.zeros_like(step)
        found, products, share = _conjugate_gradients(
            jacobian, metric, damping, active, gap, aim / left, budget - count, pull
        )
        count, left = count + products, left * share
        step.addcmul_(pull, metric, value=-1)
        squares = pull.square_()
        total.add_(found, alpha=float(squares @ metric) / (float(squares @ true_metric) + TINY))
    effort = Effort("cg", max(count, 1), left, accuracy)
    return Solution(total, gap.addcmul_(damping, total), effort)


def _tolerance(jacobian: Operator) -> float:
    return max(tolerance(jacobian.dtype), jacobian.round_off)


def _budget(jacobian: Operator) -> int:
    return min(max(jacobian.m, _PRODUCTS[0]), _PRODUCTS[1])


def _size(qp: Projection) -> float:
    """What the worst row's residual is relative to. One row meets a small part of the target."""
    return qp.measure()[0] - qp.target_length * (1 - qp.geometry.jacobian.n**-0.5)


def _goal(geometry: Geometry, least: float, first: float) -> float:
    """The residual at which to stop, if it is `first` at the start."""
    return max(least, min(geometry.model_error, _LOOSEST * first))


def _evaluated(qp: Projection, multipliers: Tensor) -> tuple[Tensor, Tensor | None]:
    """J d(y) (m,), and W (n,) with zeros for the variables that d(y) leaves on their bounds."""
    jacobian, inverse_metric = qp.geometry.jacobian, qp.geometry.inverse_metric
    unclipped = qp.unclipped_step(multipliers)
    if qp.box is None:
        return jacobian.times(unclipped), inverse_metric
    step = qp.box.clip(unclipped)
    free = unclipped.eq_(step)
    return jacobian.times(step), free if inverse_metric is None else free.mul_(inverse_metric)


def _conjugate_gradients(
    jacobian: Operator,
    inverse_metric: Tensor | None,
    shift: Tensor,
    active: Tensor,
    right: Tensor,
    accuracy: float,
    limit: int,
    pull: Tensor | None = None,
) -> tuple[Tensor, int, float]:
    """Solve (J W Jᵀ + diag(shift)) y = `right` on the `active` rows.

    Also returns the number of products, and the share of the residual that is left in `right`.
    If there are any products, Jᵀy is added to `pull` (n,).
    """
    precondition = jacobian.preconditioner(inverse_metric, shift, active)
    direction = precondition(right)
    if jacobian.is_disjoint:
        return direction, 1, 0.0
    solution, residual, count = torch.zeros_like(right), right, 0
    first = size = float(residual @ direction)
    while size > accuracy**2 * first and count < limit:
        count += 1
        part = jacobian.transposed_times(direction)
        image = jacobian.times(part if inverse_metric is None else part * inverse_metric)
        image.addcmul_(shift, direction)
        length = size / max(float(direction @ image), TINY)
        solution.add_(direction, alpha=length)
        if pull is not None:
            pull.add_(part, alpha=length)
        preconditioned = precondition(residual.sub_(image, alpha=length))
        earlier, size = size, float(residual @ preconditioned)
        direction = preconditioned.add_(direction, alpha=size / earlier)
    return solution, max(count, 1), (abs(size) / (first + TINY)) ** 0.5
