"""Equalities whose rows share parameter entries, such as WᵀW = I, stored or not."""

import pytest
import torch
from torch import nn

from tests.support import train
from torch_sqp import Constrained, Constraint, NonFiniteError, SQPAdam, SQPWarning
from torch_sqp.qp.projection import tolerance


def orthogonal(weight):
    return Constraint(lambda w: w.T @ w, weight, equals=torch.eye(len(weight)), name="unit")


@pytest.mark.parametrize(("width", "solver"), [(4, "newton"), (30, "cg"), (72, "cg")])
@pytest.mark.parametrize("base", [None, torch.optim.Adam, torch.optim.SGD])
def test_the_nearest_orthogonal_matrix_is_the_polar_factor(width, solver, base):
    target = torch.eye(width) + 0.5 * torch.randn(width, width) / width**0.5
    weight = nn.Parameter(0.8 * torch.eye(width))
    if base is None:
        optimizer = SQPAdam([weight], 0.01, constraints=orthogonal(weight))
    else:
        lr = 0.01 if base is torch.optim.Adam else 0.1
        optimizer = Constrained(base([weight], lr), constraints=orthogonal(weight))
    train(optimizer, lambda: (weight - target).square().sum(), 200, anneal=True)
    left, _, right = torch.linalg.svd(target)
    assert optimizer.violation() < 1e-5 and optimizer.last_step.qp_solver == solver
    assert (weight - left @ right).abs().max() < 2e-3


def turning(width, constraints, lr=0.01, scale=1.0):
    """The records of a weight that starts at the identity and follows noisy gradients."""
    torch.manual_seed(0)
    weight, records = nn.Parameter(torch.eye(width)), []
    optimizer = SQPAdam([weight], lr, constraints=constraints(weight))
    for _ in range(30):
        train(optimizer, lambda: scale * (weight * torch.randn(width, width)).sum(), 1)
        records.append((optimizer.last_step, weight.detach().clone()))
    return records


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_curved_rows_are_solved_for_as_accurately_as_their_linear_model_is_right(scale):
    """Exact solves take nine iterations. The violation must stay of second order in lr."""
    fast, slow = ([r for r, _ in turning(40, orthogonal, lr, scale)][5:] for lr in (0.01, 0.001))
    assert all(record.qp_solver == "cg" and record.qp_iterations <= 3 for record in fast)
    assert max(r.violation for r in slow) < max(r.violation for r in fast) / 10**1.5


def test_equal_limits_are_an_equality():
    def between(weight):
        return Constraint(lambda w: w.T @ w, weight, lower=torch.eye(40), upper=torch.eye(40))

    assert turning(40, between)[-1][1].equal(turning(40, orthogonal)[-1][1])


@pytest.mark.parametrize("beside_curved", [False, True])
def test_linear_rows_are_solved_for_in_full_though_they_are_not_stored(beside_curved):
    def constraints(weight):
        symmetric = Constraint(lambda w: w[:20, :20] - w[:20, :20].T, weight, equals=0)
        unit = Constraint(lambda w: w[20:] @ w[20:].T, weight, equals=torch.eye(20))
        return [symmetric, unit][: 1 + beside_curved]

    for record, weight in turning(40, constraints):
        assert "cg" in record.qp_solver and record.qp_residual <= tolerance(torch.float32)
        assert beside_curved or (weight - weight.T)[:20, :20].abs().max() < 1e-5


def test_an_unstored_row_that_loses_its_gradient_later_is_named():
    weight, offset = nn.Parameter(torch.eye(30)), nn.Parameter(torch.ones(()))
    unit = Constraint(lambda w, c: w.T @ w + c.sqrt(), weight, offset, equals=torch.eye(30) + 1)
    optimizer = SQPAdam([weight, offset], constraints=unit)
    train(optimizer, weight.sum, 3)
    assert optimizer.last_step.qp_solver == "cg"
    offset.data.zero_()
    with pytest.raises(NonFiniteError, match="Jacobian of constraint"):
        train(optimizer, weight.sum, 1)


def test_a_constraint_on_frozen_weights_says_so():
    frozen, other = nn.Parameter(torch.eye(3), requires_grad=False), nn.Parameter(torch.ones(3))
    with pytest.raises(ValueError, match="requires_grad=False"):
        train(SQPAdam([frozen, other], constraints=orthogonal(frozen)), other.sum, 1)


@pytest.mark.parametrize("spread", [1, 100, 1000])
def test_inputs_of_unlike_scales_cost_neither_iterations_nor_loss(spread):
    """Adam's metric alone takes up to ten iterations a step, and a flat one alone loses 2%."""
    inputs = torch.randn(512, 30) * spread ** torch.linspace(-1, 0, 30)
    turn = 0.5 * torch.randn(30, 30) / 30**0.5
    targets = 1.5 * inputs @ (turn - turn.T).matrix_exp() + 0.1 * torch.randn(512, 30)
    weight, iterations = nn.Parameter(torch.eye(30)), []
    optimizer = SQPAdam([weight], 0.02, constraints=orthogonal(weight))
    optimizer.register_step_post_hook(
        lambda *_: iterations.append(optimizer.last_step.qp_iterations)
    )
    train(optimizer, lambda: (inputs @ weight - targets).square().mean(), 200, anneal=True)
    left, _, right = torch.linalg.svd(inputs.T @ targets)
    loss, best = (
        (inputs @ each - targets).square().mean().item() for each in (weight, left @ right)
    )
    assert loss == pytest.approx(best, rel=2e-3) and optimizer.violation() < 1e-5
    assert sum(iterations) < 3 * len(iterations)


@pytest.mark.parametrize("width", [4, 24])
def test_the_multipliers_are_those_of_the_polar_decomposition(width):
    target = torch.eye(width) + 0.5 * torch.randn(width, width) / width**0.5
    weight = nn.Parameter(torch.eye(width))
    optimizer = SQPAdam([weight], 0.01, constraints=orthogonal(weight))
    train(optimizer, lambda: (weight - target).square().sum(), 300, anneal=True)
    _, values, right = torch.linalg.svd(target)
    found = optimizer.multipliers["unit"].float()
    assert torch.allclose((found + found.T) / 2, right.T * (values - 1) @ right, atol=5e-3)


@pytest.mark.parametrize("width", [4, 24])
def test_a_frozen_group_takes_no_part_in_the_projection(width):
    start = torch.eye(width) + 0.2 * torch.randn(width, width) / width**0.5
    frozen, free = nn.Parameter(start.clone()), nn.Parameter(torch.eye(width))
    inverse = Constraint(torch.matmul, frozen, free, equals=torch.eye(width))
    groups = [{"params": [frozen], "lr": 0.0}, {"params": [free]}]
    train(SQPAdam(groups, 0.01, constraints=inverse), lambda: (frozen + free).sum(), 60)
    assert frozen.equal(start) and torch.allclose(free, start.inverse(), atol=1e-3)


@pytest.mark.parametrize("width", [8, 16, 24, 32])
def test_a_matrix_too_wide_to_be_orthogonal_is_reported_and_does_not_blow_up(width):
    weight, targets = nn.Parameter(torch.eye(width // 2, width)), torch.randn(width // 2, width)
    unit = Constraint(lambda w: w.T @ w, weight, equals=torch.eye(width))
    optimizer = SQPAdam([weight], 0.02, constraints=unit)
    with pytest.warns(SQPWarning, match="stopped falling"):
        train(optimizer, lambda: (weight - targets).square().mean(), 300)
    assert optimizer.violation() <= 1


@pytest.mark.parametrize("width", [3, 24])
@pytest.mark.parametrize("wrapped", [False, True])
def test_rotations_that_the_loss_never_reads_stay_where_they_are(wrapped, width):
    weights = nn.Parameter(torch.linalg.qr(torch.randn(2, width, width)).Q.contiguous())
    start, target = weights.detach().clone(), torch.randn(width, width)
    unit = Constraint(lambda w: w.mT @ w, weights, equals=torch.eye(width))
    if wrapped:
        optimizer = Constrained(torch.optim.Adam([weights], 0.01), constraints=unit)
    else:
        optimizer = SQPAdam([weights], 0.01, constraints=unit)
    train(optimizer, lambda: (weights[0] - target).square().sum(), 50)
    assert torch.allclose(weights[1], start[1], atol=1e-5)
    assert (weights[0] - start[0]).abs().max() > 0.1


def test_sums_beside_bounds_do_not_stay_at_the_solvers_tolerance():
    plan, target = nn.Parameter(torch.eye(50)), 0.3 * torch.randn(50, 50)
    sums = [Constraint(lambda p, dim: p.sum(dim), plan, dim, equals=1) for dim in (0, 1)]
    optimizer = Constrained(torch.optim.SGD([plan], 0.05, momentum=0.9), constraints=sums, lower=0)
    train(optimizer, lambda: (plan - target).square().sum(), 200)
    assert optimizer.last_step.qp_solver == "cg" and optimizer.violation() < 1e-4


def test_restoration_from_a_singular_weight_gives_up_without_factorising_all_rows(monkeypatch):
    monkeypatch.delattr("torch_sqp.evaluation.evaluator.Evaluator.jacobian")
    weight = nn.Parameter(torch.eye(64))
    weight.data[:, 0] = weight.data[:, 1]
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert not SQPAdam([weight], constraints=orthogonal(weight)).restore().feasible


class OnceDifferentiableGram(torch.autograd.Function):
    @staticmethod
    def forward(context, weight):
        context.save_for_backward(weight)
        return weight.T @ weight

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, seed):
        return context.saved_tensors[0] @ (seed + seed.T)


@pytest.mark.parametrize(("share", "solver"), [(0.0, "cg"), (0.5, "newton"), (1.0, "newton")])
def test_a_backward_pass_that_cannot_be_differentiated_gets_a_stored_jacobian(share, solver):
    def gram(weight):
        if share == 1:
            return OnceDifferentiableGram.apply(weight)
        return (weight.T @ weight).lerp(OnceDifferentiableGram.apply(weight), share)

    weight, slopes = nn.Parameter(torch.eye(16)), torch.randn(16, 16)
    optimizer = SQPAdam([weight], 0.01, constraints=Constraint(gram, weight, equals=torch.eye(16)))
    train(optimizer, lambda: (weight * slopes).sum(), 5)
    assert optimizer.last_step.qp_solver == solver and optimizer.violation() < 3e-3


@pytest.mark.parametrize(("count", "solver"), [(2, "newton"), (24, "cg"), (120, "cg")])
def test_many_small_constraints_are_solved_like_one_that_joins_them(count, solver):
    """Each is cheapest stored, but 120 of them have more rows than can be factorised."""
    starts = torch.eye(6) + 0.05 * torch.randn(count, 6, 6)
    slopes, found = torch.randn(count, 6, 6), []
    for form in ("joined", "slices", "apart"):
        is_apart = form == "apart"
        weights = [nn.Parameter(each.clone()) for each in (starts if is_apart else [starts])]
        places = range(count) if form == "slices" else [...]
        units = [
            Constraint(lambda w, at=at: w[at].mT @ w[at], each, equals=torch.eye(6))
            for each in weights
            for at in places
        ]
        optimizer = SQPAdam(weights, 0.01, constraints=units)
        assert optimizer.restore().feasible
        for each, slope in zip(weights, slopes if is_apart else [slopes], strict=True):
            each.grad = slope
        for _ in range(3):
            optimizer.step()
        assert optimizer.last_step.qp_solver == ("newton" if is_apart else solver)
        found.append(torch.stack(weights).view_as(starts))
    assert all(torch.allclose(found[0], each, atol=0.01) for each in found[1:])
