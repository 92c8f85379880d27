"""Evaluators for the residuals of a least-squares objective, whose points change in each step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_sqp.data.points import point_count
from torch_sqp.errors import SQPError
from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.evaluation.problem import Problem
from torch_sqp.evaluation.survey import EXAMINED_POINTS
from torch_sqp.jacobians.assembly import MAX_ROWS
from torch_sqp.problem.least_squares import LeastSquares, blocks_of
from torch_sqp.problem.statement import Statement


def check_rows(what: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise SQPError(
            f"{what} would put {rows:,} rows into one step, and the limit is {MAX_ROWS:,}. "
            "Use fewer points or a lower max_rows. SQPGaussNewton draws from any number only if "
            "it can differentiate each point alone: see 'Many points' in docs/physics.md."
        )


class _ResidualEvaluator(Evaluator):
    """Residuals need not have one row a point: a `torch.cat` of several kinds has more."""

    def _plan(self, args: Sequence[Any], output: Tensor) -> None:
        if output.shape[:1] != (point_count(args),):
            self.statement = replace(self.statement, pointwise=False)
        may_be_pool = self.statement.pointwise and point_count(args) <= EXAMINED_POINTS
        if not may_be_pool:
            check_rows(self.label, output.numel())
        super()._plan(args, output)


class ResidualEvaluators:
    """Hands out evaluators for each step's residuals, and examines a function only once."""

    def __init__(self) -> None:
        self._known: dict[Any, Evaluator] = {}

    def of(self, objective: LeastSquares, problem: Problem) -> list[tuple[float, Evaluator]]:
        """Each block's factor and evaluator."""
        blocks, known, found = blocks_of(objective), {}, []
        for number, (factor, residuals) in enumerate(blocks):
            label = "the residual function" + f" of block {number + 1}" * (len(blocks) > 1)
            key = (problem, label, *_signature(residuals))
            evaluator = self._known.get(key)
            if evaluator is None or evaluator.is_provisional:
                evaluator = _ResidualEvaluator(residuals, label, problem.flat, problem.ranks)
            if not evaluator.size:
                raise ValueError(f"{label} returned no residuals, so their mean is undefined")
            evaluator.rebind(residuals)
            known[key] = evaluator
            found.append((factor, evaluator))
        self._known = known
        return found


def _signature(residuals: Statement) -> list[Any]:
    """What must be the same for an evaluator to serve again."""
    parts: list[Any] = [id(getattr(residuals.fn, "__code__", residuals.fn))]
    for arg in tree_leaves(residuals.args):
        is_data = isinstance(arg, Tensor) and not isinstance(arg, nn.Parameter)
        parts.append((arg.shape, arg.dtype) if is_data else id(arg))
    return parts
