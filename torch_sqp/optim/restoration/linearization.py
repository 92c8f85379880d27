"""The constraints' Jacobian during restoration, in whichever form is cheapest for each."""

import torch
from torch import Tensor

from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.evaluation.problem import Problem
from torch_sqp.evaluation.streaming import StreamingEvaluator
from torch_sqp.optim import screening
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.operator import Operator

# The minibatches behind an estimated Jacobian: enough for Newton's method to take few steps.
_BATCHES = 32
# The iterations of conjugate gradients that a rough solve for inequalities is expected to take.
_ITERATIONS = 10
# Once they have failed, a Jacobian is stored if that costs no more than so many of them.
_LAST_RESORT = 10_000


class Linearization:
    """Takes the Jacobian at one point after another.

    Attributes:
        is_thrifty: Whether to leave it unstored where that is cheaper.
        is_estimate: Whether part of the last Jacobian was estimated from samples.
        is_rough: Whether its QPs go to conjugate gradients, which stop early.
    """

    def __init__(self, problem: Problem, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self.is_thrifty, self.is_estimate, self.is_rough = True, False, False
        self._may_estimate, self._is_stored = True, False
        self._estimates: dict[str, Tensor] = {}
        self._draws = 0

    def refine(self) -> bool:
        """The last Jacobian has failed: give up one saving that it made, if any is left."""
        if self.is_estimate:
            self._may_estimate = False
        elif self.is_thrifty and not self._is_stored:
            self.is_thrifty = False
        else:
            return False
        return True

    def forget_estimates(self) -> None:
        """They have served badly: take new ones, at the new point and from other samples."""
        self._estimates, self._draws = {}, self._draws + 1

    def at(self, values: Tensor, multipliers: Tensor) -> tuple[Operator, Tensor]:
        """The Jacobian of the rows worth differentiating here, and their indices among all.

        The constraints must have just been evaluated. Rows with `multipliers` (m,) are among them.
        """
        problem, offset = self._problem, 0
        parts, chosen, stored = list[Operator](), [], {}
        self.is_estimate = False
        for name, evaluator in problem.evaluators.items():
            own = slice(offset, offset := offset + evaluator.size)
            rows, is_stored = self._rows(evaluator, values[own], multipliers[own])
            numbers = torch.arange(own.start, own.stop, device=values.device)
            chosen.append(numbers if rows is None else numbers[rows])
            if not is_stored:
                parts.append(evaluator.operator(rows)[1])
                continue
            stored[name] = len(chosen[-1])
            problem.check_size(stored)
            estimate = self._estimate(name, evaluator, rows)
            parts.append(estimate or evaluator.jacobian(values[own], rows))
        jacobian = problem.stack_any(parts)
        self.is_rough = not (isinstance(jacobian, Jacobian) or jacobian.is_disjoint)
        self._is_stored = isinstance(jacobian, Jacobian)
        return jacobian.compact() if isinstance(jacobian, Jacobian) else jacobian, torch.cat(chosen)

    def _rows(
        self, evaluator: Evaluator, values: Tensor, multipliers: Tensor
    ) -> tuple[Tensor | None, bool]:
        """The rows to differentiate, or None for all, and whether to store their Jacobian."""
        limits = evaluator.limits
        if evaluator.is_disjoint and self._solver != "qpth":
            # Only cuts need such rows stored, and they take a few at a time.
            rows = screening.nearest(values, limits)
            is_few = len(screening.picked(values, rows)) <= screening.SCREENED_FROM
            return (rows, True) if is_few and not self.is_thrifty else (None, False)
        violated = int(limits.excess(values).count_nonzero())
        # Unstored rows are cheap, so as many again may join the violated ones.
        quota = 2 * violated + screening.SCREENED_FROM
        rows = screening.nearest(values, limits, multipliers, quota=quota)
        iterations = None if self.is_thrifty else _LAST_RESORT
        if self.is_thrifty and (limits.lower < limits.upper).all():
            iterations = _ITERATIONS
        count = evaluator.size if rows is None else len(rows)
        if screening.is_stored(evaluator, count, self._solver, iterations):
            return screening.nearest(values, limits, multipliers), True
        return rows, False

    def _estimate(self, name: str, evaluator: Evaluator, rows: Tensor | None) -> Jacobian | None:
        """For means over much data. Their own Jacobian is taken on a sample, and serves again."""
        if (
            not (self._may_estimate and isinstance(evaluator, StreamingEvaluator))
            or evaluator.count <= evaluator.batch_size
        ):
            return None
        outer = evaluator.outer()
        # The means' gradients serve again even where `combine` bends, but each costs a pass.
        self.is_estimate, is_of_means = True, outer.shape[1] <= max(len(outer), _BATCHES)
        if name not in self._estimates:
            weights = outer.new_ones(outer.shape[1]).diag() if is_of_means else outer
            self._problem.check_size({name: len(weights)})
            chunks = evaluator.draws.draw(self._draws, evaluator.batch_size, _BATCHES)
            self._estimates[name] = evaluator.estimated_jacobian(chunks, weights)
        basis, picked = self._estimates[name], slice(None) if rows is None else rows
        matrix = outer[picked].to(basis) @ basis if is_of_means else basis[picked]
        return Jacobian.of(matrix, evaluator.flat.shards)
