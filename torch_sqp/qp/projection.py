"""The one QP that every direction reduces to: a projection onto linearised constraints.

With W = H⁻¹ diagonal, minimising gᵀd + ½ dᵀHd is the same as moving the target -Wg as little as
possible in the H-norm. For multipliers y the best step inside the box has a closed form, so a
solver only has to find the m numbers y, and any y can be checked by the rows alone.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.qp.jacobian import Jacobian

TINY = 1e-300
# Added to a Gram matrix with unit diagonal so that dependent rows can be factorised: about a
# thousand times the round-off in its entries.
REGULARIZATION = 1e-13
# Ten units of float64 round-off, over the tolerance below.
_CANCELLATION = 2e-8


def tolerance(dtype: torch.dtype) -> float:
    """The relative KKT residual at which an answer counts as right: about half the digits."""
    return 1e-7 if dtype == torch.float64 else 3e-4


class Box(NamedTuple):
    """Lower and upper limits on a vector; either may be infinite."""

    lower: Tensor
    upper: Tensor

    def clip(self, vector: Tensor) -> Tensor:
        return torch.clamp(vector, self.lower, self.upper)

    def nearest_zero(self) -> Tensor:
        return self.lower.relu().minimum(self.upper)

    def excess(self, vector: Tensor) -> Tensor:
        """How far each entry lies above (positive) or below (negative) its limits."""
        return vector - self.clip(vector)

    def slack(self, vector: Tensor) -> Tensor:
        """The distance of each entry from its nearer limit; negative outside."""
        return torch.minimum(vector - self.lower, self.upper - vector)

    def around(self, point: Tensor) -> "Box":
        """The limits on a step that starts at `point`."""
        return Box(self.lower - point, self.upper - point)

    def including(self, point: Tensor) -> "Box":
        """The limits widened just enough to hold `point`."""
        return Box(torch.minimum(self.lower, point), torch.maximum(self.upper, point))

    def narrowed(self, margin: Tensor) -> "Box":
        """The limits moved inwards by `margin`, but by no more than a quarter of their distance."""
        margin = torch.minimum(margin, (self.upper - self.lower) / 4)
        return Box(self.lower + margin, self.upper - margin)

    def take(self, rows: Tensor | None) -> "Box":
        return self if rows is None else Box(self.lower[rows], self.upper[rows])

    def to(self, dtype: torch.dtype) -> "Box":
        return Box(self.lower.to(dtype), self.upper.to(dtype))


class Effort(NamedTuple):
    """Which solver answered, after how many iterations, and with what relative KKT residual."""

    solver: str = "none"
    iterations: int = 0
    residual: float = 0.0

    def then(self, later: "Effort") -> "Effort":
        """The effort of two solves together."""
        return Effort(
            self.solver if later.solver == "none" else later.solver,
            self.iterations + later.iterations,
            max(self.residual, later.residual),
        )


class Solution(NamedTuple):
    """Multipliers y (m,), the rows J d(y) (m,) of their step, and the effort spent."""

    multipliers: Tensor
    rows: Tensor
    effort: Effort


@dataclass
class Geometry:
    """J and the weights W (n,; None for the identity), with what several QPs over them share.

    `damped` promises that every QP over this geometry is damped well above round-off, so that the
    Gram matrix alone can be trusted and no answer needs refining against J.
    """

    jacobian: Jacobian
    weights: Tensor | None = None
    damped: bool = False

    @cached_property
    def gram(self) -> Tensor:
        """J W Jᵀ, (m, m)."""
        return self.jacobian.gram(self.weights, precise=not self.damped)

    @cached_property
    def row_norms(self) -> Tensor:
        """The W-norm of each row, with 1 in place of 0 so that it can divide."""
        norms = self.gram.diagonal().sqrt()
        return norms.masked_fill_(norms < 1e-140, 1.0)

    def move(self, multipliers: Tensor) -> Tensor:
        """W Jᵀ y, (n,)."""
        move = self.jacobian.transposed_times(multipliers)
        return move if self.weights is None else move.mul_(self.weights)


@dataclass
class Projection:
    """Minimise ½‖d - target‖²_H + Σ eᵢ²/(2 dampingᵢ) with J d - e in `rows` and d in `box`.

    Without `damping` the rows are hard (e = 0). A missing `target` is zero.
    """

    geometry: Geometry
    target: Tensor | None
    rows: Box
    box: Box | None = None
    damping: Tensor | None = None

    @cached_property
    def target_rows(self) -> Tensor:
        """J target, (m,)."""
        jacobian = self.geometry.jacobian
        return jacobian.zeros(jacobian.m) if self.target is None else jacobian.times(self.target)

    def unclipped_step(self, multipliers: Tensor) -> Tensor:
        step = self.geometry.move(-multipliers)
        return step if self.target is None else step.add_(self.target)

    def step(self, multipliers: Tensor) -> Tensor:
        """d(y) = clip(target - W Jᵀ y), (n,)."""
        step = self.unclipped_step(multipliers)
        return step if self.box is None else self.box.clip(step)

    def rows_at(self, multipliers: Tensor) -> Tensor:
        """J d(y), (m,); through the Gram matrix where that can be trusted."""
        if self.box is None and self.geometry.damped:
            return torch.addmv(self.target_rows, self.geometry.gram, multipliers, alpha=-1)
        return self.geometry.jacobian.times(self.step(multipliers))

    def softened(self, multipliers: Tensor, rows: Tensor) -> Tensor:
        """J d - e, the quantity that must lie within the row limits."""
        if self.damping is None:
            return rows
        return torch.addcmul(rows, self.damping, multipliers, value=-1)

    @cached_property
    def size(self) -> Tensor:
        """The H-norm of the target plus the longest move that a single row asks for."""
        limits = self.rows.nearest_zero()
        size = limits.abs_().add_(self.target_rows.abs()).div_(self.geometry.row_norms).max() + TINY
        if self.target is None or (self.box is None and self.geometry.damped):
            return size
        # The target's own length matters when J is applied to it: that is where round-off enters.
        squares, weights = self.target.square(), self.geometry.weights
        if weights is not None:
            squares = torch.where(weights > 0, squares / weights, 0.0)
        return size + squares.sum().sqrt()

    def residual(self, multipliers: Tensor, rows: Tensor) -> float:
        """The relative KKT residual of y, given rows = J d(y); infinite if anything is NaN.

        Stationarity and the box hold by construction. What is left is that each row lies within
        its limits, and on the limit that the sign of its multiplier names.
        """
        norms = self.geometry.row_norms
        value = self.softened(multipliers, rows)
        gap = value - self.rows.clip(torch.addcmul(value, norms * norms, multipliers))
        size = self.size
        if self.geometry.damped:  # Light damping makes large multipliers, and G y rounds with them.
            size = torch.add(size, multipliers.abs() @ norms, alpha=_CANCELLATION)
        residual = float(torch.linalg.vector_norm(gap.div_(norms), torch.inf) / size)
        return residual if residual == residual else float("inf")
