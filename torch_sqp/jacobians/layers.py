"""The Jacobian of many values that each belong to their own rows of a network's layers.

A weight W enters the autograd graph in products a W, in the forward pass and again in every
derivative that the function takes of the network. If row i of such a product serves one value
alone, that value's derivative is the outer product of a[i] and the product's cotangent g[i]. One
backward pass gives g for all values at once, however the function was written. The same holds for
a weight that is broadcast over the rows, such as a bias or a slope for each neuron.

A further pass with irregular seeds checks, in every call, that each row does serve one value.
The seeds bring all values to one scale, so that a small one cannot hide behind the others.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_sqp.common.graph import nodes
from torch_sqp.common.tensors import irregular, largest, widened
from torch_sqp.jacobians.outer import Outer, Rows, dense
from torch_sqp.jacobians.weights import (
    Weights,
    kind_of,
    note_results,
    results_of,
    shape_of,
    summed_to,
)

# Parameter entries that are not read from rows, such as an equation's coefficients, cost a pass
# each.
_MOST_OTHER_ENTRIES = 16
# How far padding to the value with the most rows may inflate a product.
_MOST_PADDING = 8
# The points that `vjp` takes at a time.
_POINTS = 1024
# For each kind of product, by the slot of a weight, where autograd keeps the other factor.
_OTHER_FACTOR = {
    "MmBackward0": {0: "_saved_mat2", 1: "_saved_self"},
    "AddmmBackward0": {2: "_saved_mat1"},
}
# Operations that broadcast a weight: the first hand their cotangent on to it as it is.
_ADDING = ("AddmmBackward0", "ExpandBackward0")
_ELEMENTWISE = tuple(f"{name}Backward0" for name in ("Add", "Sub", "Mul", "Div", "Addcmul"))


class _Use(NamedTuple):
    """The part of `weight` in graph node `node`, which is `factor` @ weight.

    `flipped` says that the node holds the transpose of that product. `factor` is None if the node
    broadcasts the weight, its operand number `slot`, over the rows.
    """

    weight: Any
    node: Any
    slot: int
    factor: Tensor | None = None
    flipped: bool = False

    def broadcast_rows(self, cotangent: Tensor) -> Tensor:
        """Each row's part (rows, entries) in the gradient of a weight that is broadcast."""
        rows = cotangent.reshape(shape_of(self.node))
        if kind_of(self.node) not in _ADDING:
            rows = self.node(rows)[self.slot]
        return summed_to(rows, shape_of(self.weight)).reshape(len(rows), -1)

    def gain(self, like: Tensor) -> Tensor | float:
        """About what takes the length of each row of a cotangent to that of its part in J."""
        if self.factor is not None:
            return self.factor.norm(dim=1)
        if kind_of(self.node) in _ADDING:
            return 1.0
        ones = like.new_ones(shape_of(self.node), dtype=results_of(self.node)[0].dtype)
        return self.node(ones)[self.slot].reshape(len(ones), -1).abs().amax(1)


class _Cotangent(NamedTuple):
    """A node's cotangent (rows, width) for one column of the values.

    `members` (points, most) lists the rows that serve each point, padded with `rows`. It is None
    if row i serves point i.
    """

    values: Tensor
    members: Tensor | None = None

    def grouped(self, matrix: Tensor, points: slice) -> Tensor:
        """The rows of `matrix` by point, as (most, points, width) with zeros for padding."""
        if self.members is None:
            return matrix[None, points]
        return torch.cat([matrix, matrix.new_zeros(1, matrix.shape[1])])[self.members[points].T]


class LayerJacobian:
    """The Jacobian of `output` (points, each), stored as the factors of its outer products."""

    def __init__(
        self,
        output: Tensor,
        inputs: Sequence[Tensor],
        weights: Weights,
        terms: list[list[tuple[_Use, _Cotangent]]],
        others: dict[int, Tensor],
    ) -> None:
        self.points, self.each = output.shape
        self._inputs, self._weights, self._terms, self._others = inputs, weights, terms, others

    @staticmethod
    @torch.no_grad()
    def of(output: Tensor, inputs: Sequence[Tensor]) -> "LayerJacobian | None":
        """None if the values share rows, or if many parameters cannot be read from rows."""
        note_results(output, inputs)
        weights = Weights(nodes(output), inputs)
        uses, others = _find_uses(weights, inputs)
        has_products = any(use.factor is not None for use in uses)
        if not has_products or sum(inputs[i].numel() for i in others) > _MOST_OTHER_ENTRIES:
            return None
        gains: dict[tuple[Any, bool], Any] = defaultdict(float)
        for use in uses:
            gains[use.node, use.flipped] += use.gain(output)
        cotangents = _cotangents(output, gains)
        if cotangents is None:
            return None
        terms: list[list[tuple[_Use, _Cotangent]]] = [[] for _ in cotangents]
        for column, found in zip(terms, cotangents, strict=True):
            for use in uses:
                values, members = found[use.node, use.flipped]
                values = use.broadcast_rows(values) if use.factor is None else values
                column.append((use, _Cotangent(values, members)))
        columns = {i: _columns(output, inputs[i]) for i in others}
        return LayerJacobian(output, inputs, weights, terms, columns)

    @torch.no_grad()
    def rows(self, column: int, points: slice = slice(None)) -> dict[int, Rows]:
        """By index of the input, the derivatives of one column of the values at these points."""
        parts: dict[Any, list[Rows]] = defaultdict(list)
        for use, cotangent in self._terms[column]:
            outer = cotangent.grouped(cotangent.values, points)
            if use.factor is None:
                parts[use.weight].append(outer.sum(0).reshape(-1, *shape_of(use.weight)))
            else:
                inner = cotangent.grouped(use.factor, points)
                parts[use.weight].append(
                    Outer(outer, inner) if use.flipped else Outer(inner, outer)
                )
        others = {i: columns[points, column] for i, columns in self._others.items()}
        return self._weights.chain(parts) | others

    def blocks(self, points: slice) -> list[Tensor]:
        """For each input, the rows (points · each, *shape) of these points."""
        columns, blocks = [self.rows(column, points) for column in range(self.each)], []
        for i, tensor in enumerate(self._inputs):
            if i in columns[0]:
                parts = [dense(column[i]) for column in columns]
                block = parts[0] if self.each == 1 else torch.stack(parts, dim=1)
            else:
                block = tensor.new_zeros(points.stop - points.start, self.each, *tensor.shape)
            blocks.append(block.reshape(-1, *tensor.shape).to(tensor.dtype))
        return blocks

    def vjp(self, seed: Tensor) -> list[Tensor]:
        """seedᵀ J for each input, given `seed` (points, each), without forming J."""
        totals = [torch.zeros_like(tensor) for tensor in self._inputs]
        for column, start in itertools.product(range(self.each), range(0, self.points, _POINTS)):
            points = slice(start, start + _POINTS)
            for i, rows in self.rows(column, points).items():
                if isinstance(rows, Outer):
                    totals[i] += rows.transposed_times(seed[points, column].to(rows.left))
                else:
                    totals[i] += torch.tensordot(seed[points, column].to(rows), rows, dims=1)
        return totals


def _find_uses(weights: Weights, inputs: Sequence[Tensor]) -> tuple[list[_Use], set[int]]:
    """The uses that are read from rows, and the indices of the inputs that are not."""
    uses, unread, outside = [], set(), set()
    for weight, sources in weights.sources.items():
        for node, slot in weights.consumers[weight]:
            if node in weights.sources:
                is_linear = kind_of(node) == "TBackward0"
            elif (use := _use(weight, node, slot)) is None:
                unread |= sources
                is_linear = False
            else:
                uses.append(use)
                is_linear = kind_of(node) in _OTHER_FACTOR
            if not is_linear:
                outside |= sources
    # A pass for each of a few entries asks nothing of how the function lays its rows out.
    others = outside if sum(inputs[i].numel() for i in outside) <= _MOST_OTHER_ENTRIES else unread
    return [use for use in uses if weights.sources[use.weight] - others], others


def _use(weight: Any, node: Any, slot: int) -> _Use | None:
    kind = kind_of(node)
    if kind == "AddmmBackward0" and not node._saved_alpha == node._saved_beta == 1:
        return None
    if slot in _OTHER_FACTOR.get(kind, ()):
        factor, flipped = getattr(node, _OTHER_FACTOR[kind][slot]).detach(), slot == 0
        return _Use(weight, node, slot, factor.T if flipped else factor, flipped)
    if kind in _ELEMENTWISE or (kind in _ADDING and slot == 0):
        own, whole = shape_of(weight), shape_of(node)
        if len(own) < len(whole) or own[:1] == (1,):
            return _Use(weight, node, slot)
    return None


def _cotangents(
    output: Tensor, gains: dict[tuple[Any, bool], Any]
) -> list[dict[tuple[Any, bool], _Cotangent]] | None:
    """For each column of `output`, the cotangents of the nodes; None if values share a row.

    A node's `gains` (rows,) take the length of a cotangent's row to that of its part in J.
    """
    (points, each), keys = output.shape, list(gains)
    edges = [GradientEdge(node, 0) for node, _ in keys]

    def backward(seed: Tensor) -> list[Tensor]:
        parts = torch.autograd.grad(output, edges, seed.expand_as(output), retain_graph=True)
        pairs = zip(parts, keys, strict=True)
        return [part.T if flipped else part.reshape(len(part), -1) for part, (_, flipped) in pairs]

    units = torch.eye(each, dtype=output.dtype, device=output.device)
    plain = [backward(unit) for unit in units]
    precision = max((torch.finfo(t.dtype) for t in (output, *plain[0])), key=lambda info: info.eps)

    def explains(owners: list[list[Tensor]]) -> bool:
        lengths = output.new_zeros(each, points)
        for length, parts, owned in zip(lengths, plain, owners, strict=True):
            for part, rows, gain in zip(parts, owned, gains.values(), strict=True):
                length.index_add_(0, rows, (gain * part.norm(dim=1)).to(length))
        # A value that was read as constant gets a huge seed, which shows any gradient that it has.
        seed = irregular(output.numel(), output).view(each, points)
        seed = seed / lengths.clamp(min=precision.tiny**0.5)
        found = backward(seed.T)

        def distance(others: Iterable[Tensor | int]) -> float:
            parts = zip(found, others, gains.values(), strict=True)
            return float(largest(torch.cat([gain * (a - b).norm(dim=1) for a, b, gain in parts])))

        error = distance(
            sum(seed[c, owners[c][k], None] * plain[c][k] for c in range(each))
            for k in range(len(keys))
        )
        # Two thirds of the digits: a mean leaves only a small trace in each of its many rows.
        tolerance = precision.eps ** (2 / 3)
        if tolerance < error <= tolerance**0.5:  # Terms may cancel, so round-off is measured.
            tolerance = 4 * distance(part / 3 for part in backward(3 * seed.T))
        return error <= tolerance

    in_order = torch.arange(points, device=output.device)
    aligned = all(len(part) == points for part in plain[0])
    if aligned and explains([[in_order] * len(keys)] * each):
        return [dict(zip(keys, map(_Cotangent, parts), strict=True)) for parts in plain]

    # Seeding point i with i scales the rows that serve it by i, which tells whose they are.
    labels = (in_order + 1)[:, None].to(output.dtype)
    owners = [
        [_owners(*pair, points) for pair in zip(parts, backward(labels * unit), strict=True)]
        for parts, unit in zip(plain, units, strict=True)
    ]
    if not explains(owners):
        return None
    result = []
    for parts, owned in zip(plain, owners, strict=True):
        members = [_members(*pair, points) for pair in zip(parts, owned, strict=True)]
        if any(found is None for found in members):
            return None
        result.append(dict(zip(keys, map(_Cotangent, parts, members), strict=True)))
    return result


def _owners(plain: Tensor, labelled: Tensor, points: int) -> Tensor:
    wide = widened(plain)
    ratios = (wide * labelled.to(wide.device)).sum(1) / wide.square().sum(1)
    return (ratios.nan_to_num(1.0).round().clamp(1, points).long() - 1).to(plain.device)


def _members(cotangent: Tensor, owners: Tensor, points: int) -> Tensor | None:
    """See `_Cotangent`. None if the points have very unequal numbers of rows."""
    (rows,) = torch.where(cotangent.ne(0).any(1))
    owners, order = owners[rows].sort(stable=True)
    counts = torch.bincount(owners, minlength=points)
    most = max(int(counts.max()), 1)
    if points * most > _MOST_PADDING * max(len(cotangent), points):
        return None
    places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[owners]
    members = rows.new_full((points, most), len(cotangent))
    members[owners, places] = rows[order]
    return members


def _columns(output: Tensor, tensor: Tensor) -> Tensor:
    """∂output/∂tensor (points, each, *shape), by differentiating seedᵀ J in the seed."""
    with torch.enable_grad():
        seed = torch.zeros_like(output, requires_grad=True)
        (product,) = torch.autograd.grad(output, tensor, seed, create_graph=True)
        columns = [torch.autograd.grad(x, seed, retain_graph=True)[0] for x in product.flatten()]
    return torch.stack(columns, dim=2).view(output.shape + tensor.shape).to(tensor.dtype)
