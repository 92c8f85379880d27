"""A constraint whose values the user reports from each training batch."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sqp.evaluation.observations import Observation, as_matrix
from torch_sqp.jacobians.assembly import check_size
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.context import AttachedConstraint, StepContext
from torch_sqp.optim.first_order.constraints.estimated import Estimated
from torch_sqp.problem.parameters import Buffer

# The size of the user's batches is unknown, and taken to be this.
_USUAL_BATCH = 128


@dataclass(kw_only=True)
class Observed(Estimated):
    @property
    def samples_per_mean(self) -> float:
        return _USUAL_BATCH / max(len(self.values), 1)

    def _renewal_interval(self) -> int:
        """A renewal sees one batch only, so a few rows get theirs more often, at the same cost."""
        share = min(len(self.values) / constants.RENEWAL_ROWS, 1.0)
        updates = math.ceil(share * constants.RENEWAL_INTERVAL / constants.UPDATE_INTERVAL)
        return max(updates, 1) * constants.UPDATE_INTERVAL

    def touched(self) -> Iterable[int]:
        """On several ranks all, since their graphs may differ."""
        if self.constraint.problem.ranks.are_replicas:
            return self.constraint.flat.positions.values()
        return self.constraint.flat.positions_of(observation_of(self.constraint).leaves)

    def note_restoration(self, values: Tensor) -> None:
        self.values = self.means = values

    def request(self, step: int) -> None:
        """Say what the batches that are observed for this `step` are to differentiate."""
        pending, weights = self.constraint.observations, self.probe()
        if weights is not None and self.frequencies is not None:
            # A row that is often missing counts the more when it is there.
            weights = torch.where(self.frequencies > 0, weights / self.frequencies, 0.0)
        pending.multipliers, pending.rows = weights, self.due_rows(step)

    def measure(self, context: StepContext, gradient: Buffer) -> None:
        constraint, observation = self.constraint, observation_of(self.constraint)
        flat, ranks, pending = constraint.flat, constraint.problem.ranks, constraint.observations
        total, count = ranks.sum(observation.totals.to(flat.host, copy=True))
        seen, count = count > 0, count.clamp(min=1.0)
        if pending.rows is None or (len(pending.rows) and self.basis is not None):
            picked = slice(None) if pending.rows is None else pending.rows
            size = len(count[picked])
            check_size(constraint.label, size, size * flat.total, flat)
            found = ranks.sum_gradients(as_matrix(observation.blocks, size, flat))
            found.div_(count[picked, None].to(found))
            usable = (flat.shards.sum(found.sum(1)).isfinite() & seen[picked]).to(flat.device)
            self._renew(pending.rows, found.where(usable[:, None], 0.0), usable)
        self.drawn_length = 0.0
        if pending.multipliers is not None:
            product = as_matrix(observation.product, 1, flat)[0] / observation.batches
            product, probe = ranks.mean_gradients(product), pending.multipliers * seen
            if self.multipliers.any():
                self._add_product(context, gradient.vector, product, probe)
            else:
                self._check(context, product, probe)
        # Each row's estimate remembers as many steps, however seldom it is seen.
        weights = torch.where(seen, 1 / self._count_seen(seen), 0.0)
        self.means = self.values if self.means is None else self.means
        self._blend(context, total / count, weights=weights)
        if constraint.statement.fn is not None and self._is_evaluation_due(context):
            self._take_exact(constraint.evaluator.values(), context, biased=True)
        assert self.means is not None
        self.values = self.means


def observation_of(constraint: AttachedConstraint) -> Observation:
    """This step's observation, checked against the constraint."""
    observation, shape = constraint.observations.report(), constraint.observations.observer.shape
    if observation is None:
        raise ValueError(
            f"{constraint.label} was not observed in this step. Call its observe(values) after the "
            "forward pass and before loss.backward()."
        )
    if observation.leaves and not constraint.flat.positions_of(observation.leaves):
        raise ValueError(f"{constraint.label} depends on none of the optimizer's parameters")
    if shape != constraint.shape:
        raise ValueError(
            f"{constraint.label} was observed with shape {tuple(shape or ())}, but its function "
            f"gives {tuple(constraint.shape)}"
        )
    return observation
