"""The multiplier update of the constraints that are known from minibatches.

Every few steps a QP finds the multipliers λ that would have removed a small share of the violation
over those steps, had Adam used them in place of y. The parameters get the *correction*
-H⁻¹Jᵀ(λ - y) that they missed, and y goes a little towards λ. The Gram matrix J H⁻¹ Jᵀ so does the
job of a dual learning rate.

Where the Lagrangian is sharply curved, as under a KL limit, a row responds far less than the QP
expects. So the multiplier of a row that lags is also scaled up or down directly.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.optim import screening
from torch_sqp.optim.first_order import constants
from torch_sqp.optim.first_order.constraints.context import Proposal, StepContext
from torch_sqp.optim.first_order.constraints.estimated import Estimated
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import TINY, Box, Effort, Geometry, Projection
from torch_sqp.qp.solvers import project

# A multiplier that the QP has released is dropped once its term is this small beside the largest.
_NEGLIGIBLE = 1e-2


class _Rows(NamedTuple):
    """A constraint's r rows in the QP: those at `indices`, or all if that is None.

    Attributes:
        basis, mixing: (k, n) and (r, k), whose product is their Jacobian.
        change, limits: How the last steps have changed their values, and how they should have.
        damping: Relative to their squared lengths.
    """

    indices: Tensor | None
    basis: Tensor
    mixing: Tensor
    change: Tensor
    limits: Box
    multipliers: Tensor
    damping: Tensor


def _rows(state: Estimated, context: StepContext, travelled: Tensor) -> _Rows:
    assert state.basis is not None and state.ages is not None
    basis, mixing, steps = state.basis, state.mixing, constants.UPDATE_INTERVAL
    change = state.constraint.flat.shards.sum(basis.mv(travelled))
    if mixing is None:
        mixing = torch.eye(len(basis), dtype=change.dtype, device=change.device)
    # A row whose gradient is unknown or refuted has none here, and so keeps its multiplier.
    mixing = mixing * (mixing[:, state.ages.isinf().to(mixing.device)] == 0).all(1, keepdim=True)
    change, speed = mixing.mv(change), steps * constants.SPEED * context.averaging_factor
    room = state.constraint.limits.around(state.values)
    # Noise alone raises multipliers whose terms cancel on average, but not in any one batch. Once
    # those drown the loss, a violation that does not stand out from it is left to restoration.
    is_drowning = state.drawn_length > constants.HELD_WINDUP * context.gradient_mean
    if is_drowning and state.noise is not None:
        margin = constants.SIGNIFICANT * state.noise
        room = Box(room.lower - margin, room.upper + margin)
    limits = Box(speed * room.lower, speed * room.upper)
    indices = screening.nearest(change, limits, state.multipliers, change.new_zeros(()))
    picked = slice(None) if indices is None else indices
    multipliers, mixing = state.multipliers[picked], mixing[picked]
    if state.mixing is None:
        basis, mixing = basis[picked], mixing[:, picked]
    # Means with few samples each make rows conflict by chance.
    crowding = min(constants.FEW_SAMPLES / state.samples_per_mean, 1.0)
    damping = torch.full_like(multipliers, constants.UPDATE_DAMPING + crowding**2)
    return _Rows(indices, basis, mixing, change[picked], limits.take(indices), multipliers, damping)


def _lags(
    states: Sequence[Estimated], parts: Sequence[_Rows], context: StepContext, *scales: Tensor
) -> Tensor:
    """`Estimated.lag` of the QP's rows, with their `scales` as its further arguments."""
    found, sizes = [], [len(part.multipliers) for part in parts]
    for state, part, own in zip(states, parts, torch.stack(scales).split(sizes, 1), strict=True):
        spread = (screening.scattered(each, part.indices, state.multipliers) for each in own)
        found.append(screening.picked(state.lag(context, *spread), part.indices))
    return torch.cat(found)


def unopposed_length(states: Sequence[Estimated], gradient: Tensor) -> float:
    """The root of what Jᵀy adds to the squared length of the loss's `gradient` (n,), or 0.

    Multipliers that the loss pushes against are needed, and add nothing.
    """
    states = [state for state in states if state.basis is not None]
    if not states or any(state.constraint.shared for state in states):  # It holds a batch_term.
        return 0.0
    vjp = torch.stack([state.stored_vjp(state.multipliers)[0] for state in states]).sum(0)
    sums = torch.stack([vjp @ vjp, vjp @ gradient])
    square, overlap = states[0].constraint.flat.shards.sum(sums).tolist()
    return max(square + 2 * overlap, 0.0) ** 0.5


def update_multipliers(
    states: Sequence[Estimated],
    context: StepContext,
    proposal: Proposal,
    travelled: Tensor,
    unopposed: float,
) -> tuple[Tensor | None, Effort]:
    """Renew the multipliers after steps that moved by `travelled` (n,). Returns the correction."""
    problem, steps = states[0].constraint.problem, constants.UPDATE_INTERVAL
    parts = [_rows(state, context, travelled) for state in states]

    def joined(field: str) -> Tensor:
        return problem.join([getattr(part, field) for part in parts])

    multipliers = joined("multipliers")
    if not len(multipliers):
        return None, Effort()
    basis = problem.stack([Jacobian.of(part.basis, problem.flat.shards) for part in parts])
    mixing = torch.block_diag(*(part.mixing for part in parts))
    gram = steps * (mixing @ basis.gram(proposal.inverse_metric, precise=False) @ mixing.T)
    geometry = Geometry.of_gram(gram)
    limits = problem.join_limits([part.limits for part in parts])
    # Anti-windup. A limit may simply need more training, and multipliers that go on growing
    # meanwhile drown the loss. That is not so if it has held, or if lr has run down.
    have_held = all(state.has_held for state in states)
    windup = 0.0 if have_held else unopposed / (constants.WINDUP * context.gradient_peak)
    slowdown = max(windup * context.averaging_factor, 1.0) ** 2
    fastest = geometry.row_norms * (proposal.radius * steps**0.5)
    # Nor is there need to spare a young network if a limit has held, and is now clearly violated.
    is_urgent = have_held and any(state.clear_excess().any() for state in states)
    reach = fastest if is_urgent else fastest * (constants.REACH / slowdown)
    # Where the rows' terms cancel each other, larger multipliers do not help.
    net, apart = multipliers @ gram @ multipliers, multipliers.square() @ gram.diagonal()
    alignment = (net / (apart + TINY)).clamp_(0, 1).sqrt_()
    is_far = bool((alignment * limits.nearest_zero().abs() > reach).any())
    limits = Box(limits.lower.minimum(reach), limits.upper.maximum(-reach))
    # The damping is centred on y, so that it leaves no violation once y has converged.
    damping = joined("damping") * geometry.row_squares
    # A change that Adam could not have made comes from mending exact constraints, and will stop.
    change = joined("change").clamp(-fastest, fastest)
    free_change = change.addmv_(gram, multipliers).addcmul_(damping, multipliers)
    qp = Projection(geometry, None, limits, None, damping, free_change)
    wanted, _, effort = project(qp, context.solver, multipliers)

    shift = (wanted - multipliers).masked_fill_(gram.diagonal() <= 0, 0.0)
    # λ is noisy, and biased upwards as it stops at zero. What a row is seen to do overrules it.
    response = constants.BOOST * multipliers.abs() * gram.diagonal()
    lag = _lags(states, parts, context, reach, response) * alignment
    shift *= 1 - lag.abs().clamp(max=1.0) * (shift * multipliers * lag < 0)
    is_wound_up = windup >= 1
    if all(state.has_held or not state.is_violated for state in states):
        # The violation then comes from the scatter of the steps or of the batches. Once Jᵀy fills
        # Adam's second moment, a lower lr reduces the first, and nothing reduces the second.
        # The stored Jacobian may be stale and a batch's is noisy, so both must say so.
        length = min(unopposed, sum(state.drawn_length for state in states))
        if is_wound_up := length > constants.HELD_WINDUP * context.gradient_mean:
            shift *= shift * multipliers <= 0
    boost = constants.BOOST * context.averaging_factor * (lag.clamp(max=0) if is_wound_up else lag)
    share = steps * constants.MULTIPLIER_SHARE * context.averaging_factor
    # λ stops at zero however far inside its limit a row is, as when that has been lifted. So the
    # share grows with that distance, in units of what could be asked of the row at the peak lr.
    room = torch.where(multipliers > 0, limits.upper, -limits.lower) * context.averaging_factor
    distance = (room / (constants.REACH * fastest)).where(wanted == 0, 0.0)
    multipliers = (multipliers + (share * distance).clamp_(share, 1.0) * shift) * boost.exp()
    correction = basis.transposed_times(shift @ mixing * -steps).mul_(proposal.inverse_metric)

    # An upper bound on each row's length, which spares a second Gram matrix.
    lengths = mixing.abs() @ basis.row_lengths
    terms = multipliers.abs() * lengths
    released = (wanted == 0) & (terms <= _NEGLIGIBLE * terms.max()) & (lengths > 0)
    multipliers, overshoot = context.capped(multipliers.masked_fill_(released, 0.0), lengths)
    sizes = [len(part.multipliers) for part in parts]
    for state, part, own in zip(states, parts, multipliers.split(sizes), strict=True):
        # Noise keeps multipliers that press on the ceiling somewhat below it.
        state.saturated = overshoot > 0.5
        state.multipliers = screening.scattered(own, part.indices, state.multipliers)
        state.is_violated &= not is_far  # The multiplier is still building up.
    return correction, effort
