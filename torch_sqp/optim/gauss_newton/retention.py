"""Collocation points that stay for later steps, as in the retain-resample-release of Daw et al.

Fresh points seldom fall into a shock, and the steps in between undo what the last one there taught.
So points whose residuals stand out stay, with so little weight that they decide only what the
step's own points leave open.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.evaluation.evaluator import Evaluator

# A residual stands out at this multiple of the median one.
_OUTSTANDING = 25.0
# The retained points' weight and their most number, beside the step's own.
_WEIGHT, _SHARE = 0.01, 0.25
# The chance that a step releases a point. Without it those that no step can fit would gather.
_RELEASE = 1 / 32
# Random points come within so many of their mean gaps of the domain's ends, 99 times in 100.
_MARGIN = 5


class Block(NamedTuple):
    """Residuals with this `factor` in the loss: at the step's `own` points, then retained ones.

    `evaluator` is at all of these `points`, which are None if they come with other data.
    """

    factor: float
    own: Evaluator
    evaluator: Evaluator
    points: Tensor | None

    @staticmethod
    def of(
        factor: float, whole: Evaluator, drawn: Tensor | None, retained: Tensor | None
    ) -> "Block":
        """The step's own points are those `drawn` from the `whole` block, or all if it is None."""
        own, points = whole, whole.coordinates
        if drawn is not None:
            own, points = whole.at(drawn), None if points is None else points[drawn]
        if points is None or retained is None or retained.shape[1:] != points.shape[1:]:
            return Block(factor, own, own, points)
        # The user may have moved on to another domain.
        retained, (lowest, highest) = retained.to(points), points.aminmax(dim=0)
        margin = (highest - lowest) * _MARGIN / len(points)
        is_inside = retained.clamp(lowest - margin, highest + margin) == retained
        points = torch.cat([points, retained[is_inside[..., None].flatten(1).all(1)]])
        return Block(factor, own, whole.at_coordinates(points), points)

    @property
    def weights(self) -> Tensor:
        """Of each row's square in the merit function."""
        weights = torch.full_like(self.evaluator.limits.lower, self.factor / self.own.size)
        weights[self.own.size :] *= _WEIGHT
        return weights

    def loss(self, residuals: Tensor) -> Tensor:
        """Its term in the loss that the user stated, which has no retained points."""
        return self.factor * residuals[: self.own.size].square().mean()

    def retained(self, residuals: Tensor, generator: torch.Generator) -> Tensor | None:
        """The points that stay, by their `residuals`; None if there are none."""
        points, count = self.points, self.own.shape[0]
        assert points is not None
        sizes = residuals.cpu().view(len(points), -1).norm(dim=1)
        stays = sizes > _OUTSTANDING * sizes[:count].median()
        # A retained point's residual is small only for as long as steps see it.
        stays[count:] = sizes[count:] > 0
        stays &= torch.rand(len(sizes), generator=generator, device="cpu") >= _RELEASE
        if not (number := min(int(stays.sum()), int(_SHARE * count))):
            return None
        return points[torch.multinomial(sizes * stays, number, generator=generator)]
