"""The constraints' part in a step, on either side of the update that Adam or another makes.

Before it, `Step.add_gradients` adds Jᵀy to the gradient. After it, `Step.constrain` updates the
sampled constraints' multipliers, and projects onto the exact ones.
"""

from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torch_sqp.common.overrides import replaced
from torch_sqp.evaluation.problem import Problem
from torch_sqp.optim.first_order import constants, projection
from torch_sqp.optim.first_order.constraints import kinds
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.constraints.context import (
    AttachedConstraint,
    Proposal,
    StepContext,
)
from torch_sqp.optim.first_order.constraints.estimated import Estimated
from torch_sqp.optim.first_order.constraints.exact import Exact
from torch_sqp.optim.first_order.constraints.observed import Observed, observation_of
from torch_sqp.optim.first_order.constraints.pending import PendingObservations, PendingTerms
from torch_sqp.optim.first_order.multiplier_update import unopposed_length, update_multipliers
from torch_sqp.optim.first_order.state import State
from torch_sqp.optim.outcome import Outcome
from torch_sqp.problem.parameters import Buffer
from torch_sqp.problem.statement import Batch, Statement
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import Effort

T = TypeVar("T", bound=ConstraintState)
# Where the loss has no gradient at all, the ceiling is taken from this one: Adam's usual ε.
_LEAST_GRADIENT = 1e-8


def _weigh(state: ConstraintState, constraint: AttachedConstraint, batch: Batch) -> Tensor | None:
    """A copy of `state` that was made earlier would keep its expired Jacobian alive."""
    problem, name = constraint.problem, constraint.name
    if not constraint.statement.limits.is_read_as(problem.boxes.get(name)):
        problem.read_limits(name)  # The step that follows them comes after this.
    return state.attached_to(constraint).weigh(batch)


class Engine:
    """What lasts between steps but is in no checkpoint, such as pending observations."""

    def __init__(self, statements: dict[str, Statement], solver: str) -> None:
        self.solver = solver
        self.pending = {
            name: PendingObservations(f"constraint {name!r}") if each.observed else PendingTerms()
            for name, each in statements.items()
        }
        self._problem: Problem | None = None
        self._constraints: list[AttachedConstraint] = []
        self._kinds: dict[str, type[ConstraintState]] = {}

    def constraints(self, problem: Problem) -> list[AttachedConstraint]:
        if problem is not self._problem:
            self._constraints = [AttachedConstraint(n, problem, p) for n, p in self.pending.items()]
            self._problem, self._kinds = problem, {}
        return self._constraints

    def listen(self, problem: Problem, saved: State, step: int) -> None:
        """Say what this `step` needs from the training batches that are observed for it."""
        for constraint in self.constraints(problem):
            if not (constraint.statement.is_per_sample or constraint.statement.observed):
                continue
            pending, state = constraint.pending, saved.constraints.get(constraint.name)
            constraint.statement.pending.listener, pending.flat = pending, problem.flat
            if isinstance(pending, PendingTerms):
                pending.weigh = None if state is None else partial(_weigh, state, constraint)
            elif isinstance(state, Observed):
                state.attached_to(constraint).request(step)
            else:
                pending.multipliers = pending.rows = None

    def state_for(
        self, constraint: AttachedConstraint, old: ConstraintState | None
    ) -> ConstraintState:
        """A working copy of `old`, of the kind that the constraint now calls for."""
        if constraint.statement.observed:
            constraint.problem.ranks.together(lambda: observation_of(constraint))
        state = kinds.continued(constraint, old, self._kinds.get(constraint.name))
        self._kinds[constraint.name] = type(state)
        return state.attached_to(constraint)


class Step:
    """Step number `count`, at the groups' `lrs`. It works on copies of the `saved` states.

    Attributes:
        states, estimated: Those copies, and the ones that are known from minibatches.
        is_exact: Whether all constraints are of the kind `Exact`.
        needs_shares: Whether the proposal is to have `capped_shares`, which change only slowly.
        decline: After a long move, the loss's gradient as a share of its peak; otherwise 1.
        restores: Whether the schedule calls for restoration at the end of this step.
    """

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        saved: State,
        count: int,
        lrs: list[float],
        gradient_norm: float,
    ) -> None:
        constraints = engine.constraints(problem)
        for constraint in constraints:
            constraint.collect()
        # A gradient that holds a batch_term would let the multipliers raise their own ceiling.
        is_clean = not any(constraint.shared for constraint in constraints)
        peak = max(saved.gradient_peak, gradient_norm * is_clean)
        # It forgets as fast as the multipliers, or one early spike would let them grow for long.
        share = max(1 / (count + 1), constants.MULTIPLIER_SHARE) if saved.gradient_mean else 1.0
        mean = (1 - share) * saved.gradient_mean + share * gradient_norm
        pairs = zip(saved.stages_of(len(lrs)), lrs, strict=True)
        stages, due = zip(*(stage.then(lr) for stage, lr in pairs), strict=True)
        leading = max(stages, key=lambda stage: stage.peak * (stage.lr > 0))
        scale = max(peak, _LEAST_GRADIENT)
        self._context = StepContext(count, leading.lr, leading.ratio, scale, mean, engine.solver)
        self.decline = gradient_norm / scale if saved.has_jumped and gradient_norm else 1.0
        self._problem, self._earlier, self.restores = problem, saved.constraints, any(due)
        self.states = {c.name: engine.state_for(c, self._earlier.get(c.name)) for c in constraints}
        self._exact, self.estimated = self._of_kind(Exact), self._of_kind(Estimated)
        self.is_exact, self._unopposed = len(self._exact) == len(self.states), 0.0
        self.needs_shares = bool(self._exact) and not count % constants.LONGEST_JACOBIAN_AGE
        stages = stages if any(lrs) else saved.stages
        self._saved = replaced(saved, stages=stages, gradient_peak=peak, gradient_mean=mean)

    def _of_kind(self, kind: type[T]) -> list[T]:
        return [state for state in self.states.values() if isinstance(state, kind)]

    def add_gradients(self, gradient: Buffer) -> None:
        """Measure the constraints, and make `gradient` that of the Lagrangian."""
        self._groups = projection.in_groups(self._exact, self._earlier, self._context)
        if self._context.updates_multipliers:
            self._unopposed = unopposed_length(self.estimated, gradient.vector)
        for state in self.states.values():
            state.measure(self._context, gradient)

    def touched(self) -> set[int]:
        """The positions of the parameters that any constraint depends on."""
        own = {position for state in self.states.values() for position in state.touched()}
        return own.union(*self._problem.ranks.gather(own))

    def return_to(self, point: Tensor) -> None:
        """After an update in place: unstored Jacobians need the parameters where they were."""
        if unstored := [s for s in self._exact if not isinstance(s.jacobian, Jacobian)]:
            self._problem.flat.write(point)
            for state in unstored:
                state.renew_graph()

    def constrain(self, point: Tensor, proposal: Proposal) -> Outcome:
        """The step from `point`. Overwrites `proposal.step`."""
        flat, states = self._problem.flat, self.states
        with torch.inference_mode():  # It makes each of the many small operations cheaper.
            readings = {name: state.reading() for name, state in states.items()}
            for state in states.values():
                state.adapt(self._context, proposal)
            reference, effort = self._update_multipliers(point, proposal)
            step = proposal.step
            trust, has_jumped = projection.next_trust(self._exact, self._saved.trust), False
            if self._exact:
                step, more, has_jumped = projection.project(
                    self._groups, proposal, flat, point, trust
                )
                effort = effort.then(more)
                useful = (group.useful_trust for group in self._groups)
                trust = min(trust, max(self._saved.trust, *useful))
            length, point = float(flat.shards.norm(step)), flat.clip(step.add_(point))
        saved = replaced(
            self._saved,
            constraints=states,
            trust=trust,
            has_jumped=has_jumped,
            reference_point=reference,
            squared_steps=self._saved.squared_steps + length * length,
        )
        multipliers = {n: s.multipliers.view(s.constraint.shape) for n, s in states.items()}
        details = {"trust_radius": trust, "direction_norm": length}
        return Outcome(point, saved, readings, multipliers, effort, details)

    def _update_multipliers(
        self, point: Tensor, proposal: Proposal
    ) -> tuple[Tensor | None, Effort]:
        """Every few steps. It also adds their correction to `proposal.step`.

        Returns the point from which the next update measures the travel, and the QP's effort.
        """
        context, reference = self._context, self._saved.reference_point
        states = [state for state in self.estimated if state.basis is not None]
        if not states or not context.lr:
            return None, Effort()
        elapsed = context.step % constants.UPDATE_INTERVAL
        if reference is None:
            # An update expects the travel of a whole interval. Missed steps count as this one.
            return point - elapsed * proposal.step, Effort()
        if elapsed:
            return reference, Effort()
        correction, effort = update_multipliers(
            states, context, proposal, point - reference, self._unopposed
        )
        if correction is None:
            return point.clone(), effort
        proposal.step.add_(correction)
        return correction.add_(point), effort
