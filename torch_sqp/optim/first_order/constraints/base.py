"""What the engine asks of a constraint, whatever its kind.

For a new kind, subclass `ConstraintState`, and say in `kinds.py` when it is chosen. It is enforced
by the projection if it is an `Exact`, by the multiplier update if it is an `Estimated`, and
otherwise by its own `measure` and `adapt`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

from torch_sqp.common.overrides import replaced
from torch_sqp.monitor.record import Reading
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, Saved, saved_as
from torch_sqp.optim.first_order.constraints.context import (
    AttachedConstraint,
    Proposal,
    StepContext,
)
from torch_sqp.problem.parameters import Buffer
from torch_sqp.problem.statement import Batch

T = TypeVar("T", bound="ConstraintState")


@dataclass(kw_only=True)
class ConstraintState(Saved):
    """What is known of one constraint. Vectors are float64 (m,), over all of its rows.

    A step works on a shallow copy and replaces fields. Only `commit` may write into a tensor.

    Attributes:
        values: As last measured; never a forecast.
        multipliers: Those that are reported, and with which the constraint joins Adam's gradient.
        outer: For a constraint c = combine(μ) on k means, the derivative ∂c/∂μ (m, k).
        saturated: Whether the ceiling holds the multipliers back.
        constraint: What this is the state of. Only the copies that `attached_to` makes know it.
    """

    values: Tensor = saved_as("values")
    multipliers: Tensor = saved_as("multipliers")
    outer: Tensor | None = saved_as("outer", None)
    saturated: bool = saved_as("saturated", False)
    constraint: AttachedConstraint = field(init=False, repr=False)

    @classmethod
    def begun(cls: type[T], constraint: AttachedConstraint, multipliers: Tensor) -> T:
        """A state that knows nothing but its `multipliers`."""
        return cls(values=constraint.limits.clip(0 * multipliers), multipliers=multipliers)

    def attached_to(self: T, constraint: AttachedConstraint) -> T:
        return replaced(self, constraint=constraint)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "constraint"}

    def fits(self, constraint: AttachedConstraint) -> bool:
        """False if a loaded checkpoint has another number of means for this constraint."""
        return self.outer is None or self.outer.shape[1] == constraint.streaming.entry_shape.numel()

    def measure(self, context: StepContext, gradient: Buffer) -> None:
        """Bring the values up to date, and add Jᵀy to `gradient` as far as the loss has not."""
        raise NotImplementedError

    def adapt(self, context: StepContext, proposal: Proposal) -> None:
        """Learn from the step's metric, which is known only after `measure`."""

    def commit(self) -> None:
        """Finish the step. Safe to repeat."""

    def converted(self, conversion: Conversion) -> "ConstraintState":
        """With every tensor that runs over the parameters put through `conversion`."""
        return self

    def invalidated(self, change: Change) -> "ConstraintState":
        """Without what was measured before the parameters or the data jumped."""
        raise NotImplementedError

    def note_restoration(self, values: Tensor) -> None:
        """Restoration has moved the parameters, and the evaluator has just found these `values`."""
        self.values = values

    def needs_restoration(self) -> bool:
        """Whether its steps alone would leave it violated as lr vanishes."""
        return self.constraint.statement.fn is not None

    def touched(self) -> Iterable[int]:
        """The positions of the parameters that it depends on."""
        return self.constraint.evaluator.touched

    def reading(self) -> Reading:
        raise NotImplementedError

    def weigh(self, batch: Batch) -> Tensor | None:
        """For `batch_term`: weights under which a batch's mean entry estimates y · values.

        At the ceiling there are none: a step without the term shows the loss's own gradient, and
        so whether the ceiling should rise.
        """
        constraint = self.constraint
        is_unknown = self.outer is None and batch.indices is None
        if self.saturated or is_unknown or not self.fits(constraint):
            return None
        shape = constraint.shape[1:] if self.outer is None else constraint.streaming.entry_shape
        if batch.values.shape[1:] != shape:
            raise ValueError(
                f"{constraint.label}: batch_term needs what fn would return, of shape "
                f"{(len(batch.values), *shape)}, not {tuple(batch.values.shape)}"
            )
        if self.outer is not None:
            return (self.multipliers @ self.outer).view(shape)
        return self._point_weights(batch)

    def _point_weights(self, batch: Batch) -> Tensor:
        assert batch.indices is not None
        shape = self.constraint.shape
        indices = batch.indices.to(self.multipliers.device)
        return self.multipliers.view(shape).index_select(0, indices).mul_(shape[0])
