"""Which kind of constraint a statement is, and the kinds' names in checkpoints."""

from typing import Any

import torch

from torch_sqp.jacobians.assembly import MAX_ROWS
from torch_sqp.optim import screening
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.constraints.context import AttachedConstraint
from torch_sqp.optim.first_order.constraints.exact import Exact, is_cheap
from torch_sqp.optim.first_order.constraints.observed import Observed
from torch_sqp.optim.first_order.constraints.points import Points
from torch_sqp.optim.first_order.constraints.sampled import Sampled
from torch_sqp.optim.first_order.constraints.working_set import WorkingSet

_KINDS: dict[str, type[ConstraintState]] = {
    "exact": Exact,
    "observed": Observed,
    "points": Points,
    "sampled": Sampled,
    "working_set": WorkingSet,
}
# Up to so many minibatches' worth of samples or rows, an exact step costs little more than theirs.
_FEW_BATCHES = 4
# The multiplications that a step may spend on factorising a working set, in place of minibatches.
_AFFORDABLE = 2**29


def _kind_for(constraint: AttachedConstraint, old: ConstraintState | None) -> type[ConstraintState]:
    """Minibatches serve where they can, and where an exact Jacobian in each step would be dear."""
    statement = constraint.statement
    if statement.observed:
        return Observed
    evaluator = constraint.evaluator
    if statement.refresh == 1:
        return Exact
    is_small = is_cheap(evaluator) and evaluator.count <= _FEW_BATCHES * evaluator.batch_size
    has_few_rows = evaluator.size <= screening.SCREENED_FROM
    # Running statistics lag and jitter, so a correction in every step would only chase them.
    is_moving = bool(evaluator.moving_norms())
    if statement.samples is not None:
        return Exact if is_small and has_few_rows and not is_moving else Sampled
    if not (statement.pointwise and evaluator.is_pointwise) or evaluator.is_disjoint:
        return Exact
    limits, is_equality = evaluator.limits, statement.limits.is_equality
    inequalities = 0 if is_equality else int((limits.lower < limits.upper).sum())
    is_large = inequalities > _FEW_BATCHES * evaluator.batch_size or evaluator.size > MAX_ROWS
    is_dear = is_large or not (has_few_rows or is_cheap(evaluator))
    may_generate = is_equality and not (is_moving or statement.refresh)
    if may_generate and (old is None or isinstance(old, WorkingSet)):
        rows = screening.SCREENED_FROM if old is None else old.size
        if not is_dear or rows**2 * (evaluator.width + rows) <= _AFFORDABLE:
            return WorkingSet
    return Points if is_moving or is_dear else Exact


def continued(
    constraint: AttachedConstraint, old: ConstraintState | None, kind: type[ConstraintState] | None
) -> ConstraintState:
    """`old`, or a state of another kind with its multipliers. `kind` is the last one chosen."""
    if kind is None or type(old) is not kind or kind is WorkingSet:  # That may have grown.
        kind = _kind_for(constraint, old)
    if old is not None and type(old) is kind and old.fits(constraint):
        return old
    multipliers = torch.zeros_like(constraint.limits.lower)
    if old is not None and not isinstance(old, WorkingSet):  # Its few rows pushed for all.
        multipliers += old.multipliers
    return kind.begun(constraint, multipliers)


def exported(state: ConstraintState) -> dict[str, Any]:
    name = next(name for name, kind in _KINDS.items() if type(state) is kind)
    return {"kind": name, **state.export()}


def imported(saved: dict[str, Any]) -> ConstraintState:
    return _KINDS[saved["kind"]].imported(saved)
