"""The Jacobian of one step, whose columns for wide layers are never multiplied out.

The inner product of a ⊗ b and c ⊗ d is (a · c)(b · d). With k such terms a row, an (i, j) weight
costs k² (i + j) for an entry of J Jᵀ where its stored columns would cost i j.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_sqp.common.tensors import widened
from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.jacobians.assembly import check_size
from torch_sqp.jacobians.outer import Outer, Rows, dense, have_same_normals

# Rows of the Gram matrix formed at a time: enough for a fast product, and few enough to skip most
# of the upper triangle.
_BAND = 128
# The least damping of a row of unit length. With a thousand close points, the Gram matrix's
# round-off would outweigh a tenth of it.
LEAST_DAMPING = 1e-13
# Multiplying two terms' products entry by entry costs as much as so many more columns.
_OVERHEAD = 32
# Factors are tried only where they could pay with so many terms a row: a value and a derivative.
_LEAST_TERMS = 2

# Some rows of J, and their derivatives with respect to one parameter tensor.
Strip = tuple[slice, Rows]


class Matrix:
    """A float64 J (m, n): the `stored` columns, in order, and those that are `factored`.

    Each of the latter is a span of columns and its strips. Rows in no strip are zero there.
    `is_stored` (n,) marks the former.
    """

    def __init__(self, stored: Tensor, factored: Sequence[tuple[slice, list[Strip]]] = ()) -> None:
        self.stored, self._factored, self.m = stored, factored, len(stored)
        n = stored.shape[1] + sum(span.stop - span.start for span, _ in factored)
        self.is_stored = stored.new_ones(n, dtype=torch.bool)
        for span, _ in factored:
            self.is_stored[span] = False
        # The factors by which `scale` has multiplied the columns that are not stored.
        self._scales = stored.new_ones(n)

    @staticmethod
    def of(evaluators: Sequence[Evaluator], values: Tensor, may_factor: bool) -> "Matrix":
        """The Jacobian of these functions, one below the other, which now have `values` (m,)."""
        flat, m, sizes = evaluators[0].flat, len(values), [each.size for each in evaluators]
        strips: dict[int, list[Strip]] = defaultdict(list)
        starts, unread = list(itertools.accumulate(sizes, initial=0)), 0
        for evaluator, (start, stop) in zip(evaluators, itertools.pairwise(starts), strict=True):
            if (columns := evaluator.layer_rows()) is None:
                unread += evaluator.size * evaluator.width
                check_size("the residuals and constraints", 0, unread, flat)
                for position, rows in _stored_rows(evaluator, values[start:stop]).items():
                    strips[position].append((slice(start, stop), rows))
                continue
            for index, column in enumerate(columns):
                for position, found in column.items():
                    strips[position].append((slice(start + index, stop, len(columns)), found))

        factors = {p: _factors(found, m) for p, found in strips.items() if may_factor}
        factored = {position: found for position, found in factors.items() if found is not None}
        widths = [0 if p in factored else size for p, size in enumerate(flat.sizes)]
        check_size("the residuals and constraints", 0, m * sum(widths), flat)
        stored = values.new_zeros(m, sum(widths))
        for position, block in enumerate(stored.split(widths, dim=1)):
            for span, found in () if position in factored else strips[position]:
                block[span] = dense(_widened(found)).flatten(1)
        spans = {p: slice(flat.offsets[p], flat.offsets[p] + flat.sizes[p]) for p in factored}
        matrix = Matrix(stored, [(spans[p], found) for p, found in factored.items()])
        sums = matrix.times(values.new_ones(flat.n))
        for evaluator, own in zip(evaluators, sums.split(sizes), strict=True):
            evaluator.check_derivative(own.sum())
        return matrix

    def scale(self, factors: Tensor) -> None:
        """Multiply the columns by `factors` (n,), which are equal within a factored weight."""
        if factors.ne(1).any():
            self.stored.mul_(factors[self.is_stored])
            self._scales = self._scales * factors
            vars(self).pop("squares", None)
            vars(self).pop("gram", None)

    def times(self, vector: Tensor) -> Tensor:
        """J v, (m,)."""
        product, scaled = self.stored @ vector[self.is_stored], vector * self._scales
        for columns, strips in self._factored:
            for span, rows in strips:
                product[span] += _times(rows, scaled[columns])
        return product

    def transposed_times(self, multipliers: Tensor) -> Tensor:
        """Jᵀ y, (n,)."""
        product = torch.zeros_like(self._scales)
        for columns, strips in self._factored:
            for span, rows in strips:
                own = multipliers[span]
                part = rows.transposed_times(own) if isinstance(rows, Outer) else own @ rows
                product[columns] += part.flatten()
        return (product * self._scales).masked_scatter_(self.is_stored, multipliers @ self.stored)

    @cached_property
    def squares(self) -> Tensor:
        """Each row's squared length (m,)."""
        if self._factored:
            return self.gram.diagonal()
        return torch.linalg.vector_norm(self.stored, dim=1).square()

    @cached_property
    def gram(self) -> Tensor:
        """J Jᵀ, (m, m). Only one triangle is computed."""
        gram = self.stored.new_zeros(self.m, self.m)
        _add_products(gram, self.stored, self.stored, 1.0, is_symmetric=True)
        # The squares of each row's terms, which set its round-off however far they cancel.
        bulk = gram.diagonal().clone()
        for columns, strips in self._factored:
            factor = float(self._scales[columns.start]) ** 2
            for index, (span, rows) in enumerate(strips):
                for other_span, other in strips[: index + 1]:
                    _add_products(gram[span, other_span], rows, other, factor, other is rows)
                if isinstance(rows, Outer):
                    squares = rows.left.square().sum(2) * rows.right.square().sum(2)
                    bulk[span] += factor * squares.sum(0)
        # Each pair of rows has been added on one side of the diagonal.
        diagonal = gram.diagonal().clone()
        gram = gram + gram.T
        gram.diagonal().copy_(diagonal + LEAST_DAMPING * (bulk - diagonal).relu())
        return gram


def _stored_rows(evaluator: Evaluator, values: Tensor) -> dict[int, Tensor]:
    """By position, the columns of each parameter tensor that the function depends on."""
    flat, found = evaluator.flat, {}
    for tile in evaluator.jacobian(values).tiles:
        for position, (offset, size) in enumerate(zip(flat.offsets, flat.sizes, strict=False)):
            if size and tile.column <= offset < tile.columns.stop:
                found[position] = tile.values.narrow(1, offset - tile.column, size)
    return found


def _factors(strips: list[Strip], m: int) -> list[Strip] | None:
    """The strips of one weight in float64 and in few terms, or None if storing it is cheaper."""
    outers = [rows for _, rows in strips if isinstance(rows, Outer)]
    if not outers or not have_same_normals(outers):
        return None
    i, j = outers[0].left.shape[2], outers[0].right.shape[2]
    if i * j <= _LEAST_TERMS**2 * (i + j + _OVERHEAD):
        return None
    result = [(span, _widened(r.merged() if isinstance(r, Outer) else r)) for span, r in strips]
    terms = sum(rows.left.shape[:2].numel() for _, rows in result if isinstance(rows, Outer))
    plain = sum(len(rows) for _, rows in result if not isinstance(rows, Outer))
    cost = terms**2 * (i + j + _OVERHEAD) + (2 * terms + plain) * plain * i * j
    return result if cost < m**2 * i * j else None


def _widened(rows: Rows) -> Rows:
    """In float64, and flat unless in factors."""
    if not isinstance(rows, Outer):
        return widened(rows).reshape(len(rows), -1)
    normals = None if rows.normals is None else F.normalize(widened(rows.normals))
    return Outer(widened(rows.left), widened(rows.right), normals)


def _times(rows: Rows, vector: Tensor) -> Tensor:
    if isinstance(rows, Outer):
        return rows.times(vector.view(rows.left.shape[2], -1))
    return rows @ vector


def _add_products(
    block: Tensor, rows: Rows, others: Rows, factor: float, is_symmetric: bool
) -> None:
    """Add `factor` times the inner products; if `is_symmetric`, none above the diagonal."""
    if isinstance(rows, Outer) and not isinstance(others, Outer):
        return _add_products(block.T, others, rows, factor, False)
    if isinstance(others, Outer) and not isinstance(rows, Outer):
        block.add_(torch.stack([_times(others, row) for row in rows]), alpha=factor)
        return
    if isinstance(rows, Outer) and isinstance(others, Outer) and rows.normals is not None:
        lost = rows.along(rows.normals), others.along(rows.normals)
        _add_products(block, *lost, -factor, is_symmetric)
    for start in range(0, len(block), _BAND):
        band, seen = slice(start, start + _BAND), slice(start + _BAND if is_symmetric else None)
        if isinstance(rows, Outer) and isinstance(others, Outer):
            part = block.new_zeros(block[band, seen].shape)
            for left, right in zip(rows.left[:, band], rows.right[:, band], strict=True):
                for lefts, rights in zip(others.left[:, seen], others.right[:, seen], strict=True):
                    part.addcmul_(left @ lefts.T, right @ rights.T)
        else:
            assert isinstance(rows, Tensor) and isinstance(others, Tensor)
            part = rows[band] @ others[seen].T
        block[band, seen].add_(part.tril_(start) if is_symmetric else part, alpha=factor)
