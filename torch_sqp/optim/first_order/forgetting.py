"""When Adam's second moment is to forget multipliers that have since fallen.

It would remember an overshoot for 1/(1 - β₂) steps, and shorten all of them. Only squared norms are
compared, so a run whose multipliers stay zero is Adam's own.
"""

from typing import NamedTuple

from torch_sqp.optim.first_order import constants


class Squares(NamedTuple):
    """Running means of squared gradient norms.

    Attributes:
        loss, lagrangian: The loss's and the Lagrangian's, with the second moment's memory.
        added: What the multipliers have added to the former lately.
    """

    loss: float = 0.0
    lagrangian: float = 0.0
    added: float = 0.0

    @property
    def is_inflated(self) -> bool:
        """Whether the multipliers' part in the moment is over twice what they add now."""
        return self.lagrangian > self.loss + 2 * max(self.added, 0.0)

    def then(
        self, loss: float, lagrangian: float, count: int, beta2: float, forgets: bool
    ) -> "Squares":
        """With these gradient norms of step number `count`, from 1."""
        slow, fast = (1 - beta2) / (1 - beta2**count), max(constants.MULTIPLIER_SHARE, 1 / count)
        share = max(slow, constants.MULTIPLIER_SHARE * forgets)
        return Squares(
            self.loss + slow * (loss**2 - self.loss),
            self.lagrangian + share * (lagrangian**2 - self.lagrangian),
            self.added + fast * (lagrangian**2 - loss**2 - self.added),
        )
