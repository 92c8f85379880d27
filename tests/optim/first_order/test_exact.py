"""A network under exact limits that are costly, nearly dependent or out of reach."""

import pytest
import torch
from torch import nn

from tests.support import closure_of, train
from torch_sqp import Constraint, SQPAdam


class Fit:
    """A sum of sines, from minibatches."""

    def __init__(self, seed=0, dtype=torch.float32):
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(5, 32), nn.Tanh(), nn.Linear(32, 1)).to(dtype)
        self.inputs, self.weight = torch.randn(1000, 5, dtype=dtype), self.model[0].weight

    def loss(self, batch=slice(None)):
        inputs = self.inputs[batch]
        return (self.model(inputs)[:, 0] - inputs.sin().sum(1)).square().mean()

    def batch_loss(self):
        return self.loss(torch.randint(1000, (64,)))

    def run(self, lr, constraint):
        self.optimizer = SQPAdam(self.model.parameters(), lr, constraints=constraint)
        train(self.optimizer, self.batch_loss, 300, anneal=True)
        return self.loss().item()


@pytest.mark.filterwarnings("ignore::torch_sqp.SQPWarning")
@pytest.mark.parametrize("seed", range(2))
def test_rows_that_cannot_all_be_orthonormal_leave_the_model_learning(seed):
    """No more than five of its 32 rows can. The best linear model has a loss of 0.32."""
    fit = Fit(seed)
    assert fit.run(0.02, Constraint(lambda w: w @ w.T, fit.weight, equals=torch.eye(32))) < 0.32
    assert fit.optimizer.multipliers["constraint"].abs().max() < 1


@pytest.mark.filterwarnings("ignore::torch_sqp.SQPWarning")
def test_an_inequality_that_keeps_missing_its_promised_fall_leaves_the_steps_their_length():
    """Zeros at 20 points come nearest to its limit. Zeros everywhere have a loss of 2.2."""
    fit, points = Fit(), torch.randn(20, 5)
    assert fit.run(0.1, Constraint(lambda m: m(points).square().mean(), fit.model, upper=-0.1)) < 1


def test_a_multiplier_outlasts_steps_that_are_below_round_off():
    """The nearest point of the unit ball to a target of length 3 has the multiplier 2."""
    x, target = nn.Parameter(torch.zeros(20)), 3 * nn.functional.normalize(torch.randn(20), dim=0)
    optimizer = SQPAdam([x], 0.02, constraints=Constraint(torch.norm, x, upper=1, name="ball"))
    train(optimizer, lambda: (x - target).square().sum() / 2, 200)
    optimizer.param_groups[0]["lr"] = 1e-10
    x.data *= 1 - 1e-6  # Round-off may leave it on either side of the limit.
    train(optimizer, lambda: (x - target).square().sum() / 2, 20)
    assert optimizer.multipliers["ball"].item() == pytest.approx(2, rel=0.02)


def test_a_costly_constraint_is_evaluated_as_soon_as_lr_jumps():
    """Its interval has grown to dozens of steps that hardly moved."""
    fit, points, calls = Fit(), torch.randn(12_000, 5), []

    def size(model):
        calls.append(None)
        return model(points).square().mean()

    optimizer = SQPAdam(
        fit.model.parameters(), 1e-6, constraints=Constraint(size, fit.model, upper=1)
    )
    train(optimizer, fit.batch_loss, 70)
    for lr, is_evaluated in (2e-6, False), (0.01, True):
        optimizer.param_groups[0]["lr"], calls[:] = lr, []
        optimizer.step(closure_of(optimizer, fit.batch_loss))
        assert bool(calls) == is_evaluated


def _polynomial(size, degree):
    """A table whose differences of the next order vanish, its loss, and the least-squares fit."""
    grid = torch.linspace(-1, 1, size, dtype=torch.float64)
    table, targets = nn.Parameter(torch.zeros_like(grid)), (3 * grid + 1).cos()
    powers = torch.linalg.vander(grid, N=degree + 1)
    held = Constraint(lambda table: table.diff(n=degree + 1), table, equals=0)
    best = powers @ powers.pinverse() @ targets
    optimizer = SQPAdam([table], 0.03, constraints=held)
    return optimizer, lambda: (table - targets).square().sum(), lambda: (table - best).abs().max()


@pytest.mark.parametrize("size", [30, 100, 300])
def test_nearly_dependent_linear_rows_hold_while_training_in_double_precision(size):
    optimizer, loss, error = _polynomial(size, 1)
    train(optimizer, loss, 300, anneal=True)
    assert error() < 0.01


def test_rows_that_defeat_conjugate_gradients_are_stored():
    optimizer, loss, _ = _polynomial(600, 2)
    train(optimizer, loss, 1)
    assert optimizer.last_step.qp_solver == "newton" and optimizer.last_step.qp_residual < 1e-7


def test_products_get_another_try_after_a_hard_start():
    """WᵀW = I is hard for them only while W is nearly singular."""
    weight, target = (
        nn.Parameter(torch.randn(14, 14) * torch.logspace(-2, 0, 14)),
        torch.randn(14, 14),
    )
    unit = Constraint(lambda w: w.T @ w, weight, equals=torch.eye(14))
    optimizer, solvers = SQPAdam([weight], 0.01, constraints=unit), []
    for _ in range(200):
        optimizer.step(closure_of(optimizer, lambda: (weight - target).square().sum()))
        solvers.append(optimizer.last_step.qp_solver)
    assert "newton" in solvers and set(solvers[-20:]) == {"cg"}


@pytest.mark.filterwarnings("ignore::torch_sqp.SQPWarning")
def test_close_points_that_curvature_keeps_violated_yield_alike_in_either_precision():
    """Stiffer rows would hold them with multipliers ten times as large, and slow the fit."""

    def multipliers(seed, dtype):
        fit, line = Fit(seed, dtype), torch.linspace(-1, 1, 40, dtype=dtype)
        points = line[:, None].expand(-1, 5)
        fit.run(0.02, Constraint(lambda m: m(points)[:, 0], fit.model, equals=line.square()))
        return fit.optimizer.multipliers["constraint"].abs().sum()

    single, double = (sum(multipliers(s, d) for s in range(3)) for d in (torch.float, torch.double))
    assert double < 3 * single


def test_a_fall_far_beyond_its_promise_does_not_widen_the_trust_region():
    """Saturated gates fall ever faster, and a longer step would shut whole rows for good."""
    gates = nn.Parameter(8 + 0.3 * torch.randn(100, 8))
    prices = torch.rand(100, 8) + 0.1
    half = Constraint(lambda gates: gates.sigmoid().mean(1), gates, upper=0.5)
    optimizer = SQPAdam([gates], 0.1, constraints=half)
    train(optimizer, lambda: (prices * (1 - gates.sigmoid()).square()).mean(), 40)
    assert optimizer.violation() < 0.01 and gates.sigmoid().mean(1).min() > 0.01
