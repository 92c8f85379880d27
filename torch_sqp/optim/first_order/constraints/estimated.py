"""What is common to constraints that are known through the means of minibatches.

The values are c = combine(μ), for a running estimate μ of k means; observed values are their own
means. The gradient Jᵀy always comes from the latest batch. The stored Jacobian is noisy and old,
and serves only to turn a violation into a correction and a change of y. Each fresh Jᵀy checks it,
and also brings it up to date along y until the limits have held.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_sqp.errors import NonFiniteError
from torch_sqp.monitor.record import Reading
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.constraints.context import Proposal, StepContext
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import TINY


@dataclass(kw_only=True)
class Estimated(ConstraintState):
    # The running estimate (k,), the batches in it, and the batches' error by exact evaluations.
    means: Tensor | None = saved_as("means", None)
    batches: int = saved_as("batches", 0)
    bias: Tensor | None = saved_as("bias", None)
    # For each mean, the share of the batches that have had a sample of it.
    frequencies: Tensor | None = saved_as("frequencies", None)
    # The running mean and mean square (2, k) of how far the batches have been from the estimate.
    misses: Tensor | None = saved_as("misses", None)
    # The stored Jacobian (r, n), of the rows or of the means; see `mixing`. Each gradient's age
    # (r,) counts the renewals since it was taken, and is infinite while it is unknown or refuted.
    basis: Tensor | None = saved_as("basis", None)
    ages: Tensor | None = saved_as("ages", None)
    # The step of the last exact evaluation.
    evaluated_at: int = saved_as("evaluated_at", 0)
    # The values at the last update, their standard errors, and the part of those that is a trend.
    earlier_values: Tensor | None = saved_as("earlier_values", None)
    noise: Tensor | None = saved_as("noise", None)
    trend: Tensor | None = saved_as("trend", None)
    # The running mean of each row's error's sign, while it has a multiplier.
    signs: Tensor | None = saved_as("signs", None)
    # Whether a violation is clear and lasting, though the multipliers have had their time.
    is_violated: bool = saved_as("is_violated", False)
    # Whether the limits have ever held, and so are known to be within reach.
    has_held: bool = saved_as("has_held", False)
    # The longest Jᵀy that a step has added to the gradient; and this step's length, or 0.
    longest: float = saved_as("longest", 0.0)
    drawn_length: float = 0.0

    @property
    def mixing(self) -> Tensor | None:
        """(m, r), which times the basis gives the rows' Jacobian; None if the basis is that."""
        return None

    @property
    def samples_per_mean(self) -> float:
        """Those of a batch that feed each gradient of the basis."""
        raise NotImplementedError

    def converted(self, conversion: Conversion) -> "Estimated":
        return replace(self, basis=conversion(self.basis))

    def invalidated(self, change: Change) -> "Estimated":
        return replace(self, batches=0, basis=None, earlier_values=None)

    def reading(self) -> Reading:
        return Reading(self.values, self.constraint.limits, self.saturated or self.is_violated)

    def adapt(self, context: StepContext, proposal: Proposal) -> None:
        self.has_held = self.has_held or self.holds()

    def holds(self) -> bool:
        return not self.constraint.limits.excess(self.values).any()

    def clear_excess(self) -> Tensor:
        """The violations (m,) that stand out from the estimate's noise."""
        excess = self.constraint.limits.excess(self.values)
        noise = math.inf if self.noise is None else self.noise
        return excess * (excess.abs() > constants.SIGNIFICANT * noise)

    def lag(self, context: StepContext, reach: Tensor, response: Tensor) -> Tensor:
        """Before a multiplier update: how surely (m,) the last one has done too little.

        It is 1 for a row that is clearly violated, and -1 for one that has a multiplier and is
        clearly inside its limit, if that error has fallen more slowly than was asked. It is near 0
        for an error within the noise. A limit that has held before is known to be within reach, and
        for it the lag goes on rising with the violation. No row is asked to move beyond `reach`.

        A lag of 1 is forecast to move a row by `response`. Rows whose errors change sides bear that
        forecast out, and get no lag that would overshoot.
        """
        earlier, self.earlier_values = self.earlier_values, self.values
        if earlier is None:
            return torch.zeros_like(self.values)
        limits, values, sides = self.constraint.limits, self.values, self.multipliers.sign()
        renewed = constants.UPDATE_INTERVAL * self._batch_share(context)
        change = (values - earlier) / (2 * renewed) ** 0.5
        # They start at zero, as the first changes are mostly the model's own movement.
        noise, trend = (0 * change if each is None else each for each in (self.noise, self.trend))
        self.noise = noise.lerp(change.abs(), constants.BATCH_SHARE)
        self.trend = trend.lerp(change, constants.BATCH_SHARE)
        # A trend excuses a violation only while a lower lr may yet remove the steps' scatter.
        floor = constants.SIGNIFICANT * (self.noise - (1 - context.ratio) * self.trend.abs()) + TINY
        aims = torch.where(sides > 0, limits.upper, limits.lower).where(sides != 0, values)
        error, before = sides * (values - aims), sides * (earlier - aims)
        asked = (constants.UPDATE_INTERVAL * constants.SPEED * before.abs()).minimum(reach)
        is_lagging = error * before.sign() > before.abs() - asked
        signs = torch.ones_like(values) if self.signs is None else self.signs
        self.signs = signs.lerp(error.sign(), constants.BATCH_SHARE * sides.abs())
        # A violation that passes from row to row, or from side to side, is the steps' scatter.
        is_lasting = self.signs > 1 - constants.BATCH_SHARE
        self.is_violated = bool((limits.excess(values).abs() * is_lasting > floor).any())
        size, cap = error / floor, error.abs() / (response * (1 - self.signs.square()) + TINY)
        most = constants.MOST_LAG if self.has_held else 1.0
        return is_lagging * (size.clamp(-1, 1) ** 2 * size.clamp(-1, most)).clamp(-cap, cap)

    def _batch_share(self, context: StepContext) -> float:
        return constants.BATCH_SHARE * context.averaging_factor

    def _count_seen(self, seen: Tensor) -> Tensor:
        """The `frequencies`, with a new batch that has `seen` (k,) these means."""
        earlier = torch.ones_like(seen).double() if self.frequencies is None else self.frequencies
        self.frequencies = earlier.lerp(seen.double(), 1 / (self.batches + 1))
        return self.frequencies

    def _blend(self, context: StepContext, means: Tensor, weights: Tensor | None = None) -> None:
        """Take in the `means` (k,) of a batch, each mean with its weight.

        This is Trigg and Leach's adaptive smoothing: an estimate that keeps missing to one side is
        behind, and gives new batches a larger share. Its delay would make the multipliers swing.
        Without `weights`, a rare mean is zero in most batches, and a run of those is no such sign.
        """
        trust = self._count_seen(means != 0) if weights is None else weights > 0
        self.batches += 1
        least = max(self._batch_share(context), 1 / self.batches)
        share = torch.full_like(means, least) if weights is None else (least * weights).clamp(max=1)
        means = means if self.bias is None else means + self.bias
        if self.means is None:
            self.means = means
            return
        miss = means - self.means
        moments = torch.stack([miss, miss.square()])
        self.misses = share * moments if self.misses is None else self.misses.lerp(moments, share)
        tracking = self.misses[0].square() / (self.misses[1] + TINY) * trust
        self.means = self.means.addcmul(miss, share.maximum(tracking))

    def _is_evaluation_due(self, context: StepContext, epoch: int = 0) -> bool:
        """Whether to evaluate exactly, where an `epoch` of minibatches takes so many steps."""
        default = max(constants.CHECK_EPOCHS * epoch, constants.LEAST_CHECK_INTERVAL)
        return context.step >= self.evaluated_at + (self.constraint.statement.refresh or default)

    def _take_exact(self, exact: Tensor, context: StepContext, biased: bool) -> None:
        """Take `exact` means. The user's own batches may be `biased`, by dropout say."""
        if biased and self.means is not None:
            miss = (exact - self.means) / 2  # The other half is taken for the estimate's noise.
            self.bias = miss if self.bias is None else self.bias + miss
        self.means, self.evaluated_at = exact, context.step

    def probe(self) -> Tensor | None:
        """The y (m,) whose Jᵀy checks the stored Jacobian; None if no multiplier is in prospect."""
        found = (self.multipliers, self.constraint.limits.excess(self.values))
        return next((each for each in found if each.any()), None)

    def stored_vjp(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Jᵀ`weights` (n,) by the stored Jacobian, and each gradient's weight (r,) in that."""
        assert self.basis is not None
        weights = weights if self.mixing is None else weights @ self.mixing
        return weights.to(self.basis) @ self.basis, weights

    def _add_product(
        self, context: StepContext, gradient: Tensor, product: Tensor, weights: Tensor
    ) -> None:
        """Check this step's Jᵀy, the `product` Jᵀ`weights` (n,), and add what the loss has not.

        If it has to be shortened, so are the multipliers.
        """
        length = self._check(context, product, weights)
        if (factor := context.shortening(length, self.longest)) < 1:
            self.multipliers = factor * self.multipliers
        gradient.add_(product, alpha=factor * (1 - self.constraint.shared))
        self.drawn_length = factor * length
        self.longest = max(self.longest, self.drawn_length)

    def _check(self, context: StepContext, product: Tensor, weights: Tensor) -> float:
        """The length of a fresh `product` Jᵀ`weights` (n,). Gradients that it refutes go stale."""
        shards = self.constraint.flat.shards
        length = float(shards.norm(product))
        if not math.isfinite(length):
            raise NonFiniteError(f"the gradient of {self.constraint.label} holds NaN or infinity")
        if self.basis is None or self.ages is None:
            return length
        stored, weights = self.stored_vjp(weights)
        expected = float(shards.norm(stored))
        if not expected / constants.MISMATCH <= length <= constants.MISMATCH * expected:
            self.ages = self.ages.masked_fill((weights != 0).to(self.ages.device), math.inf)
        elif context.updates_multipliers and expected and not self.has_held:
            # Broyden's update, with each gradient's part of the miss in its own units. A KL's
            # gradient turns between renewals, and a correction along the old one would do harm.
            # Near the limits, though, fresh gradients mostly point along the steps' scatter.
            shares = weights * Jacobian.of(self.basis, shards).row_lengths.square()
            shares *= constants.BATCH_SHARE / (shares @ weights)
            self.basis = self.basis.addr(shares.to(self.basis), product - stored)
        return length

    def _renewal_interval(self) -> int:
        return constants.RENEWAL_INTERVAL

    def due_rows(self, step: int) -> Tensor | None:
        """The gradients of the basis to renew in this `step`, or None for all.

        Unknown ones cannot wait. Of the others, those that feed a row with a multiplier go first.
        """
        nothing = self.values.new_zeros(0, dtype=torch.long)
        if self.basis is None or self.ages is None:
            return None
        if step % constants.UPDATE_INTERVAL:
            return nothing
        # A young network changes fast, so the first intervals double up to the full one.
        interval, ages = self._renewal_interval(), self.ages.to(nothing.device)
        (unknown,) = torch.where(ages.isinf())
        if step % interval and interval not in (2 * step, 4 * step):
            return unknown
        if len(ages) <= constants.RENEWAL_ROWS:
            return None
        matters = self.multipliers != 0
        if self.mixing is not None:
            matters = (self.mixing[matters] != 0).any(0)
        priority = ages + matters * ages.nan_to_num(posinf=0).max().add(1)
        count = max(constants.RENEWAL_ROWS, len(unknown))
        return priority.argsort(descending=True, stable=True)[:count]

    def _renew(self, rows: Tensor | None, found: Tensor, seen: Tensor | None = None) -> None:
        """Average the gradients `found` for `rows` into the basis, where they were `seen`."""
        seen = torch.ones_like(found[:, :0].sum(1), dtype=torch.bool) if seen is None else seen
        if self.basis is None or self.ages is None:
            self.basis, self.ages = found, found.new_zeros(len(found)).masked_fill_(~seen, math.inf)
            return
        picked = slice(None) if rows is None else rows.to(found.device)
        # A gradient from the last renewal counts as much as the new one, an older one less.
        share = (1 - 0.5 ** (self.ages[picked] + 1)) * seen
        torch.lerp(self.basis[picked], found, share[:, None], out=found)
        if rows is not None:
            found = self.basis.index_copy(0, rows.to(found.device), found)
        self.basis, self.ages = found, self.ages + 1
        self.ages[picked] = self.ages[picked].masked_fill(seen, 0)
