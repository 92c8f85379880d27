"""The exact constraints together: Adam's step, projected onto them in Adam's own metric."""

import contextlib
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sqp.common.tensors import largest, round_off
from torch_sqp.evaluation.isolation import uncompiled
from torch_sqp.optim.first_order.constraints.context import Proposal, StepContext
from torch_sqp.optim.first_order.constraints.exact import Exact
from torch_sqp.qp.composite import CompositeStep, composite_step
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.operator import Operator
from torch_sqp.qp.projection import TINY, Box, Effort, Geometry


def linearize(states: Sequence[Exact], earlier: Sequence[Any], context: StepContext) -> None:
    """Bring the values and Jacobians up to date. The `states` are copies of the `earlier` ones."""
    problem = states[0].constraint.problem
    # Leaving compiled code costs a switch, and one serves all that differentiate as they evaluate.
    is_missing = any(state.jacobian is None for state in states)
    with uncompiled() if is_missing else contextlib.nullcontext():
        for state in states:
            state.evaluate(context)
    if any(state.jacobian is None for state in states):
        for state, old in zip(states, earlier, strict=True):
            # Rows that contradict each other seem not to if their gradients differ in age.
            if isinstance(state.jacobian, Jacobian) and not state.age:
                state.jacobian = None
            has_expired = state.jacobian is None and getattr(old, "jacobian", None) is not None
            if has_expired and not old.jacobian.is_small:
                # The one change to the state before a commit, so that two large Jacobians never
                # coexist. It is safe: a step tried again would differentiate again anyway.
                old.jacobian = None
        stored = [
            state for state in states if state.jacobian is None and state.would_store(context)
        ]
        stored += [state for state in states if isinstance(state.jacobian, Jacobian)]
        problem.check_size({s.constraint.name: len(s.picked(s.values)) for s in stored})
        for state in states:
            state.differentiate(context)
    # The ceiling goes by the Jacobians that the multipliers are about to meet.
    lengths = [jacobian.row_lengths for jacobian in _jacobians(states)]
    capped, overshoot = context.capped(_gathered(states, "multipliers"), problem.join(lengths))
    for state, part in zip(states, capped.split_with_sizes(list(map(len, lengths))), strict=True):
        state.saturated = overshoot > 1
        if state.saturated:
            state.multipliers = state.scattered(part)


def _jacobians(states: Sequence[Exact]) -> list[Operator]:
    return [state.jacobian for state in states if state.jacobian is not None]


def _gathered(states: Sequence[Exact], field: str) -> Tensor:
    parts = [state.picked(getattr(state, field)) for state in states]
    return states[0].constraint.problem.join(parts)


def _model_error(states: Sequence[Exact], norms: Tensor) -> float:
    """The worst miss of the constraint that was forecast best, as a move in the H-norm."""
    if any(state.expected is None for state in states):
        return 0.0
    misses = (_gathered(states, "values") - _gathered(states, "expected")).div_(norms)
    parts = misses.split_with_sizes([jacobian.m for jacobian in _jacobians(states)])
    return min(float(largest(part)) for part in parts if len(part))


def next_trust(states: Sequence[Exact], trust: float) -> float:
    """The trust radius, in Adam steps, from how well the violation's fall was forecast."""
    checks = [state.progress for state in states if state.progress is not None]
    if not checks:
        return trust
    before, predicted, found = map(sum, zip(*checks, strict=True))
    if before - found < 0.25 * (before - predicted) or before == 0:
        return max(trust / 2, 1.0)
    is_limited = predicted > 0.1 * before and before - found > 0.75 * (before - predicted)
    return 2 * trust if is_limited else trust


def project_step(
    states: Sequence[Exact], context: StepContext, proposal: Proposal, room: Box | None
) -> tuple[Tensor, Effort]:
    """The step nearest the proposal's that keeps to the linearised rows, and within `room`.

    The proposal's radius is the longest move towards feasibility, and its step is used up.
    """
    # The first moment holds Jᵀy for the mean of past multipliers. That is taken out again, so that
    # the QP's multipliers respond to the whole gradient.
    in_momentum, terms = _in_momentum(states, (1 - proposal.momentum) * (context.lr > 0))
    shift = in_momentum / (1 - proposal.momentum ** (context.step + 1))
    found = _projected(states, context, proposal, room, shift)
    if "cg" in found.effort.solver:
        unstored = [state for state in states if not isinstance(state.jacobian, Jacobian)]
        for state in unstored:
            state.iterations = found.effort.iterations
        if found.effort.has_missed(found.step.dtype):
            for state in unstored:
                state.store_if_possible(context)
            found = _projected(states, context, proposal, room, shift)
    sizes = [jacobian.m for jacobian in _jacobians(states)]
    vectors = (found.rows, found.target_rows, found.multipliers, in_momentum, terms)
    pieces = (each.split_with_sizes(sizes) for each in vectors)
    for state, *parts in zip(states, *pieces, strict=True):
        state.advance(context, *parts)
        state.note_step(found.step, proposal.inverse_metric)
    return found.step, found.effort


@torch.inference_mode()
def _in_momentum(states: Sequence[Exact], share: float) -> tuple[Tensor, Tensor]:
    """`momentum_multipliers` and `momentum_terms`, once this step's Jᵀy has entered with `share`.

    Where a row's gradient has grown, the earlier multipliers count for less of it.
    """
    problem, latest = states[0].constraint.problem, _gathered(states, "multipliers")
    lengths = problem.join([jacobian.row_lengths for jacobian in _jacobians(states)]) + TINY
    terms = _gathered(states, "momentum_terms").lerp(latest.abs().mul_(lengths), share)
    mean, most = _gathered(states, "momentum_multipliers").lerp(latest, share), terms / lengths
    return mean.clamp_(-most, most), terms


def _projected(
    states: Sequence[Exact],
    context: StepContext,
    proposal: Proposal,
    room: Box | None,
    shift: Tensor,
) -> CompositeStep:
    problem, start = states[0].constraint.problem, _gathered(states, "qp_multipliers")
    jacobian, step = problem.stack_any(_jacobians(states)), proposal.step
    if not (jacobian.m and context.lr > 0):
        return CompositeStep(step, 0 * start, _gathered(states, "typical_change"), start, Effort())
    is_stored = isinstance(jacobian, Jacobian)
    target = step if is_stored or jacobian.is_disjoint else step.clone()
    with torch.inference_mode():  # It makes each small operation cheaper.
        rows = problem.join_limits([state.row_limits() for state in states])
        geometry = Geometry(jacobian, proposal.inverse_metric, damped=is_stored)
        if not (is_stored or jacobian.is_disjoint):
            geometry.model_error = _model_error(states, geometry.row_norms)
        radius, solver = proposal.radius, context.solver
        found = composite_step(geometry, target, shift, rows, room, radius, solver, start)
        # A row that neither Adam nor another row pushes has no price. Its multiplier only mends
        # round-off, which Adam would amplify to steps of full length.
        pushed = torch.addcmul(found.rows, geometry.diagonal, found.multipliers)
        has_price = pushed.abs_() >= round_off(jacobian.dtype) * found.rows.abs()
        return found._replace(multipliers=found.multipliers * has_price)
