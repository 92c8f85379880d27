"""The exact constraints together: Adam's step, projected onto them in Adam's own metric."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sqp.common.tensors import largest, round_off, squared_length
from torch_sqp.evaluation.isolation import uncompiled
from torch_sqp.optim import screening
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.context import Proposal, StepContext
from torch_sqp.optim.first_order.constraints.exact import Exact
from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.qp.composite import CompositeStep, composite_step
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import TINY, Box, Effort, Geometry

# Among coupled rows, mending a violation may take a multiplier worth this many times as much.
# And an iterative solver may leave this share of the largest multiplier in any other.
_MENDING, _ERROR = 10.0, 0.01


def _with_forms(states: Sequence[Exact], context: StepContext) -> list[tuple[Exact, bool]]:
    """Each state, and whether a new Jacobian of it is to be stored."""
    flags = screening.are_stored([state.candidate() for state in states], context.solver)
    return list(zip(states, flags, strict=True))


def _differentiate(states: Sequence[Exact], earlier: Sequence[Any], context: StepContext) -> None:
    """Take the Jacobians that are missing. The `states` are copies of the `earlier` ones."""
    for state, old in zip(states, earlier, strict=True):
        # Rows that contradict each other seem not to if their gradients differ in age.
        if isinstance(state.jacobian, Jacobian) and not state.age:
            state.jacobian = None
        has_expired = state.jacobian is None and getattr(old, "jacobian", None) is not None
        if has_expired and not old.jacobian.is_small:
            # The one change to the state before a commit, so that two large Jacobians never
            # coexist. It is safe: a step tried again would differentiate again anyway.
            old.jacobian = None
    forms = _with_forms(states, context)
    stored = [state for state, stores in forms if state.jacobian is None and stores]
    stored += [state for state in states if isinstance(state.jacobian, Jacobian)]
    problem = states[0].constraint.problem
    problem.check_size({s.constraint.name: len(s.picked(s.values)) for s in stored})
    for state, stores in forms:
        state.differentiate(context, stores)


def next_trust(states: Sequence[Exact], trust: float) -> float:
    """The trust radius, in Adam steps, by how much of its promised fall the violation has made.

    Under too high an lr, the steps' curvature adds more violation than they remove, and the radius
    goes below one step. But not for inequalities that one step can mostly mend: those miss their
    promised fall at every kink, where a shorter correction would lose them.
    """
    checks = [state.progress for state in states if state.progress is not None]
    if not checks:
        return trust
    before, predicted, found = map(math.hypot, *checks)
    fall, promise, is_limited = before - found, before - predicted, predicted > 0.1 * before
    if promise <= 0:
        return max(trust / 2, 1.0)
    if fall >= promise / 4:
        # Too great a fall also shows curvature, unless the values move in jumps.
        may_jump = any(each.constraint.statement.surrogate is not None for each in states)
        is_foreseen = fall > 0.75 * promise and (may_jump or fall < 1.25 * promise)
        return 2 * trust if is_limited and is_foreseen else trust
    if is_limited and fall < 0:
        return max(trust / 2, constants.REACH**2)
    are_equalities = all(each.constraint.statement.limits.is_equality for each in states)
    return max(trust / 2, constants.REACH if are_equalities or promise < predicted else 1.0)


def in_groups(
    states: Sequence[Exact], earlier: Mapping[str, Any], context: StepContext
) -> list["ExactRows"]:
    """Their rows, in groups that share no parameter. They are copies of the `earlier` states."""
    groups = [states] if states else []
    if len(states) > 1:
        numbers = screening.independent_groups([s.candidate() for s in states], context.solver)
        groups = [[states[number] for number in group] for group in numbers]
    return [ExactRows(g, [earlier.get(s.constraint.name) for s in g], context) for g in groups]


def project(
    groups: Sequence["ExactRows"],
    proposal: Proposal,
    flat: FlatParameters,
    point: Tensor,
    trust: float,
) -> tuple[Tensor, Effort, bool]:
    """`ExactRows.project`, for one group after another. Also says whether that is a long move."""
    step, total, room = proposal.step, Effort(), flat.room(point)
    if is_long := trust > constants.LONG_MOVE:
        proposal = proposal._replace(level_metric=_levelled(proposal.inverse_metric, flat))
    for group in groups:
        if room is None or group is groups[-1]:
            step, effort = group.project(proposal._replace(step=step), room, trust)
        else:  # The other groups' entries must not be clipped before their own turn.
            found, effort = group.project(proposal._replace(step=step.clone()), room, trust)
            for span in group.spans():
                step[span] = found[span]
        total = total.then(effort)
    if is_long:
        square = flat.shards.sum(squared_length(step, proposal.inverse_metric))
        is_long = float(square) ** 0.5 > constants.LONG_MOVE * proposal.radius
    return step, total, is_long


def _levelled(inverse_metric: Tensor, flat: FlatParameters) -> Tensor:
    """H⁻¹ (n,), with each tensor's mean of H throughout that tensor."""
    means = flat.means(flat.split(inverse_metric.reciprocal()))
    return flat.filled(1 / (mean or 1.0) for mean in means)


class ExactRows:
    """The rows of the `states` that have a Jacobian in this step, end to end.

    Making it brings their values and Jacobians up to date. They are copies of the `earlier` ones.
    After `project`, it has that step's `useful_trust`.
    """

    def __init__(
        self, states: Sequence[Exact], earlier: Sequence[Any], context: StepContext
    ) -> None:
        self._states, self._context, self._problem = states, context, states[0].constraint.problem
        # Leaving compiled code costs a switch, and one serves all the unstored Jacobians.
        missing = sum(state.jacobian is None for state in states)
        forms = _with_forms(states, context) if missing else [(state, True) for state in states]
        with uncompiled() if missing > 1 else contextlib.nullcontext():
            for state, stores in forms:
                state.evaluate(context, stores)
        if any(state.jacobian is None for state in states):
            _differentiate(states, earlier, context)
        self._sizes = [jacobian.m for jacobian in self._jacobians()]
        # The ceiling goes by the Jacobians that the multipliers are about to meet.
        self._lengths = self._problem.join([each.row_lengths for each in self._jacobians()])
        self._multipliers, overshoot = context.capped(self._joined("multipliers"), self._lengths)
        for state, jacobian in zip(states, self._jacobians(), strict=True):
            state.saturated = overshoot > 1
            if not math.isfinite(overshoot):
                state.constraint.evaluator.check_derivative(jacobian.row_lengths.sum())
        if overshoot > 1:
            for state, part in zip(states, self._split(self._multipliers), strict=True):
                state.multipliers = state.scattered(part)

    def _jacobians(self) -> list[Any]:
        return [state.jacobian for state in self._states]

    def spans(self) -> list[slice]:
        return [span for jacobian in self._jacobians() for span in jacobian.spans()]

    def _joined(self, field: str) -> Tensor:
        return self._problem.join([state.picked(getattr(state, field)) for state in self._states])

    def _split(self, vector: Tensor) -> Sequence[Tensor]:
        return [vector] if len(self._sizes) == 1 else vector.split_with_sizes(self._sizes)

    def project(self, proposal: Proposal, room: Box | None, trust: float) -> tuple[Tensor, Effort]:
        """The step nearest the proposal's that keeps to the linearised rows, and within `room`.

        It moves towards feasibility by up to `trust` usual steps. The proposal's step is used up.
        """
        states, context = self._states, self._context
        # The first moment holds Jᵀy for the mean of past multipliers. That is taken out again, so
        # that the QP's multipliers respond to the whole gradient.
        in_momentum, terms = self._in_momentum((1 - proposal.momentum) * (context.lr > 0))
        shift = in_momentum / (1 - proposal.momentum ** (context.step + 1))
        found = self._projected(proposal, room, trust, shift)
        if "cg" in found.effort.solver:
            for state in states:
                state.note_iterations(found.effort.iterations)
            if found.effort.has_missed(found.step.dtype):
                self._store_if_possible()
                found = self._projected(proposal, room, trust, shift)
        vectors = (found.rows, found.target_rows, found.multipliers, in_momentum, terms)
        for state, *parts in zip(states, *map(self._split, vectors), strict=True):
            earlier = state.multipliers
            state.advance(context, *parts)
            if not proposal.momentum:  # Nothing else damps them, where H⁻¹ is off by twofold.
                state.multipliers = (earlier + state.multipliers) / 2
            state.note_step(found.step, proposal.inverse_metric)
        self.useful_trust = found.useful_trust
        return found.step, found.effort

    def _store_if_possible(self) -> None:
        """Products have failed."""
        evaluators = [state.constraint.evaluator for state in self._states]
        pairs = zip(evaluators, self._sizes, strict=True)
        candidates = [screening.Candidate(*pair, math.inf) for pair in pairs]
        flags = screening.are_stored(candidates, self._context.solver)
        with torch.inference_mode(False), torch.no_grad():
            for state, evaluator, stores in zip(self._states, evaluators, flags, strict=True):
                if stores and not isinstance(state.jacobian, Jacobian):
                    state.jacobian, state.drift = evaluator.jacobian(state.values), math.inf

    def _in_momentum(self, share: float) -> tuple[Tensor, Tensor]:
        """`momentum_multipliers` and `momentum_terms`, with `share` of this step's Jᵀy in them.

        Where a row's gradient has grown, the earlier multipliers count for less of it.
        """
        latest, lengths = self._multipliers, self._lengths + TINY
        terms = self._joined("momentum_terms").lerp(latest.abs().mul_(lengths), share)
        mean, most = self._joined("momentum_multipliers").lerp(latest, share), terms / lengths
        return mean.clamp_(-most, most), terms

    def _note_misses(self, geometry: Geometry) -> None:
        """Its `model_error` is the worst miss of the constraint that was forecast best."""
        if geometry.jacobian.is_disjoint or any(state.expected is None for state in self._states):
            return
        misses = (self._joined("values") - self._joined("expected")).div_(geometry.row_norms)
        geometry.miss = float(misses.norm())
        if not geometry.damped:
            geometry.model_error = min(float(largest(p)) for p in self._split(misses) if p.numel())

    def _projected(
        self, proposal: Proposal, room: Box | None, trust: float, shift: Tensor
    ) -> CompositeStep:
        """The QP's own multipliers are larger than Adam's, by the share that its H⁻¹ shows."""
        context, start = self._context, self._joined("qp_multipliers")
        jacobian, step = self._problem.stack_any(self._jacobians()), proposal.step
        if not (jacobian.m and context.lr > 0):
            return CompositeStep(step, 0 * start, self._joined("typical_change"), start, Effort())
        is_stored = isinstance(jacobian, Jacobian)
        rows = self._problem.join_limits([state.row_limits() for state in self._states])
        share = min(state.share for state in self._states)
        geometry = Geometry(jacobian, proposal.inverse_metric, damped=is_stored, share=share)
        self._note_misses(geometry)
        if not (is_stored or jacobian.is_disjoint):
            step = step.clone()
        radius, solver, shown = proposal.radius, context.solver, self._joined("shown")
        shift, start = shift / shown, start / shown
        normal = geometry
        if proposal.level_metric is not None:
            normal = Geometry(jacobian, proposal.level_metric, damped=is_stored)
        found = composite_step(
            geometry, step, shift, rows, room, radius, solver, start, trust, normal
        )
        return found._replace(multipliers=shown * _prices(found, geometry, rows))


def _prices(found: CompositeStep, geometry: Geometry, rows: Box) -> Tensor:
    """The multipliers, with zeros for the rows that neither Adam nor another row pushes.

    Theirs only mend round-off, which Adam would amplify to steps of full length.
    """
    is_pushed = found.target_rows.abs() > round_off(geometry.jacobian.dtype) * found.rows.abs()
    if is_pushed.all():
        return found.multipliers
    mended = largest(rows.nearest_zero().div_(geometry.row_norms))
    moves = found.multipliers.abs().mul_(geometry.row_norms)
    is_pushed |= moves > _MENDING * mended + _ERROR * moves.max()
    return found.multipliers * is_pushed
