"""Limits at very many points: an augmented Lagrangian on minibatches, whose penalty sets itself.

Each row has a multiplier, renewed when its point is in a batch. The penalty ρ follows from the
gradient of a batch's violation, so no Jacobian is formed until restoration. Importance sampling
keeps a few large multipliers from filling Adam's second moment with their noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sqp.common.tensors import largest, widened
from torch_sqp.data.shuffle import repeats
from torch_sqp.errors import NonFiniteError
from torch_sqp.monitor.record import Reading
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.constraints.context import Proposal, StepContext
from torch_sqp.problem.parameters import Buffer
from torch_sqp.problem.statement import Batch
from torch_sqp.qp.projection import TINY, Box

# A violation is small if this share of an Adam step would remove it. The force on it then falls
# only with its root, or at a high lr the steps would renew it faster than it is removed.
_SMALL = 0.15
# The points at which the values' units are measured.
_UNIT_POINTS = 32


@dataclass(kw_only=True)
class Points(ConstraintState):
    """`values` and `multipliers` change in place, so that a step's cost follows the batch.

    A row's *weight* is its multiplier times the number of points, as befits a mean over a batch.
    """

    penalty: float = saved_as("penalty", 0.0)
    # At the peak lr: the penalty that the violation calls for, and one that matches Adam's step.
    wanted_penalty: float = saved_as("wanted_penalty", 0.0)
    matching_penalty: float = saved_as("matching_penalty", 0.0)
    # For each of a point's values, its size beside the others', as a power of ten.
    # `penalty` and `heaviest` are for values that have been divided by these.
    units: Tensor | float = saved_as("units", 1.0)
    # The largest weight that the ceiling allows.
    heaviest: float = saved_as("heaviest", math.inf)
    # Running means of a batch's squared violation, and of its squared gradient.
    squared_violation: float = saved_as("squared_violation", 0.0)
    squared_slope: float = saved_as("squared_slope", 0.0)
    # The largest norm that the gradient has had, with this constraint's term in it.
    longest: float = saved_as("longest", 0.0)
    # The point that was worst when it was last measured.
    worst: int = saved_as("worst", 0)
    # Whether the values are from before the parameters or the points were changed.
    is_stale: bool = saved_as("is_stale", True)
    # How often each point is drawn in this epoch; and from that, the draws after a point's first.
    visits: Tensor | None = saved_as("visits", None)
    revisits: Tensor | None = None
    # Within a step: the batch's points with their values and new multipliers.
    update: tuple[Tensor, Tensor, Tensor] | None = None
    # In some steps: the gradient (n,) of the batch's violation, and that violation's mean square.
    probe: tuple[Tensor, float] | None = None

    def invalidated(self, change: Change) -> "Points":
        return replace(self, is_stale=True)

    def _by_point(self, vector: Tensor) -> Tensor:
        return vector.view(self.constraint.shape)

    def _limits_at(self, indices: Tensor) -> Box:
        """By point, or a number where a limit is the same throughout."""

        def picked(limit: Tensor) -> Tensor:
            if not limit.stride(0):
                return limit[0]
            return self._by_point(limit).index_select(0, indices.to(limit.device))

        return Box(*map(picked, self.constraint.limits))

    def _worst_point(self, values: Tensor, limits: Box) -> int:
        """Its place among the points that have these flat `values`."""
        return int(limits.slack(values).argmin()) // self.constraint.shape[1:].numel()

    def note_restoration(self, values: Tensor) -> None:
        self.values, self.is_stale = values.clone(), False
        self.worst = self._worst_point(values, self.constraint.limits)
        if self.update is not None:
            indices, _, multipliers = self.update
            self.update = indices, self._by_point(values)[indices], multipliers

    def _point_weights(self, batch: Batch) -> Tensor:
        assert batch.indices is not None
        weights = super()._point_weights(batch)
        if self.penalty:
            penalty = self.penalty / self.units**2
            shifted = weights.div_(penalty).add_(widened(batch.values).to(weights))
            weights = self._limits_at(batch.indices).excess(shifted).mul_(penalty)
        most: Any = self.heaviest / self.units
        return weights.clamp_(-most, most)

    def measure(self, context: StepContext, gradient: Buffer) -> None:
        constraint, evaluator = self.constraint, self.constraint.evaluator
        if self.is_stale:
            self.note_restoration(evaluator.values())
        ranks, parts = constraint.problem.ranks, list[Any]()
        drawn = constraint.shuffle.batch(evaluator.count, context.step, evaluator.batch_size)
        own = drawn[ranks.number :: ranks.size]

        def weigh(values: Tensor) -> Tensor:
            weights = self._point_weights(Batch(values, values, points))
            parts.append((own, values[: len(own)], weights[: len(own)]))
            return weights * shares.view(-1, *[1] * (weights.dim() - 1)).to(weights)

        with evaluator.following():
            if constraint.shared < 1:
                points, visits = self._with_revisits(own, context.step, len(drawn))
                shares = (1 - constraint.shared) / len(drawn) / visits.double()
                evaluator.vjp_at(points, weigh, gradient)
            else:
                parts = [(b.indices, b.values, self._point_weights(b)) for b in constraint.batches]
            self._note(parts, context, gradient.vector)
            if not context.step % constants.UPDATE_INTERVAL and context.lr:
                is_due = not context.step % constants.LEAST_CHECK_INTERVAL
                if is_due or not isinstance(self.units, Tensor):
                    self._measure_units(drawn)
                self._probe(own, len(drawn))

    def _measure_units(self, drawn: Tensor) -> None:
        """A saturated value's gradient is short but may soon grow, so its slack counts too."""
        evaluator, (count, *shape) = self.constraint.evaluator, self.constraint.shape
        if (each := evaluator.size // count) == 1 or not evaluator.has_products:
            return
        points = drawn[:_UNIT_POINTS].sort().values
        rows = points[:, None] * each + torch.arange(each, device=points.device)
        # Its own `row_lengths` would round them towards each other.
        values, jacobian = evaluator.operator(rows.flatten(), self.values.new_ones(rows.numel()))
        lengths = jacobian.term_norms(evaluator.flat.zeros() + 1).view(-1, *shape)
        slack = self._limits_at(points).slack(values.view_as(lengths)).nan_to_num_(0.0, 0.0, 0.0)
        sizes = lengths.hypot(slack).norm(dim=0)
        # Differences within a power of ten come and go in training.
        units = 10 ** (sizes / sizes.median()).log10_().nan_to_num_(0.0, 0.0, 0.0).round_()
        if (units != self.units).any():
            self.squared_slope = 0.0  # The running means begin anew.
        self.units = units

    def _probe(self, own: Tensor, size: int) -> None:
        """On this rank's `own` points of a batch of this `size`."""
        constraint, limits = self.constraint, self._limits_at(own)
        slope, divisor = constraint.flat.buffer(), size * self.units**2
        values = constraint.evaluator.vjp_at(own, lambda v: limits.excess(v) / divisor, slope)
        squares = constraint.problem.ranks.sum((limits.excess(values).square() / divisor).sum())
        self.probe = slope.vector, float(squares)

    def _with_revisits(self, own: Tensor, step: int, size: int) -> tuple[Tensor, Tensor]:
        """This rank's `own` points of a batch of `size`, then those drawn again; and their visits.

        An epoch visits a point once for each time that the mean goes into its multipliers' norm.
        That adds less than a batch on average, and nothing if all points matter alike.
        """
        count, ranks = self.constraint.shape[0], self.constraint.problem.ranks
        epoch = count // size
        number, turn = divmod(step, epoch)
        if self.visits is None or not turn:
            terms = self._by_point(self.multipliers) * self.units
            norms = terms.view(count, -1).norm(dim=1).cpu()
            self.visits = (norms / (norms.mean() + TINY)).clamp_(1, epoch).long()
        if self.revisits is None or not turn:
            self.revisits = repeats(self.visits - 1, seed=number * epoch)
        again = self.revisits[turn::epoch][ranks.number :: ranks.size]
        points = torch.cat([own, again.cpu()])
        return points, self.visits[points].cpu()

    def _note(self, parts: list[Any], context: StepContext, gradient: Tensor) -> None:
        """Join the indices, values and weights of all ranks' batches into the `update`."""
        constraint, ranks = self.constraint, self.constraint.problem.ranks
        if ranks.size > 1:
            gathered = ranks.gather([[each.cpu() for each in part] for part in parts])
            parts = [part for own in gathered for part in own]
        columns = zip(*parts, strict=True)
        indices, values, weights = (torch.cat(each).to(constraint.flat.host) for each in columns)
        values = widened(values)  # A sum in half precision could overflow.
        if not math.isfinite(values.sum()):
            raise NonFiniteError(f"{constraint.label} is {float(values.sum())} on a minibatch")
        heaviest = float(largest(weights * self.units))
        self.saturated = heaviest >= self.heaviest
        factor = self._shorten(context, gradient, is_pushed=heaviest > 0)
        # A point that returns before its multiplier has acted through momentum would wind it up.
        count = constraint.shape[0]
        earlier = self._by_point(self.multipliers).index_select(0, indices)
        share = min(constants.BATCH_SHARE * count / len(indices), 1.0)
        self.update = indices, values, earlier.lerp_(weights / count, share * factor)

    def _shorten(self, context: StepContext, gradient: Tensor, is_pushed: bool) -> float:
        """Shorten `gradient` (n,), unless no row `is_pushed`. Returns the factor."""
        length = float(self.constraint.flat.shards.norm(gradient))
        self.constraint.evaluator.check_derivative(length)
        factor = context.shortening(length, self.longest) if is_pushed else 1.0
        self.longest = max(self.longest, factor * length)
        if factor < 1:
            gradient.mul_(factor)
        return factor

    def adapt(self, context: StepContext, proposal: Proposal) -> None:
        """The penalty follows lr in every step, however seldom a probe finds a violation."""
        if self.probe is not None:
            self._take_probe(*self.probe, context, proposal)
        if self.wanted_penalty:
            # It stiffens as lr falls, since Adam removes a violation more gently than a restoration
            # would. Beyond the matching one the loss drowns, which matters at a high lr.
            stiffening = context.averaging_factor**-2
            self.penalty = stiffening * min(self.wanted_penalty, stiffening * self.matching_penalty)

    def _take_probe(
        self, gradient: Tensor, squared: float, context: StepContext, proposal: Proposal
    ) -> None:
        squares = gradient.square()
        sums = torch.stack([squares.sum(), squares @ proposal.inverse_metric])
        plain, curvature = self.constraint.flat.shards.sum(sums).tolist()
        if not (squared > 0 and curvature > 0):
            return
        share = constants.BATCH_SHARE if self.squared_slope else 1.0
        self.squared_violation += share * (squared - self.squared_violation)
        self.squared_slope += share * (plain - self.squared_slope)
        # The metric stays out of the means. It falls by decades if the loss starts at its minimum.
        curvature *= self.squared_slope / plain
        removing = self.squared_violation * context.ratio / curvature
        self.matching_penalty = proposal.radius / math.sqrt(curvature)
        # Twice the penalty that would remove the violation.
        self.wanted_penalty = 2 * math.sqrt(
            removing * max(removing, _SMALL * self.matching_penalty)
        )
        self.heaviest = context.ceiling * math.sqrt(squared / plain)

    def reading(self) -> Reading:
        """The batch's points, and the worst one that earlier batches found."""
        assert self.update is not None
        indices, values, _ = self.update
        if self.worst not in indices:
            indices = pad(indices, (0, 1), value=self.worst)
            values = torch.cat([values, self._by_point(self.values).narrow(0, self.worst, 1)])
        values, limits = values.view(-1), Box(*map(torch.flatten, self._limits_at(indices)))
        self.worst = int(indices[self._worst_point(values, limits)])
        return Reading(values, limits, self.saturated)

    def commit(self) -> None:
        if self.update is not None:
            indices, values, multipliers = self.update
            self._by_point(self.values).index_copy_(0, indices, values)
            self._by_point(self.multipliers).index_copy_(0, indices, multipliers)
        self.update = self.probe = None
