"""A constraint on means over data, from minibatches: its own, or those of the loss."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sqp.common.overrides import replaced
from torch_sqp.common.tensors import widened
from torch_sqp.errors import NonFiniteError
from torch_sqp.jacobians.assembly import check_size
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.context import StepContext
from torch_sqp.optim.first_order.constraints.estimated import Estimated
from torch_sqp.problem.parameters import Buffer


@dataclass(kw_only=True)
class Sampled(Estimated):
    """Draws its own minibatches, or takes those of `batch_term`."""

    # The draws that the basis has taken.
    renewals: int = saved_as("renewals", 0)
    # Only in a checkpoint of format 2: Jᵀy (n,) for the next step, drawn ahead.
    product: Tensor | None = saved_as("product", None)

    @property
    def mixing(self) -> Tensor | None:
        """The means are differentiated, not the rows, unless there are many more of them."""
        assert self.outer is not None
        rows, means = self.outer.shape
        return self.outer if means <= max(rows, constants.RENEWAL_ROWS) else None

    @property
    def samples_per_mean(self) -> float:
        evaluator = self.constraint.streaming
        assert self.basis is not None
        return evaluator.batch_size / (1 if evaluator.is_dense else max(len(self.basis), 1))

    def converted(self, conversion: Conversion) -> Estimated:
        return replaced(super().converted(conversion), product=conversion(self.product))

    def invalidated(self, change: Change) -> Estimated:
        return replaced(super().invalidated(change), product=None)

    def note_restoration(self, values: Tensor) -> None:
        self.values, self.means = values, self.constraint.streaming.means

    def measure(self, context: StepContext, gradient: Buffer) -> None:
        evaluator, shared = self.constraint.streaming, self.constraint.shared
        ahead, self.product, self.drawn_length = self.product, None, 0.0
        with evaluator.following():
            if self.outer is None and self.multipliers.any():  # Taken over from another kind.
                self._update_values(context, evaluator.exact_means())
            if shared == 1:
                self._blend(context, self._means_of_shared())
            elif ahead is not None:
                gradient.vector.add_(ahead, alpha=1 - shared)
            else:
                self._add_drawn(context, gradient.vector)
            # Its own draws have no bias, and their errors cancel over an epoch. Held-out samples,
            # though, have other means than any batch.
            may_be_off = shared or self.constraint.statement.refresh or evaluator.is_held_out
            epoch = evaluator.count // evaluator.batch_size
            if is_exact := may_be_off and self._is_evaluation_due(context, epoch):
                is_biased = shared == 1 or evaluator.is_held_out
                self._take_exact(evaluator.exact_means(), context, is_biased)
            if is_exact or self.basis is None or context.updates_multipliers:
                self._update_values(context, self.means)
                self._renew_basis(context)

    def _add_drawn(self, context: StepContext, gradient: Tensor) -> None:
        """Estimate the means and Jᵀy from a new batch.

        One Jᵀy must not serve two steps: with momentum, that delay makes the parameters swing.
        """
        evaluator = self.constraint.streaming
        chunks = evaluator.draws.draw(context.step, evaluator.batch_size)
        outer = self.outer if self.multipliers.any() else None
        weights = None if outer is None else self.multipliers @ outer
        means, product = evaluator.means_and_vjp(chunks, weights)
        if not math.isfinite(means.sum()):
            raise NonFiniteError(f"{evaluator.label} is {float(means.sum())} on a minibatch")
        self._blend(context, means)
        if product is not None:
            self._add_product(context, gradient, product, self.multipliers)

    def _means_of_shared(self) -> Tensor:
        """The means (k,) of the batches that the loss saw, over all ranks."""
        constraint = self.constraint
        entries = torch.cat([batch.values for batch in constraint.batches])
        means = widened(entries).mean(0).view(-1).to(constraint.flat.host)
        return constraint.problem.ranks.mean(means)

    def _update_values(self, context: StepContext, means: Tensor | None) -> None:
        assert means is not None
        evaluator = self.constraint.streaming
        values = evaluator.combination.values(means)
        if not math.isfinite(values.sum()):  # A ratio, say, of which the batches had no sample yet.
            values = evaluator.values()
            self._take_exact(means := evaluator.means, context, biased=False)
        self.values, self.outer = values, evaluator.outer_at(means, values)

    def _renew_basis(self, context: StepContext) -> None:
        """Check the basis, unless this step's Jᵀy has, and renew what is due."""
        assert self.outer is not None
        evaluator, flat = self.constraint.streaming, self.constraint.flat
        rows = self.due_rows(context.step)
        is_checked = rows is None or (self.constraint.shared < 1 and self.multipliers.any())
        if not is_checked and self.constraint.limits.excess(self.values).any():
            probe = self.probe()
            assert probe is not None
            chunks = evaluator.draws.draw(context.step, evaluator.batch_size)
            _, product = evaluator.means_and_vjp(chunks, probe @ self.outer)
            assert product is not None
            self._check(context, product, probe)
            rows = self.due_rows(context.step)
        if rows is not None and not len(rows):
            return
        weights = self.outer
        if self.mixing is not None:
            weights = torch.eye(weights.shape[1], dtype=weights.dtype, device=weights.device)
        check_size(evaluator.label, len(weights), len(weights) * flat.total, flat)
        chunks = evaluator.draws.draw(
            self.renewals, evaluator.batch_size, constants.RENEWAL_BATCHES
        )
        self.renewals += 1
        weights = weights if rows is None else weights[rows]
        self._renew(rows, evaluator.estimated_jacobian(chunks, weights))
