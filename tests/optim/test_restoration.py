"""Where `restore()` ends, against projections in closed form."""

from math import dist

import pytest
import torch
from scipy.optimize import LinearConstraint, minimize
from torch import nn
from torch.nn.functional import normalize, one_hot

from tests.support import outputs, train, vector
from torch_sqp import Constraint, SQPAdam, SQPWarning
from torch_sqp.optim import screening
from torch_sqp.optim.restoration import kinks
from torch_sqp.qp import newton


def norms(table):
    return table.norm(dim=1)


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize("length", [1.005, 3, 70, 1000])
def test_rows_end_on_the_ball_however_far_outside_they_began(rows, length):
    directions = normalize(torch.randn(rows, 16))
    table = nn.Parameter(length * directions)
    assert SQPAdam([table], constraints=Constraint(norms, table, upper=1)).restore().feasible
    assert torch.allclose(table, directions, atol=1e-4)


def test_a_mean_over_data_ends_at_its_limit_from_far_above():
    model, inputs = nn.Linear(4, 1), torch.randn(40_000, 4)
    model.bias.data.fill_(70.0)
    SQPAdam(
        model.parameters(), constraints=Constraint(outputs, model, data=inputs, upper=1)
    ).restore()
    assert 0.9 < model(inputs).mean() <= 1 + 1e-5


@pytest.mark.parametrize("rows", [50, 5000])
@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
def test_the_units_of_a_row_do_not_matter(rows, unit):
    table = nn.Parameter(torch.full((rows, 8), 1 / 8))
    on_simplex = Constraint(lambda table: table.sum(1), table, equals=1)
    share = Constraint(lambda table: unit * table[:, 0].mean(), table, upper=unit * 0.1)
    assert SQPAdam([table], lower=0, constraints=[on_simplex, share]).restore().feasible
    assert torch.allclose(table, torch.tensor([0.1] + [0.9 / 7] * 7), atol=1e-5)


@pytest.mark.parametrize("slope", [0, 1e-12, 1e-6, 1e-3])
def test_a_row_too_flat_to_mend_neither_holds_up_the_others_nor_runs_away(slope):
    x = vector(1.0, 12.0, 2.0)

    def rows(x):
        return torch.stack([x[0], 1 + slope * x[1].sin(), x[2]])

    with pytest.warns(SQPWarning, match="no feasible model nearby"):
        SQPAdam([x], constraints=Constraint(rows, x, upper=0.3)).restore()
    assert x[::2].tolist() == pytest.approx([0.3, 0.3], abs=0.1)
    assert abs(x[1] - 12) < 2 * torch.pi  # The sine offers nothing new beyond that.


def test_the_warning_says_which_row_fails():
    table = nn.Embedding(5000, 8, padding_idx=7).weight
    with pytest.warns(SQPWarning, match=r"'norms' by 1 at \[7\] \(1 of 5,000 entries fail\)"):
        SQPAdam([table], constraints=Constraint(norms, table, equals=1)).restore()


@pytest.mark.parametrize("seed", range(3))
def test_gaps_that_samples_cannot_resolve_are_closed_by_the_shortest_move(seed):
    torch.manual_seed(seed)
    inputs, model = torch.randn(40_000, 8), nn.Linear(8, 1)
    members = 6.0 * one_hot(torch.arange(40_000) % 6)

    def rates(model, inputs, members):
        return model(inputs) * members

    def gaps(means):
        return (means[:, None] - means).flatten()

    start, slopes = model.weight.detach()[0].clone(), members.T @ inputs / len(inputs)
    start *= 0.02 / gaps(slopes @ start).max()
    model.weight.data.copy_(start)
    rows = LinearConstraint((slopes[:, None] - slopes).flatten(0, 1), ub=0.005)
    nearest = minimize(lambda w: dist(w, start) ** 2, start.double(), constraints=rows, tol=1e-12)
    limit = Constraint(rates, model, data=(inputs, members), combine=gaps, upper=0.005)
    report = SQPAdam([model.weight], constraints=limit).restore()
    assert report.feasible and report.distance < 1.1 * nearest.fun**0.5


@pytest.mark.parametrize("other", [0.0, 1.0, 1e4])
def test_a_large_weight_outside_a_row_excuses_no_violation(other):
    w = nn.Parameter(torch.tensor([0.0, other]))
    assert SQPAdam([w], constraints=Constraint(lambda: 1e3 * w[0], lower=0.1)).restore().feasible
    assert 1e3 * w[0].item() == pytest.approx(0.1, rel=1e-4)


@pytest.mark.parametrize("rows", [2, 3000])
@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_limits_that_contradict_are_reported_in_any_units_of_a_feature(unit, rows):
    """Half of the rows are at least 1.1, and the other half, which are the same, at most 1."""
    w, features = nn.Parameter(torch.tensor([0.0, 1.0])), torch.tensor([unit, 1.0]).repeat(rows, 1)
    signs = torch.tensor([-1.0, 1.0]).repeat(rows // 2)
    both = Constraint(lambda: signs * (features @ w - 1.05), upper=-0.05)
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert not SQPAdam([w], constraints=both).restore().feasible


def test_a_constant_inside_a_function_may_round_where_its_parameters_are_zero():
    w = nn.Parameter(torch.tensor([0.3, 1.0]))
    shifted = Constraint(lambda: (w[0] + 0.7).double() - 0.7, equals=0)
    assert SQPAdam([w], constraints=shifted).restore().feasible and abs(w[0]) < 1e-6


def test_a_subproblem_that_only_round_off_keeps_from_its_aim_is_not_repeated(monkeypatch):
    scales, counts, iterate = torch.logspace(-2, 3, 20).double(), [], newton._iterate
    features = (torch.randn(300, 20) + 1) * scales
    targets, w = features @ (torch.rand(20) / scales), nn.Parameter(torch.zeros(20).double())

    def counted(*args):
        solution = iterate(*args)
        counts.append(solution.effort.iterations)
        return solution

    monkeypatch.setattr(newton, "_iterate", counted)
    monkeypatch.setattr(kinks, "are_few", lambda _: False)  # So that all rows are factorised.
    band = Constraint(lambda: features @ w - targets, lower=-0.05, upper=0.05)
    assert SQPAdam([w], constraints=band).restore(max_steps=40).feasible
    assert (features @ w - targets).abs().max() < 0.05 + 1e-9 and max(counts) < 100


def test_round_off_in_many_dependent_rows_is_not_chased(monkeypatch, qp_sizes):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )
    circle = nn.functional.normalize(torch.randn(900, 2))
    held = Constraint(lambda m, x: m(x)[:, 0] - x.prod(1), model, circle, equals=0, pointwise=True)
    optimizer = SQPAdam(model.parameters(), 0.01, constraints=held)
    train(optimizer, lambda: (model(circle / 2) - 1).square().mean(), 60, anneal=True)
    qp_sizes.clear()
    factorisations, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda *a: factorisations.append(1) or solve(*a))
    optimizer.restore(max_steps=3)
    assert 0 < len(factorisations) < 2 * len(qp_sizes)


def test_a_refused_step_by_products_may_go_on_with_fewer_stored_rows(monkeypatch):
    """The first step jumps over a narrow trough, and its iterations tip the choice of form."""
    forms = iter([False])
    monkeypatch.setattr(screening, "are_stored", lambda *_: [next(forms, True)])
    weights, points = nn.Parameter(torch.full((4,), 100.0)), torch.rand(400, 4) / 100 + 1.5

    def waves(weights, points):
        return (points @ (weights - 100) + 0.05).cos()

    trough = Constraint(waves, weights, points, upper=0.5, pointwise=True)
    assert SQPAdam([weights], constraints=trough).restore().feasible
    assert waves(weights, points).max() < 0.5 + 1e-4
