"""A constraint Jacobian as a linear operator, stored only where it can be non-zero."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

# Columns of Jᵀy formed at a time, and entries of J that a Gram product scales at a time. Either
# temporary stays in cache.
_BLOCK, _GRAM_BLOCK = 2**18, 2**16
# Up to this many entries one dense float64 matrix is faster than tiles, and more accurate.
_SMALL = 2**18


class Tile(NamedTuple):
    """A dense piece of a Jacobian, and the position of its top left entry."""

    row: int
    column: int
    values: Tensor

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.values.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.column, self.column + self.values.shape[1])


@dataclass(frozen=True)
class Jacobian:
    """An (m, n) matrix made of tiles that do not overlap.

    `slack_rows` lists rows that own a slack variable. Their columns, the last of the n, form a
    negated identity block that is never stored.
    """

    tiles: tuple[Tile, ...]
    m: int
    n: int
    dtype: torch.dtype
    device: torch.device
    slack_rows: Tensor | None = None

    @staticmethod
    def of(matrix: Tensor) -> "Jacobian":
        """Wrap a dense (m, n) matrix."""
        m, n = matrix.shape
        return Jacobian((Tile(0, 0, matrix),), m, n, matrix.dtype, matrix.device)

    @staticmethod
    def stack(
        parts: Sequence["Jacobian"], n: int, dtype: torch.dtype, device: torch.device
    ) -> "Jacobian":
        """Put `parts`, of which there may be none, one below the other."""
        if len(parts) == 1:
            return parts[0]
        tiles, m = [], 0
        for part in parts:
            tiles += [Tile(tile.row + m, tile.column, tile.values) for tile in part.tiles]
            m += part.m
        return Jacobian(tuple(tiles), m, n, dtype, device)

    def compact(self) -> "Jacobian":
        """A small Jacobian as one float64 tile; a large one as it is."""
        if not self.is_small or (self._whole and self.dtype == torch.float64):
            return self
        return Jacobian.of(self.dense())

    def with_slacks(self, rows: Tensor) -> "Jacobian":
        """[J, -I], with one new column for each of `rows`."""
        return replace(self, n=self.n + len(rows), slack_rows=rows) if len(rows) else self

    @property
    def is_small(self) -> bool:
        return max(self.m, 1) * self.n <= _SMALL

    @cached_property
    def _whole(self) -> bool:
        return len(self.tiles) == 1 and self.tiles[0].values.shape == (self.m, self.n)

    @property
    def _first_slack(self) -> int:
        return self.n - (0 if self.slack_rows is None else len(self.slack_rows))

    def touches(self, column: int) -> bool:
        return any(tile.column <= column < tile.columns.stop for tile in self.tiles)

    def zeros(self, *shape: int) -> Tensor:
        """Float64 zeros on this operator's device."""
        return torch.zeros(shape, dtype=torch.float64, device=self.device)

    def times(self, vector: Tensor) -> Tensor:
        """J v: (n,) to float64 (m,)."""
        vector = vector.to(self.dtype)
        if self._whole:
            return self.tiles[0].values.mv(vector).double()
        product = self.zeros(self.m)
        for tile in self.tiles:
            product[tile.rows] += tile.values.mv(vector[tile.columns])
        if self.slack_rows is not None:
            product[self.slack_rows] -= vector[self._first_slack :]
        return product

    def transposed_times(self, multipliers: Tensor) -> Tensor:
        """Jᵀ y: (m,) to a new (n,) tensor of the operator's type."""
        multipliers = multipliers.to(self.dtype)
        if self._whole:
            return multipliers @ self.tiles[0].values
        return self.add_transposed(multipliers.new_zeros(self.n), multipliers)

    def add_transposed(
        self, vector: Tensor, multipliers: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        """Add diag(weights) Jᵀ y to `vector` (n,) in place, by blocks that stay in cache."""
        multipliers = multipliers.to(self.dtype)
        if self._whole and self.n <= _BLOCK:
            return _add_product(vector, self.tiles[0].values, multipliers, weights)
        for tile in self.tiles:
            for index, block in enumerate(tile.values.split(_BLOCK, dim=1)):
                start = tile.column + index * _BLOCK
                span = slice(start, start + block.shape[1])
                part = None if weights is None else weights[span]
                _add_product(vector[span], block, multipliers[tile.rows], part)
        if self.slack_rows is not None:
            pull, span = multipliers[self.slack_rows], slice(self._first_slack, None)
            vector[span] -= pull if weights is None else pull * weights[span]
        return vector

    def gram(self, weights: Tensor | None = None, *, precise: bool = True) -> Tensor:
        """J diag(weights) Jᵀ as float64 (m, m), without a second copy of J.

        Blocks of columns are always summed in float64. With `precise` they are also multiplied in
        float64, which takes twice as long for a float32 J.
        """
        dtype = torch.float64 if precise else self.dtype
        if self._whole:
            return _weighted_product(self.tiles[0].values, self.tiles[0].values, weights, dtype)
        gram = self.zeros(self.m, self.m)
        for index, left in enumerate(self.tiles):
            for right in self.tiles[index:]:
                start = max(left.column, right.column)
                stop = min(left.columns.stop, right.columns.stop)
                if start >= stop:
                    continue
                block = _weighted_product(
                    left.values[:, start - left.column : stop - left.column],
                    right.values[:, start - right.column : stop - right.column],
                    None if weights is None else weights[start:stop],
                    dtype,
                )
                gram[left.rows, right.rows] += block
                if right is not left:
                    gram[right.rows, left.rows] += block.T
        if self.slack_rows is not None:
            gram.diagonal()[self.slack_rows] += (
                1.0 if weights is None else weights[self._first_slack :]
            )
        return gram

    def dense(self, columns: Tensor | None = None) -> Tensor:
        """The float64 matrix, or only the `columns` given by ascending indices."""
        if columns is None:
            if self._whole:
                return self.tiles[0].values.double()
            matrix = self.zeros(self.m, self.n)
            for tile in self.tiles:
                matrix[tile.rows, tile.columns] = tile.values
            if self.slack_rows is not None:
                slacks = torch.arange(self._first_slack, self.n, device=self.device)
                matrix[self.slack_rows, slacks] = -1.0
            return matrix
        matrix = self.zeros(self.m, len(columns))
        for tile in self.tiles:
            inside = (columns >= tile.column) & (columns < tile.columns.stop)
            matrix[tile.rows, inside] = tile.values[:, columns[inside] - tile.column].double()
        if self.slack_rows is not None:
            (inside,) = torch.where(columns >= self._first_slack)
            matrix[self.slack_rows[columns[inside] - self._first_slack], inside] = -1.0
        return matrix

    def checksum(self) -> Tensor:
        """A float64 scalar that is finite only if every entry is."""
        return sum((tile.values.sum() for tile in self.tiles), self.zeros())


def _add_product(
    vector: Tensor, matrix: Tensor, multipliers: Tensor, weights: Tensor | None
) -> Tensor:
    if weights is None:
        return vector.addmv_(matrix.T, multipliers)
    return vector.addcmul_(matrix.T.mv(multipliers), weights)


def _weighted_product(
    left: Tensor, right: Tensor, weights: Tensor | None, dtype: torch.dtype
) -> Tensor:
    """left diag(weights) rightᵀ in float64, multiplied in `dtype` by blocks of columns."""
    width = max(_GRAM_BLOCK // max(len(left), 1), 4096)
    if left.shape[1] <= width:
        return _block_product(left, right, weights, dtype).double()
    total = left.new_zeros(len(left), len(right), dtype=torch.float64)
    lefts = left.split(width, 1)
    rights = lefts if right is left else right.split(width, 1)
    scales = [None] * len(lefts) if weights is None else weights.split(width)
    for block, other, scale in zip(lefts, rights, scales, strict=True):
        total.add_(_block_product(block, other, scale, dtype))
    return total


def _block_product(
    left: Tensor, right: Tensor, weights: Tensor | None, dtype: torch.dtype
) -> Tensor:
    rows = left.to(dtype)
    columns = (rows if right is left else right.to(dtype)).T
    return (rows if weights is None else rows * weights.to(dtype)).mm(columns)
