"""One iteration of the adaptive form of StochasticSQP.

It keeps Algorithm 1's outline: a normal step, a direction, τ and ξ, and a step size. But it takes
inequalities without slacks, weighs each row by its gradient's length, learns H, averages the
gradient, lets τ recover, and measures L and Γ along the step that it is about to take.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sqp.common.tensors import widened
from torch_sqp.optim.checkpoint import formats
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.optimality import infeasible, is_stuck, true_violations
from torch_sqp.optim.outcome import Outcome
from torch_sqp.optim.restoration import kinks
from torch_sqp.optim.stochastic import averaging, merit, quasi_newton
from torch_sqp.optim.stochastic.iteration import Iteration, times_hessian
from torch_sqp.optim.stochastic.line_search import Merit, Trial, search
from torch_sqp.optim.stochastic.step_size import smallest_step
from torch_sqp.qp.composite import correct, damping_floor
from torch_sqp.qp.projection import Box, Effort, Geometry

# A row's weight follows its gradient's length, down to this share of the longest it has had.
_LEAST_SCALE = 1e-4
_SCALE_DECAY = 0.5
# Steps in a row at an infeasible stationary point before giving up: the objective may lead away.
_PATIENCE = 5
# A step is slow if it takes less than this share off the violation. One in so many then looks for
# the cause, which takes an evaluation or two.
_SLOW, _RESCUE_INTERVAL = 0.1, 5
# The trust region has collapsed once it spans less than this share of the way to feasibility.
_COLLAPSED = 1e-4
# A difference of two gradients counts once it is this many times the noise between two replays.
_SIGNIFICANT = 3
# The penalty 1/τ stays this far above the multipliers, and above this share of the gradient.
_PENALTY_MARGIN, _LEAST_PENALTY = 1.5, 0.01
# In units of the variables' sizes: the longest move of one variable, however flat H is, and the
# largest trust radius.
_LONGEST_MOVE, _LARGEST_RADIUS = 2.0, 10.0


@dataclass(frozen=True)
class State(formats.State):
    tau: float = saved_as("tau")
    xi: float = saved_as("xi")
    alpha: float = saved_as("alpha", 1.0)
    # The normal step's trust radius, in units of the variables' sizes.
    radius: float = saved_as("radius", 1.0)
    stuck: int = saved_as("stuck", 0)
    # Each row's scale in the merit function, and the longest its gradient has been (m,).
    scales: Tensor | None = saved_as("scales", None)
    peaks: Tensor | None = saved_as("peaks", None)
    hessian: Tensor | None = saved_as("hessian", None)
    # Squared errors: of one sample, between a sample and the estimate (less the next), of the
    # estimate, and between two replays.
    noise: float = saved_as("noise", 0.0)
    surprise: float = saved_as("surprise", 0.0)
    uncertainty: float = saved_as("uncertainty", math.inf)
    repeat_noise: float | None = saved_as("repeat_noise", None)
    # The last step: where it ended, its vector, its minibatch's gradient there, the estimate
    # carried there, the change in the first, and Jᵀy at its start. All (n,).
    point: Tensor | None = saved_as("point", None)
    last: dict[str, Tensor] | None = saved_as("last", None)
    # The largest τ under which the steps would not undo a rescue.
    tau_ceiling: float = saved_as("tau_ceiling", math.inf)

    def converted(self, conversion: Conversion) -> "State":
        last: Any = self.last and {key: conversion(each) for key, each in self.last.items()}
        point, hessian = conversion(self.point), conversion(self.hessian)
        return replace(self, point=point, hessian=hessian, last=last)

    def invalidated(self, change: Change) -> "State":
        if change.rebound:
            return State(self.tau, self.xi, self.alpha)
        return self.without_last_step() if change.moved else self

    def without_last_step(self) -> "State":
        return replace(self, point=None, last=None, uncertainty=math.inf)


def advance(now: Iteration, state: State) -> Outcome:
    settings, jacobian = now.settings, now.jacobian
    sizes = now.point.abs().clamp(min=1.0).to(jacobian.dtype)
    state, gradient = _learn(now, state, sizes)
    hessian = now.hessian if now.hessian is not None else state.hessian
    if hessian is not None and hessian.dim() == 0:
        hessian = hessian.expand(jacobian.n)

    geometry = Geometry(jacobian, sizes.square())
    state = _rescaled(state, geometry, now.excess)
    scales = state.scales
    assert scales is not None
    violation = float((now.excess / scales).norm())
    normal = _normal_step(now, state, geometry, violation)
    rows, gain = normal.rows, normal.gain

    d, multipliers, more = now.direction(gradient, hessian, jacobian, rows, now.room)
    products = [gradient @ d, d @ times_hessian(hessian, d), d @ d, (gradient * sizes).norm()]
    numbers = torch.cat([widened(torch.stack(products)), (multipliers * scales).norm()[None]])
    slope, curvature, squared, gradient_norm, multiplier_norm = numbers.tolist()

    # Unlike the paper's, τ may rise again, by a factor of two a step.
    tau = 1 / max(_PENALTY_MARGIN * multiplier_norm, _LEAST_PENALTY * gradient_norm, 1e-30)
    tau = min(tau, 2 * state.tau, state.tau_ceiling) if now.count else tau
    tau = merit.lowered(
        tau, merit.merit_trial(slope, curvature, gain, settings.sigma), settings.epsilon_tau
    )
    reduction, xi = merit.model_reduction(tau, slope, curvature, gain), state.xi
    if squared > 0:
        xi = merit.lowered(xi, merit.ratio_trial(reduction, tau, squared), settings.epsilon_xi)

    largest = now.beta * min(1.0, _LONGEST_MOVE / max(float((d / sizes).abs().max()), 1e-30))
    noise = _SIGNIFICANT * math.sqrt(state.repeat_noise or 0.0)
    trial = search(
        now, Merit(tau, gradient, scales, violation, reduction, noise), geometry, d, largest
    )

    radius = state.radius
    if trial.alpha == largest:
        radius = min(2 * radius, _LARGEST_RADIUS)
    elif normal.length > 0.1 * radius:  # The normal step is long enough to share the blame.
        radius = max(min(radius, normal.length) * max(trial.alpha / largest, 0.25), 1e-12)
    state = replace(state, tau=tau, xi=xi, alpha=trial.alpha, radius=radius, stuck=normal.stuck)
    bend = tau * trial.objective_bend + trial.constraint_bend
    point, state = trial.point, _remember(now, state, trial, gradient, multipliers)
    is_slow = trial.alpha * gain < _SLOW * largest * violation
    if is_slow and not now.count % _RESCUE_INTERVAL:
        point, state = _rescued(now, state, violation) or (point, state)
    return now.outcome(
        point,
        state,
        multipliers,
        normal.effort.then(more).then(trial.effort),
        alpha_min=min(smallest_step(settings.eta, now.beta, xi, tau, bend), trial.alpha),
        alpha_max=largest,
        model_reduction=reduction,
        normal_norm=normal.norm,
        direction_norm=squared**0.5,
        lipschitz_objective=trial.objective_bend,
        lipschitz_constraints=trial.constraint_bend,
    )


def _rescued(now: Iteration, state: State, violation: float) -> tuple[Tensor, State] | None:
    """A far more feasible point and a fresh start, where the normal steps cannot get there.

    That is at a kink, or once the trust region has collapsed. It does so near the objective's own
    minimum, where the multipliers vanish and the merit function all but ignores the violation.
    """
    problem, rows = now.problem, torch.arange(len(now.values), device=now.values.device)
    jumps = any(each.surrogate is not None for each in problem.statements.values())
    if jumps or not true_violations(problem, now.values).any():
        return None
    units = torch.ones_like(now.values)  # The merit function takes the rows as they are stated.
    if state.radius < _COLLAPSED * min(violation, 1.0):
        state = replace(state, hessian=None)
    elif not kinks.is_at_kink(problem, now.point, now.values, now.jacobian, rows, units):
        return None
    point = kinks.cut_to_feasibility(problem, now.point, units, None, now.solver)
    if point is None:
        return None
    # Unless the penalty outweighs what the objective gains on the way back, the steps will take it.
    back, bend = (now.point - point).to(now.gradient.dtype), now.settings.lipschitz_objective
    if bend is None:
        gain = -float(now.objective.gradient_at(point).to(back.dtype) @ back)
    else:
        gain = float((bend * back - now.gradient) @ back)
    if not math.isfinite(gain):
        return None
    ceiling = min(state.tau_ceiling, violation / max(_PENALTY_MARGIN * gain, 1e-30))
    return point, replace(state.without_last_step(), radius=1.0, stuck=0, tau_ceiling=ceiling)


def _rescaled(state: State, geometry: Geometry, excess: Tensor) -> State:
    """A row's scale is its gradient's length, but it shrinks slowly and never vanishes."""
    norms = geometry.gram.diagonal().sqrt()
    peaks = norms if state.peaks is None else torch.maximum(norms, state.peaks)
    scales = norms if state.scales is None else torch.maximum(norms, _SCALE_DECAY * state.scales)
    scales = torch.maximum(scales, _LEAST_SCALE * torch.minimum(peaks, excess.abs()))
    return replace(state, peaks=peaks, scales=torch.where(peaks > 0, scales, 1.0).clamp(min=1e-30))


class _Normal(NamedTuple):
    """The limits on J d that v leaves, its gain, its scaled and plain norms, and steps stuck."""

    rows: Box
    gain: float = 0.0
    length: float = 0.0
    norm: float = 0.0
    stuck: int = 0
    effort: Effort = Effort()


def _normal_step(now: Iteration, state: State, geometry: Geometry, violation: float) -> _Normal:
    problem, scales = now.problem, state.scales
    assert scales is not None
    rows = problem.limits.around(now.values)
    if violation <= torch.finfo(now.point.dtype).eps:  # Rounding the parameters does as much.
        return _Normal(rows.including(torch.zeros_like(scales)))
    floor = damping_floor(torch.float64)
    normal = correct(geometry, rows, now.room, state.radius, floor, now.solver, scales)
    gain = max(violation - float((rows.excess(normal.rows) / scales).norm()), 0.0)
    stuck = gain < 1e-3 * violation and is_stuck(
        problem, now.values, now.excess, now.jacobian, now.room, now.point, scales, state.peaks
    )
    if stuck and state.stuck >= _PATIENCE:
        raise infeasible(problem, now.values)
    lengths = float(normal.length), float(normal.step().norm())
    count = state.stuck + 1 if stuck else 0
    return _Normal(rows.including(normal.rows), gain, *lengths, count, normal.effort)


def _learn(now: Iteration, state: State, sizes: Tensor) -> tuple[State, Tensor]:
    """Update H and the gradient's estimate from the last step, now that its end is linearised."""
    if now.settings.lipschitz_objective is not None:
        return state, now.gradient
    if state.repeat_noise is None:
        state = replace(state, repeat_noise=now.repeat_noise() ** 2)
    if state.hessian is None and now.hessian is None:
        guess = quasi_newton.initial(now.gradient, sizes, coarse=now.objective.is_autocast)
        state = replace(state, hessian=guess)
    last, hessian = state.last, state.hessian
    if last is None or state.point is None or not torch.equal(state.point, now.point):
        return replace(state, uncertainty=math.inf), now.gradient
    step, change, error = last["step"], last["change"], state.repeat_noise or 0.0
    turn = (
        -last["constraint_gradient"]
        if now.start is None
        else now.jacobian.transposed_times(now.start) - last["constraint_gradient"]
    )
    # Over a shorter step than this, the change in the Jacobian is mostly round-off.
    shortest = torch.finfo(now.point.dtype).eps ** 0.7
    if hessian is not None and (step / sizes).abs().max() > shortest:
        expected = times_hessian(hessian, step) - turn
        round_off = (10 * torch.finfo(now.point.dtype).eps * float(now.gradient.norm())) ** 2
        if (
            max(float(change @ change), float(expected @ expected))
            > _SIGNIFICANT**2 * error + round_off
        ):
            hessian = quasi_newton.updated(hessian, step, change + turn, sizes)
        elif error:  # The difference is lost in noise: believe the model.
            change, error = expected, 0.0
    carried, share = last["estimate"] + change, max(1 / now.count, 0.05)
    differences = torch.stack([now.gradient - last["sample"], now.gradient - carried, change])
    apart, off, moved = differences.square_().sum(1).tolist()
    noise = state.noise + share * (apart / 2 - state.noise)
    # Without the estimate's own error taken off, a high gain would keep itself high.
    surprise = state.surprise + share * (off - min(state.uncertainty, noise) - state.surprise)
    uncertainty = state.uncertainty + averaging.carry_error(moved, surprise, noise) + error
    gradient, uncertainty = averaging.blend(carried, uncertainty, now.gradient, noise, now.count)
    learnt = replace(state, hessian=hessian, noise=noise, surprise=surprise)
    return replace(learnt, uncertainty=uncertainty), gradient


def _remember(
    now: Iteration, state: State, trial: Trial, estimate: Tensor, multipliers: Tensor
) -> State:
    if trial.gradient is None:
        # If no step was acceptable, what was learnt has misled: start afresh.
        return (
            replace(state.without_last_step(), hessian=None)
            if trial.failed
            else state.without_last_step()
        )
    last = {
        "step": trial.point.to(estimate.dtype) - now.point,
        "sample": trial.gradient,
        "change": trial.gradient - now.gradient,
        "estimate": estimate,
        "constraint_gradient": now.jacobian.transposed_times(multipliers),
    }
    return replace(state, point=trial.point, last=last)
