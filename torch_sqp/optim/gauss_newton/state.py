"""What SQPGaussNewton remembers between steps."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from torch_sqp.optim.checkpoint import formats
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as

# A settled step that has not cut the violation by this factor multiplies the stiffness by it.
_STIFFENING = 4.0
# Beyond this the residuals would be lost in the constraints' round-off.
_MOST_STIFFNESS = 1e8
# At this stiffness independent rows have so little violation left that removing it is cheap.
_FIRM = 100.0
# A step that attends to the violation divides the stiffness by this.
_RELAXING = 1.1
# After so many fresh samples of points a step is 1/√2 as long, and it goes on falling by that law.
_SAMPLES = 4
# Shorter steps mend a residual in a thin layer more slowly than momentum makes new ones.
_LEAST_SHARE = 1 / 8
# Two evaluations on the same points agree to this share, even where round-off is most of them.
_SAME = 1e-3


@dataclass(frozen=True)
class State(formats.State):
    # λ over the mean squared row of the weighted residuals' Jacobian.
    damping: float = saved_as("damping", 1.0)
    # The last step (n,), and the multipliers (m,) that the constraints' damping is centred on.
    velocity: Tensor | None = saved_as("velocity", None)
    centre: Tensor | None = saved_as("centre", None)
    # The weight of all constraints over that of all residuals.
    stiffness: float = saved_as("stiffness", 1.0)
    # The violation that the last settled step left.
    record: float = saved_as("record", math.inf)
    # The squared norm of all residuals and constraints where the last step ended, and the number
    # of steps that began with another one, and so with fresh points.
    reached: float | None = saved_as("reached", None)
    samples: int = saved_as("samples", 0)
    # By condition, the places (k,) of the points that stay, and those points or their numbers.
    kept: dict[str, tuple[Tensor, Tensor]] = saved_as("kept", default_factory=dict)
    # By block of residuals, the sum of the last step's own points, and the points that stay.
    retained: dict[int, tuple[float, Tensor | None]] = saved_as("retained", default_factory=dict)
    # By constraint, the violation beyond which the run counts as moving away.
    alarms: dict[str, float] = saved_as("alarms", default_factory=dict)

    def met(self, size: float) -> tuple["State", float]:
        """Note a step whose values have this `size`. Also returns the share of it to take.

        A whole step fits fresh points at the expense of all others, and the error then jumps about.
        Such steps seldom settle, so multipliers serve once. Stale ones would bend the network.
        """
        if self.reached is None or math.isclose(size, self.reached, rel_tol=_SAME):
            return self, 1.0
        state = replace(self, samples=self.samples + 1, centre=None)
        return state, max((1 + state.samples / _SAMPLES) ** -0.5, _LEAST_SHARE)

    def settled(self, multipliers: Tensor, violation: float) -> "State":
        """The method of multipliers' update, once the residuals are what holds a violation up."""
        is_slow = violation > self.record / _STIFFENING
        stiffness = min(self.stiffness * (_STIFFENING if is_slow else 1.0), _MOST_STIFFNESS)
        return replace(self, centre=multipliers, stiffness=stiffness, record=violation)

    def stiffened(self) -> "State":
        """For steps that noise keeps from settling, as with minibatches of data."""
        return replace(self, stiffness=min(self.stiffness * _STIFFENING**0.5, _MOST_STIFFNESS))

    def firmed(self) -> "State":
        """For a slight violation that looks costly to remove: towards `_FIRM`, from either side.

        On fresh points the cost is noisy, and the steps that find it low would ratchet it up.
        """
        return replace(self, stiffness=min(max(_FIRM, self.stiffness / 2), 2 * self.stiffness))

    def relaxed(self) -> "State":
        """Soft constraints let the fit advance fastest."""
        return replace(self, stiffness=max(self.stiffness / _RELAXING, 1.0))

    def converted(self, conversion: Conversion) -> "State":
        return replace(self, velocity=conversion(self.velocity))

    def invalidated(self, change: Change) -> "State":
        return replace(self, velocity=None, reached=None) if change.moved else self
