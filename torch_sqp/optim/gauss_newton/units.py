"""The unit in which a step measures each parameter tensor, so that physical units need no care.

A temperature of 293 or a modulus of 2e11 is far from where a network starts. Steps that treat all
parameters alike get there by saturating the hidden layers, which then cannot learn. So a large
tensor is measured by its own size. And while the target is far, the tensors in which the values
are linear, such as an output layer, are measured by the distance that is left. An entry
that acts on a far finer scale than its tensor's, such as 10⁻⁹ seconds, gets a finer unit.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.common.tensors import widened
from torch_sqp.optim.gauss_newton.matrix import Matrix
from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.qp.projection import TINY

# Values count as linear if a long move changes them as predicted, to within this share.
_LINEAR = 1e-3
# One unit moves the residuals at most so many times as far as zeroing any one entry would.
_COARSEST = 100.0


class Rows(NamedTuple):
    """A `span` of the rows of a `matrix` in units, their values and distances from the limits.

    `sizes` splits them into parts of one kind each. `values_at` evaluates them at another point.
    """

    matrix: Matrix
    span: slice
    values: Tensor
    excess: Tensor
    sizes: list[int]
    values_at: Callable[[Tensor], Tensor]


def own_sizes(flat: FlatParameters, point: Tensor, lateness: float) -> Tensor:
    """For each entry of `point` (n,), its tensor's root mean square, or its least unit."""
    units, most_entries = [], max(flat.sizes)
    for part, tensor in zip(point.split(flat.sizes), flat.tensors, strict=True):
        size = part.square().mean().sqrt()
        units.append(size.clamp(min=_least_unit(tensor, most_entries, lateness)).expand_as(part))
    return torch.cat(units)


def _least_unit(tensor: Tensor, most_entries: int, lateness: float) -> float:
    """1, and less for a hidden layer's weights and for a coefficient beside a network.

    In equal units the hidden layers' many entries take nearly all of a step, and the first layer,
    which sets how fine a detail the network can show, hardly moves. A lone coefficient could go as
    far as a whole layer, and jump over a pole at zero. The two powers are measured, not derived.

    Late in a run the least damping limits the accuracy, and a finer unit would only add to it. So
    a hidden layer's rises to 1 with `Sample.lateness`.
    """
    if tensor.dim() == 0:
        return most_entries ** (-1 / 3)
    return 1.0 if tensor.dim() == 1 else max(min(tensor.shape), 1) ** ((lateness - 1) / 4)


def refined(units: Tensor, point: Tensor, jacobian: Tensor, excess: Tensor, count: int) -> Tensor:
    """`units` (n,), but finer where the residuals, which are the first `count` rows, ask it.

    None gets finer than the move that the violated constraints ask of its entry. Residuals that
    vanish where their entries do would otherwise hold them at zero.
    """
    columns, rows = jacobian[:count].norm(dim=0), jacobian[count:]
    size = (columns * point.abs()).max().maximum(excess[:count].norm())
    if not 0 < _COARSEST * size < (columns * units).max():
        return units
    asked = (excess[count:].abs() / (rows.square().sum(1) + TINY)).nan_to_num() @ rows.abs()
    return units.minimum(asked.maximum(_COARSEST * size / columns))


def extent(point: Tensor, units: Tensor) -> float:
    """The length of `point` in these units, and at least 1."""
    return max(float((point / units).norm()), 1.0)


def stretch(flat: FlatParameters, point: Tensor, units: Tensor, rows: Rows) -> Tensor | None:
    """Factors (n,) for the units if the rows' limits are far. It may move the parameters."""
    distance = _distance(rows)
    if distance <= extent(point, units):
        return None
    linear = _linear_entries(flat, point, units, rows, distance)
    return torch.ones_like(units).masked_fill(linear, distance) if linear.any() else None


def _distance(rows: Rows) -> float:
    """How long a step would take the farthest part of the rows to its limits."""
    gaps = [float(part.norm()) for part in rows.excess.split(rows.sizes)]
    slopes = [float(part.sum().sqrt()) for part in rows.matrix.squares[rows.span].split(rows.sizes)]
    return max((gap / slope for gap, slope in zip(gaps, slopes, strict=True) if slope), default=0.0)


def _linear_entries(
    flat: FlatParameters, point: Tensor, units: Tensor, rows: Rows, distance: float
) -> Tensor:
    """A mask (n,) of the tensors in which the rows are linear, each alone and all together."""
    # Irregular, so that no symmetry hides a curvature.
    move = distance * units * torch.arange(1, flat.n + 1, device=point.device).sin()

    def is_linear(mask: Tensor) -> bool:
        there = flat.clip(point + move * mask)
        predicted = rows.matrix.times((widened(there) - point) / units)[rows.span]
        if not predicted.any():
            return False
        error = rows.values_at(there) - rows.values - predicted
        return bool(error.norm() <= _LINEAR * predicted.norm())

    linear = torch.zeros_like(point, dtype=torch.bool)
    for start, size in zip(flat.offsets, flat.sizes, strict=False):
        mask = torch.zeros_like(linear)
        mask[start : start + size] = True
        if is_linear(mask):
            linear |= mask
    return linear & is_linear(linear)
