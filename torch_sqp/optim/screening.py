"""Which rows of a large constraint to differentiate, and whether to store their Jacobian."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter

from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.jacobians.assembly import fits
from torch_sqp.qp.projection import Box

# A constraint with no more inequalities than this is always differentiated whole. Of a larger one,
# this many rows may join the active ones in a step: a step costs the square of its stored rows, and
# mending the worst of a network's violations mends most of the others too.
SCREENED_FROM = 128
# A function that computes no more than this many tensor entries a row is one of the parameters
# themselves, such as WᵀW, and conjugate gradients need few iterations. A network's outputs at
# nearby points are nearly parallel rows, and need many.
_WORK_A_ROW, _FEW_ITERATIONS, _MANY_ITERATIONS = 16, 4, 300
# The overhead of a product, in the time of one tensor entry; and the multiplications in that time.
_OVERHEAD, _MULTIPLICATIONS = 100_000, 10


class Candidate(NamedTuple):
    """So many `rows`, for which a solver by products would take these `iterations`, if known."""

    evaluator: Evaluator
    rows: int
    iterations: float | None


def are_stored(candidates: Sequence[Candidate], solver: str) -> list[bool]:
    """Whether to store each Jacobian, which is by estimated work.

    Their stored rows are factorised together, so many small constraints count as one large one.
    """
    alone = [_is_stored(each, each.rows, solver) for each in candidates]
    total = sum(each.rows for each in itertools.compress(candidates, alone))
    return [
        is_stored and (each.rows == total or _is_stored(each, total, solver))
        for each, is_stored in zip(candidates, alone, strict=True)
    ]


def independent_groups(candidates: Sequence[Candidate], solver: str) -> list[list[int]]:
    """The candidates' numbers, in groups that share no parameter and so have a QP each.

    Stored rows then cost a factorisation for each group, in place of the cube of them all. A group
    is closed once that outweighs a QP's overhead. Unstored rows gain nothing, and join the last.
    """
    overhead = _OVERHEAD + candidates[0].evaluator.flat.total
    groups, small, unstored = [], list[int](), []
    for part in linked([each.evaluator.reach for each in candidates]):
        if not all(are_stored([candidates[number] for number in part], solver)):
            unstored += part
            continue
        if sum(candidates[number].rows for number in small) ** 3 > _MULTIPLICATIONS * overhead:
            groups.append(small)
            small = []
        small += part
    return [sorted(group) for group in (*groups, small, unstored) if group]


def linked(reaches: Sequence[Sequence[int]]) -> list[list[int]]:
    """The numbers of `reaches`, in the connected components of those that overlap."""
    parents, first_at = list(range(len(reaches))), dict[int, int]()

    def root(number: int) -> int:
        while parents[number] != number:
            parents[number] = parents[parents[number]]
            number = parents[number]
        return number

    for number, reach in enumerate(reaches):
        for other in {first_at.setdefault(position, number) for position in reach}:
            parents[root(other)] = number
    components: dict[int, list[int]] = {}
    for number in range(len(reaches)):
        components.setdefault(root(number), []).append(number)
    return list(components.values())


def is_tall(rows: int, width: int) -> bool:
    """Whether the `rows` far outnumber their weights. No more than those can bind."""
    return rows > 2 * width


def is_direct(evaluator: Evaluator, rows: int) -> bool:
    """Whether so many `rows` are a cheap function of about as many weights, or of more."""
    has_no_data = all(isinstance(arg, Parameter) for arg in evaluator.statement.args or [None])
    entries = evaluator.size + evaluator.width * has_no_data
    return evaluator.work <= _WORK_A_ROW * entries and not is_tall(rows, evaluator.width)


def is_chain(evaluator: Evaluator) -> bool:
    """Whether to mend a few violated rows would only worsen their neighbours, as in a table."""
    return not evaluator.is_disjoint and is_direct(evaluator, evaluator.size)


def _is_stored(candidate: Candidate, total: int, solver: str) -> bool:
    evaluator, rows, iterations = candidate
    if solver == "qpth":
        return True
    if evaluator.is_disjoint and iterations is None:
        return False
    if iterations is None:
        iterations = _FEW_ITERATIONS if is_direct(evaluator, rows) else _MANY_ITERATIONS
    width, work = evaluator.width, evaluator.work
    if evaluator.is_pointwise:  # A point's rows come from its own pass, and all meet every weight.
        one_pass = (work / evaluator.size + width / _MULTIPLICATIONS) * rows
        differentiating = one_pass + rows * width
    else:
        one_pass = work + width
        differentiating = rows * one_pass
    factorising = rows * (rows * width + total**2) / _MULTIPLICATIONS
    # Each change of the active bounds, or of a chain's active rows, takes a new factorisation.
    is_searched = is_chain(evaluator) and not evaluator.statement.limits.is_equality
    if is_searched or evaluator.flat.bounds is not None:
        factorising *= _FEW_ITERATIONS
    storing = differentiating + factorising
    is_cheaper = storing <= iterations * (_OVERHEAD + 3 * one_pass)
    return (is_cheaper and fits(total, rows * width, evaluator.flat)) or not evaluator.has_products


def picked(vector: Tensor, rows: Tensor | None) -> Tensor:
    """The entries of `vector` (m,) at `rows`, or all if that is None."""
    return vector if rows is None else vector[rows]


def scattered(part: Tensor, rows: Tensor | None, like: Tensor) -> Tensor:
    """The inverse of `picked`, with zeros elsewhere in a vector `like` (m,)."""
    return part if rows is None else torch.zeros_like(like).index_copy_(0, rows, part)


def is_overtaken(rows: Tensor | None, slack: Tensor, move: Tensor) -> bool:
    """Whether a row outside `rows` is within its last `move` (m,) of a limit, or beyond it."""
    return rows is not None and bool((slack - move.abs()).index_fill_(0, rows, 0.0).min() < 0)


def nearest(
    values: Tensor,
    limits: Box,
    multipliers: Tensor | None = None,
    reach: Tensor | None = None,
    quota: int = SCREENED_FROM,
) -> Tensor | None:
    """Ascending indices of the rows to differentiate, or None for all.

    These are the equalities, all rows with a multiplier, and a `quota` of those that are violated
    or within `reach` of a limit, worst first. Without a `reach`, the nearest rows fill the quota.
    """
    if len(values) <= SCREENED_FROM:
        return None
    equal = limits.lower == limits.upper
    active = equal if multipliers is None else equal | (multipliers != 0)
    slack = limits.slack(values)
    near = ~active & (slack < (torch.inf if reach is None else reach))
    equalities, actives, close = torch.stack([equal.sum(), active.sum(), near.sum()]).tolist()
    if len(values) - equalities <= SCREENED_FROM:
        return None
    priority = slack.masked_fill(active, -torch.inf).masked_fill_(~(near | active), torch.inf)
    count = actives + min(close, quota)
    return priority.topk(count, largest=False, sorted=False).indices.sort().values
