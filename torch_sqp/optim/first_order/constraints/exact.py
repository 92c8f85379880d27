"""A constraint that is evaluated whole, and that each step is projected onto.

A stored Jacobian serves for several steps, while J d forecasts the values well. One that is not
stored is taken anew in every step, from the same pass as the values.
"""

import bisect
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_sqp.common.tensors import largest, squared_length
from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.monitor.record import Reading
from torch_sqp.optim import screening
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.constraints.context import (
    AttachedConstraint,
    Proposal,
    StepContext,
)
from torch_sqp.problem.parameters import Buffer
from torch_sqp.qp.jacobian import Jacobian, Tile
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import TINY, Box

# A step's share in the running means of the rows' changes and of the solver's iterations.
_RECENT = 0.2


def is_cheap(evaluator: Evaluator) -> bool:
    return evaluator.work <= max(constants.CHEAP_WORK, evaluator.flat.total)


@dataclass(kw_only=True)
class Exact(ConstraintState):
    # The values as the linear model has carried them since they were measured.
    forecast: Tensor = saved_as("forecast")
    # The last QP's multipliers, and the mean of past multipliers that Adam's first moment holds.
    qp_multipliers: Tensor = saved_as("qp_multipliers")
    momentum_multipliers: Tensor = saved_as("momentum_multipliers")
    # The mean length of the terms yᵢ∇cᵢ that have gone into that moment.
    momentum_terms: Tensor | None = saved_as("momentum_terms", None)
    # The share of each row's response to its multiplier that the capped H⁻¹ shows.
    shown: Tensor = saved_as("shown")
    # The last step's squared H-norm, over the parameters that a stored Jacobian reaches.
    squared_step: float = saved_as("squared_step", math.inf)
    # How far recent unconstrained steps would have moved each row, on average.
    typical_change: Tensor = saved_as("typical_change")
    # The Jacobian of the ascending `rows`, or of all if that is None.
    jacobian: Operator | None = saved_as("jacobian", None)
    rows: Tensor | None = saved_as("rows", None)
    # Steps since the values were evaluated, the steps allowed, and the lr at that time.
    age: int = saved_as("age", 0)
    interval: int = saved_as("interval", 1)
    lr: float = saved_as("lr", 0.0)
    # The stored Jacobian's age in steps, and the error that it has gathered, in typical changes.
    jacobian_age: int = saved_as("jacobian_age", 0)
    drift: float = saved_as("drift", 0.0)
    # For an unstored Jacobian: its rows' estimated lengths, and the products of recent QPs.
    row_lengths: Tensor | None = saved_as("row_lengths", None)
    iterations: float | None = saved_as("iterations", None)
    # The norm of the violation at the last evaluation.
    violation: float = saved_as("violation", 0.0)
    # The rows' typical length, by which violations of different constraints compare.
    unit: float = saved_as("unit", 1.0)
    # Where the model is inexact, `multipliers` is a mean of the QPs'; this sums its weights.
    is_inexact: bool = saved_as("is_inexact", False)
    weight: float = saved_as("weight", 0.0)
    # Whether the model had foreseen the last violation, which then is not just its own error.
    is_stuck: bool = saved_as("is_stuck", True)
    # In a step that evaluates: that norm in units, at the last evaluation, as forecast, and now.
    progress: list[float] | None = None
    # Also then: the forecast that the values have replaced.
    expected: Tensor | None = None

    @classmethod
    def begun(cls, constraint: AttachedConstraint, multipliers: Tensor) -> "Exact":
        zeros = torch.zeros_like(multipliers)
        return cls(
            values=constraint.limits.clip(zeros),
            multipliers=multipliers,
            forecast=zeros,
            qp_multipliers=zeros,
            momentum_multipliers=zeros,
            typical_change=zeros,
            shown=zeros + 1,
        )

    def export(self) -> dict[str, Any]:
        if not isinstance(jacobian := self.jacobian, Jacobian):
            return super().export()
        # Without rows there are no tiles, and an empty one keeps the type and the device.
        empty = 0, 0, jacobian.narrowed(jacobian.zeros(0, 0))
        tiles = [tuple(tile) for tile in jacobian.tiles] or [empty]
        return super().export() | {"jacobian": {"tiles": tiles, "m": jacobian.m, "n": jacobian.n}}

    @classmethod
    def imported(cls, saved: dict[str, Any]) -> "Exact":
        packed, jacobian = saved["jacobian"], None
        if packed is not None and packed["tiles"]:
            tiles = tuple(Tile(*tile) for tile in packed["tiles"] if tile[2].numel())
            like = packed["tiles"][0][2]
            jacobian = Jacobian(tiles, packed["m"], packed["n"], like.dtype, like.device)
        return super().imported(saved | {"jacobian": jacobian})

    def converted(self, conversion: Conversion) -> "Exact":
        assert isinstance(self.jacobian, Jacobian | None)
        return replace(self, jacobian=conversion.jacobian(self.jacobian))

    def invalidated(self, change: Change) -> "Exact":
        state = replace(self, jacobian=None, row_lengths=None, age=0)
        if change.has_new_data:
            # The multipliers of close points are large and cancel each other, but not at others.
            zeros = torch.zeros_like(self.multipliers)
            state.multipliers = state.qp_multipliers = state.momentum_multipliers = zeros
            state.weight = 0.0
        return state

    def commit(self) -> None:
        if not isinstance(self.jacobian, Jacobian):
            self.jacobian = None

    def note_restoration(self, values: Tensor) -> None:
        self.values, self.jacobian, self.age = values, None, 0

    def needs_restoration(self) -> bool:
        return self.is_inexact or bool(self.constraint.evaluator.moving_norms())

    def touched(self) -> Iterable[int]:
        assert self.jacobian is not None
        first = partial(bisect.bisect_left, self.constraint.flat.offsets)
        return [at for s in self.jacobian.spans() for at in range(first(s.start), first(s.stop))]

    def reading(self) -> Reading:
        """Between evaluations, the worse of the forecast and the last measurement."""
        limits, values = self.constraint.limits, self.values
        if self.age:
            worse = limits.slack(self.forecast) < limits.slack(values)
            values = torch.where(worse, self.forecast, values)
        return Reading(values, limits, conclusive=self.is_stuck)

    @property
    def share(self) -> float:
        """The share of the active rows that the Jacobian holds."""
        return 1.0

    def picked(self, vector: Tensor) -> Tensor:
        """The entries of `vector` (m,) that have a row in the Jacobian."""
        return screening.picked(vector, self.rows)

    def scattered(self, part: Tensor) -> Tensor:
        """The inverse of `picked`, with zeros elsewhere."""
        return screening.scattered(part, self.rows, self.values)

    def row_limits(self) -> Box:
        """The limits on J d."""
        return self.constraint.limits.around(self.forecast).take(self.rows)

    def evaluate(self, context: StepContext, stores: bool) -> None:
        """If it is time: evaluate, learn from the forecast's error, and drop an old Jacobian.

        Unless it `stores` its Jacobian, that comes from the same call.
        """
        evaluator, fixed = self.constraint.evaluator, self.constraint.statement.refresh
        self.progress = self.expected = None
        # Evaluations thus crowd to the end of a decaying schedule.
        is_new_lr = fixed is None and not self.lr / 3 <= context.lr <= 3 * self.lr
        if self.jacobian is not None and self.age < (fixed or self.interval) and not is_new_lr:
            return
        if self.jacobian is None and not stores:
            values = self._take_unstored(context)
        else:
            values = self._values()
            if not (self.age and self._may_keep_jacobian(values) and self.jacobian):
                self.jacobian, self.rows = None, self._next_rows(values)
        excesses = evaluator.limits.excess(torch.stack([self.forecast, values]))
        predicted, violation = vector_norm(excesses, dim=1).tolist()
        evaluator.check_values(values, violation)
        if self.age:
            self.progress = [each / self.unit for each in (self.violation, predicted, violation)]
            self.expected = self.forecast
            self.is_stuck = predicted > violation / 2
        self.values, self.forecast, self.violation = values, values, violation
        self.age, self.lr = 0, context.lr

    def _values(self) -> Tensor:
        return self.constraint.evaluator.values()

    def candidate(self) -> screening.Candidate:
        evaluator, limits = self.constraint.evaluator, self.constraint.limits
        rows = evaluator.size
        is_whole = rows <= screening.SCREENED_FROM or evaluator.statement.limits.is_equality
        if not (is_whole or evaluator.is_disjoint):
            active = (limits.lower == limits.upper) | (self.qp_multipliers != 0)
            newcomers = int((~active & (limits.slack(self.values) < 0)).sum())
            rows = int(active.sum()) + min(newcomers, screening.SCREENED_FROM)
        return screening.Candidate(evaluator, rows, self.iterations)

    def _take_unstored(self, context: StepContext) -> Tensor:
        """Returns the values. What is learnt of the rows' structure is checked now and then."""
        evaluator = self.constraint.evaluator
        lengths = self.row_lengths if context.step % constants.LONGEST_INTERVAL else None
        check = not context.step % constants.LONGEST_JACOBIAN_AGE
        values, self.jacobian = evaluator.operator(None, lengths, check, self.multipliers)
        self.row_lengths = None if self.jacobian.is_disjoint else self.jacobian.row_lengths
        self.rows, self.is_inexact = None, evaluator.statement.surrogate is not None
        return values

    def _may_keep_jacobian(self, values: Tensor) -> bool:
        """Compare the forecast with the true `values`, and set the interval to the next ones."""
        statement, evaluator = self.constraint.statement, self.constraint.evaluator
        miss, slack = values - self.forecast, evaluator.limits.slack(values)
        # An error far from the limits does no harm, so a row's slack adds to its unit.
        units = torch.add(self.typical_change, slack.relu(), alpha=0.1).add_(TINY)
        errors = self.picked(miss / units)
        error = float(vector_norm(errors)) / max(len(errors), 1) ** 0.5
        # Near a solution the step is far shorter than Adam's own, and an error that is small beside
        # the latter can still steer it. Such errors may add one step's gain to the Lagrangian.
        steering = float(self.qp_multipliers @ miss) / (self.squared_step + TINY)
        self.drift += max(error, constants.CHEAP_DRIFT * steering)
        # A row without a Jacobian has no forecast, so only its value can vouch for it.
        every_step = is_cheap(evaluator) or self.rows is not None
        if not every_step:
            wanted = self.age * (constants.COSTLY_ERROR / max(error, TINY)) ** 0.5
            longest = min(2 * self.interval, constants.LONGEST_INTERVAL)
            self.interval = max(round(min(max(wanted, self.interval / 2), longest)), 1)
        self.is_inexact = not every_step or statement.surrogate is not None
        return (
            every_step
            and statement.refresh is None
            and self.drift < constants.CHEAP_DRIFT
            and self.jacobian_age < constants.LONGEST_JACOBIAN_AGE
            and not screening.is_overtaken(self.rows, slack, miss)
        )

    def _next_rows(self, values: Tensor) -> Tensor | None:
        """Those that may reach a limit before the next evaluation, judged by the last interval."""
        reach = None
        if self.age and len(values) > screening.SCREENED_FROM:
            reach = 2 * largest(values - self.forecast).maximum(self.typical_change.max())
        return screening.nearest(values, self.constraint.limits, self.qp_multipliers, reach)

    def differentiate(self, context: StepContext, stores: bool) -> None:
        """Take the Jacobian that `evaluate` has left missing."""
        constraint = self.constraint
        if self.jacobian is None and not stores:
            self._take_unstored(context)
        elif self.jacobian is None:
            with constraint.evaluator.following():
                self.jacobian = constraint.evaluator.jacobian(self.values, self.rows)
            self.drift, self.jacobian_age = 0.0, 0
            if constraint.statement.samples is not None:
                self.outer = constraint.streaming.outer()

    def renew_graph(self) -> None:
        """Autograd refuses a graph whose parameters were written to, even with the same values."""
        if self.row_lengths is not None:
            self.jacobian = self.constraint.evaluator.operator(None, self.row_lengths)[1]

    def measure(self, context: StepContext, gradient: Buffer) -> None:
        """Call `evaluate` and `differentiate` first."""
        assert self.jacobian is not None
        if self.momentum_terms is None:
            lengths = self.scattered(self.jacobian.row_lengths)
            self.momentum_terms = self.momentum_multipliers.abs() * lengths
        if left := 1 - self.constraint.shared:
            multipliers = self.picked(self.multipliers)
            scaled = multipliers if left == 1 else left * multipliers
            self.jacobian.add_transposed(gradient.vector, scaled)

    def adapt(self, context: StepContext, proposal: Proposal) -> None:
        """Renew `unit` and `shown`, in the steps that have the capped shares.

        Where all of a row's entries are capped, Adam moves it further than the QP expects. Its
        multiplier would overshoot and swing, until the second moment had grown to the cap. Coupled
        rows take one share, so that terms which cancel in the QP still do.
        """
        jacobian = self.jacobian
        if proposal.capped_shares is None or jacobian is None or not jacobian.m:
            return
        shown = jacobian.row_squares(proposal.capped_shares) / (jacobian.row_lengths**2 + TINY)
        is_disjoint = self.constraint.evaluator.is_disjoint
        shown = self.scattered(shown) if is_disjoint else shown.max().expand_as(self.values)
        self.unit = float(jacobian.row_lengths.mean()) or self.unit
        self.shown = (constants.OVERSHOOT * shown).clamp_(max=1.0).where(shown > 0, 1.0)

    def note_iterations(self, count: int) -> None:
        """A mean, or one hard QP would have the Jacobian stored for many easy ones."""
        if not isinstance(self.jacobian, Jacobian):
            self.iterations = count + (1 - _RECENT) * ((self.iterations or count) - count)

    def note_step(self, step: Tensor, inverse_metric: Tensor) -> None:
        if isinstance(self.jacobian, Jacobian) and not self.is_inexact:
            parts = (squared_length(step[at], inverse_metric[at]) for at in self.jacobian.spans())
            self.squared_step = float(self.jacobian.shards.sum(sum(parts, step.new_zeros(()))))

    def advance(
        self,
        context: StepContext,
        change: Tensor,
        free_change: Tensor,
        found: Tensor,
        *in_momentum: Tensor,
    ) -> None:
        """Carry the state over a step whose QP has `found` these multipliers.

        The step makes a `change` in the Jacobian's rows, where Adam's own would make `free_change`.
        """
        self.qp_multipliers = self.scattered(found)
        self.momentum_multipliers, self.momentum_terms = map(self.scattered, in_momentum)
        self.forecast = self.forecast + self.scattered(change)
        if isinstance(self.jacobian, Jacobian):
            size = self.scattered(free_change).abs()
            self.typical_change = self.typical_change.lerp(size, _RECENT if self.weight else 1.0)
            # It fades, so that products get another try.
            self.iterations = self.iterations and self.iterations * (1 - constants.SPEED)
        # Multipliers flicker under an inexact model, and as lr vanishes: weigh them by lr then.
        lr, is_late = context.lr, context.averaging_factor == constants.LEAST_AVERAGING_FACTOR
        self.weight = (1 - constants.MULTIPLIER_SHARE) * self.weight + lr
        if not (self.is_inexact or is_late):
            self.multipliers = self.qp_multipliers
        elif lr > 0:
            self.multipliers = self.multipliers.lerp(self.qp_multipliers, lr / self.weight)
        self.age, self.jacobian_age = self.age + 1, self.jacobian_age + 1
