"""The constraints' Jacobian during restoration, in whichever form is cheapest for each."""

import torch
from torch import Tensor

from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.evaluation.problem import Problem
from torch_sqp.evaluation.streaming import StreamingEvaluator
from torch_sqp.optim import screening
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import Geometry

# The minibatches behind an estimated Jacobian: enough for Newton's method to take few steps.
_BATCHES = 32
# The fewest iterations that a rough solve for inequalities is expected to take.
_ITERATIONS = 10
# The most that it may take: through a network, and through a function of the weights alone. Those
# are cheap, and a chain of rows needs one for each.
_MOST_ITERATIONS, _MOST_DIRECT_ITERATIONS = 60, 1000
# Once they have failed, a Jacobian is stored if that costs no more than so many of them. Rows that
# far outnumber their weights are worth less, as cuts serve those better.
_LAST_RESORT, _TALL_LAST_RESORT = 10_000, 1000


def _last_resort(evaluator: Evaluator) -> int:
    return _TALL_LAST_RESORT if screening.is_tall(evaluator.size, evaluator.width) else _LAST_RESORT


def in_groups(problem: Problem, solver: str) -> list[Problem]:
    """The evaluated constraints, in groups that share no parameter."""
    if len(names := list(problem.evaluators)) < 2:
        return [problem]
    candidates = [
        screening.Candidate(each, each.size, None if each.is_disjoint else _last_resort(each))
        for each in problem.evaluators.values()
    ]
    groups = screening.independent_groups(candidates, solver)
    return [problem.part([names[number] for number in group]) for group in groups]


def components(problem: Problem) -> list[Problem]:
    """The smallest such groups."""
    names, reaches = list(problem.evaluators), [e.reach for e in problem.evaluators.values()]
    return [problem.part([names[number] for number in part]) for part in screening.linked(reaches)]


class Linearization:
    """Takes the Jacobian at one point after another.

    Attributes:
        is_estimate: Whether part of the last Jacobian was estimated from samples.
        is_stored: Whether all of it was stored.
        is_rough: Whether its QPs are solved by products, which stops early.
        iterations: What the last such solve took.
    """

    def __init__(self, problem: Problem, solver: str) -> None:
        self._problem, self._solver = problem, solver
        self.is_estimate = self.is_rough = self.is_stored = False
        # The savings: to estimate from samples, and to leave it unstored where that is cheaper.
        self._may_estimate = self._is_thrifty = True
        self._estimates: dict[str, Tensor] = {}
        self.iterations = 0

    def refine(self) -> bool:
        """The last Jacobian has failed: give up one saving that it made, if any is left."""
        if self.is_estimate:
            self._may_estimate = False
        elif self._is_thrifty and not self.is_stored:
            self._is_thrifty = False
        else:
            return False
        return True

    def at(self, values: Tensor, multipliers: Tensor | None = None) -> tuple[Operator, Tensor]:
        """The Jacobian of the rows worth differentiating here, and their indices among all.

        The constraints must have just been evaluated. Rows with `multipliers` (m,) are among them.
        """
        problem, offset = self._problem, 0
        parts, chosen, stored = list[Operator](), [], {}
        self.is_estimate = False
        multipliers = torch.zeros_like(values) if multipliers is None else multipliers
        evaluators, sizes = problem.evaluators, [each.size for each in problem.evaluators.values()]
        own = values.split_with_sizes(sizes), multipliers.split_with_sizes(sizes)
        options = list(map(self._options, evaluators.values(), *own))
        flags = screening.are_stored([candidate for candidate, _ in options], self._solver)
        for (name, evaluator), part, (_, picks), is_stored in zip(
            evaluators.items(), own[0], options, flags, strict=True
        ):
            numbers = torch.arange(offset, offset := offset + evaluator.size, device=values.device)
            chosen.append(screening.picked(numbers, rows := picks[is_stored]))
            if not is_stored:
                parts.append(evaluator.operator(rows)[1])
                continue
            stored[name] = len(chosen[-1])
            problem.check_size(stored)
            parts.append(self._estimate(name, evaluator, rows) or evaluator.jacobian(part, rows))
        jacobian = problem.stack_any(parts)
        self.is_rough = not (isinstance(jacobian, Jacobian) or jacobian.is_disjoint)
        self.is_stored = isinstance(jacobian, Jacobian)
        return jacobian.compact() if isinstance(jacobian, Jacobian) else jacobian, torch.cat(chosen)

    def geometry(self, jacobian: Operator, inverse_metric: Tensor | None) -> Geometry:
        """For the last `jacobian`."""
        are_direct = all(screening.is_direct(e, e.size) for e in self._problem.evaluators.values())
        products = _MOST_DIRECT_ITERATIONS if are_direct else _MOST_ITERATIONS
        metric = None if inverse_metric is None else inverse_metric.to(jacobian.dtype)
        return Geometry(jacobian, metric, rough=self.is_rough * products)

    def _options(
        self, evaluator: Evaluator, values: Tensor, multipliers: Tensor
    ) -> tuple[screening.Candidate, tuple[Tensor | None, Tensor | None]]:
        """What there is to store, and the rows (None for all) to take unstored and stored."""
        limits, iterations = evaluator.limits, None if self._is_thrifty else _last_resort(evaluator)
        if evaluator.is_disjoint and self._solver != "qpth":
            # Only cuts need such rows stored, and they take a few at a time.
            count = len(screening.picked(values, few := screening.nearest(values, limits)))
            iterations = iterations if count <= screening.SCREENED_FROM else None
            return screening.Candidate(evaluator, count, iterations), (None, few)
        violated = int(limits.excess(values).count_nonzero())
        # Unstored rows are cheap, so as many again may join the violated ones.
        quota = 2 * violated + screening.SCREENED_FROM
        rows = screening.nearest(values, limits, multipliers, quota=quota)
        if self._is_thrifty and (limits.lower < limits.upper).all():
            iterations = max(self.iterations, _ITERATIONS)
        candidate = screening.Candidate(evaluator, len(screening.picked(values, rows)), iterations)
        few = screening.nearest(values, limits, multipliers)
        return candidate, (rows, rows if screening.is_chain(evaluator) else few)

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
            chunks = evaluator.draws.draw(0, evaluator.batch_size, _BATCHES)
            self._estimates[name] = evaluator.estimated_jacobian(chunks, weights)
        basis, picked = self._estimates[name], slice(None) if rows is None else rows
        matrix = outer[picked].to(basis) @ basis if is_of_means else basis[picked]
        return Jacobian.of(matrix, evaluator.flat.shards)
