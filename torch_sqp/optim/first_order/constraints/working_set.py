"""Equalities at points, by constraint generation: a few of them hold the others.

Only that *working set* is evaluated and projected onto. Whenever its Jacobian is renewed, some of
the other points are checked. So a step's cost follows the rows' rank, and not their number.
"""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torch_sqp.optim import screening
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.context import AttachedConstraint, StepContext
from torch_sqp.optim.first_order.constraints.exact import Exact, is_cheap
from torch_sqp.problem.statement import Batch

# A row may join if its violation is this many times the largest in the working set.
_UNHELD = 2.0
# The most that the set grows by at a time, as a share of itself.
_GROWTH = 1 / 8


@dataclass(kw_only=True)
class WorkingSet(Exact):
    """Its `rows` are that set, or None for all. The others' `values` stand at their limits.

    No row leaves, since large multipliers cancel each other. Independent rows all join in the end.
    """

    @classmethod
    def begun(cls, constraint: AttachedConstraint, multipliers: Tensor) -> "WorkingSet":
        state = cast(WorkingSet, super().begun(constraint, multipliers))
        drawn = constraint.shuffle.batch(len(multipliers), 0, screening.SCREENED_FROM)
        if len(drawn) < len(multipliers):
            state.rows = drawn.sort().values.to(multipliers.device)
        return state

    @property
    def size(self) -> int:
        return len(self.values if self.rows is None else self.rows)

    @property
    def share(self) -> float:
        return self.size / len(self.values)

    def needs_restoration(self) -> bool:
        return super().needs_restoration() or not is_cheap(self.constraint.evaluator)

    def weigh(self, batch: Batch) -> Tensor | None:
        """A batch holds too few of the set's rows."""
        return super().weigh(batch) if self.rows is None else None

    def candidate(self) -> screening.Candidate:
        return screening.Candidate(self.constraint.evaluator, self.size, self.iterations)

    def evaluate(self, context: StepContext, stores: bool) -> None:
        super().evaluate(context, stores)
        if self.jacobian is not None or self.rows is None:
            return
        evaluator, count = self.constraint.evaluator, self.constraint.shape[0]
        size = max(count * constants.CHEAP_WORK // evaluator.work, evaluator.batch_size)
        found = self._evaluated_at(self.constraint.shuffle.batch(count, context.step, size))
        if len(unheld := self._unheld(found)):
            # The very worst lie close together, where one would do.
            stride = int(len(unheld) / (_GROWTH * len(self.rows))) + 1
            self.rows = torch.cat([self.rows, unheld[::stride]]).sort().values
            self.values = self.forecast = self._within_set(found)
            self.violation = float(evaluator.limits.excess(self.values).norm())

    def _unheld(self, values: Tensor) -> Tensor:
        """The rows that may join, worst first. A point's values may differ in their units."""
        sizes = self.constraint.limits.excess(values).abs()
        worst = self.scattered(self.picked(sizes)).view(self.constraint.shape).amax(0)
        ratios = (sizes.view(self.constraint.shape) / worst).flatten()
        rows = (ratios > _UNHELD).nonzero()[:, 0]
        return rows[ratios[rows].argsort(descending=True, stable=True)]

    def _values(self) -> Tensor:
        if self.rows is None:
            return super()._values()
        points = (self.rows // self.constraint.shape[1:].numel()).unique_consecutive()
        return self._within_set(self._evaluated_at(points))

    def _next_rows(self, values: Tensor) -> Tensor | None:
        return self.rows

    def _evaluated_at(self, points: Tensor) -> Tensor:
        """A copy of `values`, with fresh ones at these `points`."""
        evaluator, shape = self.constraint.evaluator, self.constraint.shape
        found = evaluator.at(points).raw_values().view(-1, *shape[1:])
        values = self.values.view(shape).index_copy(0, points.to(found.device), found).flatten()
        evaluator.check_values(values, found.sum())
        return values

    def _within_set(self, values: Tensor) -> Tensor:
        assert self.rows is not None
        return self.constraint.limits.lower.index_copy(0, self.rows, values[self.rows])
