"""One small problem, with a closed-form answer, for each kind of trouble found on CUTEst."""

import pytest
import torch

from tests.support import train, vector
from torch_sqp import Constraint, SQPAdam, SQPWarning, StochasticSQP

FORMS = {
    "adaptive": StochasticSQP,
    "paper": lambda params, **options: StochasticSQP(params, adaptive=False, **options),
    "adam": lambda params, **options: SQPAdam(params, 0.05, **options),
}


def solve(x, loss, constraints=(), steps=40, form="adaptive", **options):
    optimizer = FORMS[form]([x], constraints=constraints, **options)
    train(optimizer, loss, steps, anneal=form == "adam")
    return optimizer


def near(*values, within=1e-6):
    return pytest.approx(values, abs=within)


@pytest.mark.parametrize("row", [1e-6, 1, 1e6])
@pytest.mark.parametrize("objective", [1e-6, 1, 1e6])
def test_the_units_of_the_objective_and_the_rows_do_not_matter(objective, row):
    x = vector(2.0, 0.5)
    circle = Constraint(lambda x: row * x @ x, x, upper=2 * row, name="circle")
    optimizer = solve(x, lambda: objective * x.sum(), circle)
    assert x.tolist() == near(-1, -1)
    assert optimizer.multipliers["circle"].item() == pytest.approx(objective / row / 2, rel=1e-5)


def test_variables_of_very_different_sizes():
    x, sizes = vector(3e5, 0.1), torch.tensor([1e5, 1.0]).double()
    solve(x, lambda: (x / sizes).sum(), Constraint(lambda x: (x / sizes).prod(), x, lower=4))
    assert (x / sizes).tolist() == near(2, 2)


def test_a_curved_row_far_from_its_limit_does_not_shorten_the_steps():
    x = vector(0.0, 0.0)
    solve(x, lambda: (x - 3).square().sum(), Constraint(lambda x: 1e4 * x @ x, x, upper=1e7), 8)
    assert x.tolist() == near(3, 3)


def test_full_steps_along_a_curved_equality():
    x = vector(0.8, 0.6)
    solve(x, lambda: 20 * (x @ x - 1) - x[0], Constraint(lambda x: x @ x, x, equals=1), 12)
    assert x.tolist() == near(1, 0)


def test_an_ill_conditioned_objective():
    x, curvatures = vector(*[0.0] * 6), torch.logspace(0, 5, 6).double()
    solve(x, lambda: curvatures @ (x - 1).square(), Constraint(torch.sum, x, equals=5), 60)
    assert x.tolist() == near(*(1 - 1 / curvatures / (1 / curvatures).sum()).tolist())


def test_a_step_out_of_a_functions_domain_is_taken_back():
    x = vector(0.9, 0.1)
    solve(x, lambda: x[1] * x[1].log() + 9 * x[1], Constraint(lambda x: x.sqrt(), x, upper=1))
    assert x[1].item() == pytest.approx(torch.e**-10, rel=1e-3)


def test_linearised_rows_that_contradict_each_other_at_the_start():
    x = vector(0.1)
    rows = Constraint(lambda x: torch.cat([x, x * x]), x, lower=[-9, 4], upper=[3, 99])
    solve(x, lambda: x @ x, rows)
    assert x.tolist() == near(2)


def test_a_start_where_the_violated_row_is_flat_is_not_called_infeasible():
    x = vector(0.0, 0.0)
    solve(x, lambda: (x[0] - 0.2) ** 2 + x[1] ** 2, Constraint(lambda x: x @ x, x, equals=1))
    assert x.tolist() == near(1, 0)


def test_a_solution_without_multipliers():
    x = vector(1.0, 1.0)
    optimizer = solve(x, lambda: x[0] + x[1] ** 2, Constraint(lambda x: x[0] ** 2, x, upper=0), 80)
    assert optimizer.violation() < 1e-8 and x.tolist() == near(0, 0, within=1e-4)


def test_an_unbounded_objective_stays_finite():
    x = vector(0.0, 0.0)
    optimizer = solve(x, lambda: -x[0], Constraint(lambda x: x[1], x, equals=1), 30)
    assert 1e3 < x[0] < torch.inf and optimizer.violation() < 1e-2


@pytest.mark.parametrize("form", FORMS)
def test_a_constant_objective(form):
    x = vector(2.0, 1.0)
    rows = Constraint(lambda x: torch.stack([x @ x, x[0] - x[1]]), x, equals=[2, 0])
    solve(x, lambda: 0 * x.sum(), rows, 150, form)
    assert x.tolist() == near(1, 1, within=1e-5)


@pytest.mark.parametrize("solver", ["newton", "qpth"])
@pytest.mark.parametrize("form", FORMS)
def test_repeated_rows_and_more_rows_than_variables(form, solver):
    x = vector(3.0, -1.0)
    rows = Constraint(lambda x: x.sum() * torch.tensor([1, 1, 2, -3]), x, equals=[1, 1, 2, -3])
    solve(x, lambda: x @ x, rows, 250 if form == "adam" else 15, form, qp_solver=solver)
    assert x.tolist() == near(0.5, 0.5, within=1e-2 if form == "adam" else 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_fixed_variables_and_a_vertex_with_more_limits_than_variables(form):
    x = vector(0.2, 0.3, 2.0)
    rows = Constraint(lambda x: torch.stack([x.sum(), x[0] * x[1]]), x, upper=[4, 1])
    solve(x, lambda: (x - 5).square().sum(), rows, 150, form, lower=[0, 0, 2], upper=[1, 1, 2])
    assert x.tolist() == near(1, 1, 2, within=1e-4) and x[2] == 2


@pytest.mark.parametrize("form", FORMS)
def test_bounds_alone_by_group_and_a_start_outside_them(form):
    x, free = vector(-4.0, 0.5), vector(0.0)
    with pytest.warns(SQPWarning, match="1 parameter entries lay outside"):
        optimizer = FORMS[form]([{"params": [x], "lower": 0, "upper": [3, 1]}, {"params": [free]}])
    assert x.tolist() == [0, 0.5]
    train(
        optimizer, lambda: (torch.cat([x, free]) - 2).square().sum(), 300 if form == "adam" else 40
    )
    assert (*x.tolist(), free.item()) == near(2, 1, 2, within=1e-4) and x[1] == 1


def test_noise_that_a_replay_does_not_repeat():
    x, generator = vector(2.0, 0.5), torch.Generator().manual_seed(0)

    def loss():
        return (1 + 0.01 * torch.randn(2, generator=generator).double()) @ x

    optimizer = solve(x, loss, Constraint(lambda x: x @ x, x, upper=2), 150)
    assert x.tolist() == near(-1, -1, within=1e-2) and optimizer.violation() < 1e-5


def test_noise_is_averaged_out_even_when_the_steps_overshoot():
    x = vector(*[1.0] * 12)

    def loss():
        return (x - 1).square().sum() + 0.01 * torch.randn(12).double() @ x

    solve(x, loss, steps=150, hessian=torch.full((12,), 1.15).double())
    assert (x - 1).norm() < 0.005  # One sample alone leaves 0.017.


def test_kkt_at_a_solution_whose_gradient_dwarfs_the_bounds():
    x, rows = vector(*[0.5] * 7), torch.rand(2, 7).double()
    constraint = Constraint(lambda x: rows @ x, x, equals=rows @ x.detach())
    optimizer = StochasticSQP([x], constraints=constraint, lower=0, upper=1.5)

    def closure():
        x.grad = 1e9 * (rows[0] - 0.3 * rows[1])

    assert optimizer.kkt(closure).kkt < 1e-4


@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_tightens_finds_an_acyclic_graph_that_fits_like_the_true_one(seed):
    """Held from the start, the limit would fix the nodes' order before the data had a say."""
    torch.manual_seed(seed)
    edges = (torch.rand(10, 10) < 0.4).triu(1) * torch.randn(10, 10).sign()
    truth, others = edges * torch.empty(10, 10).uniform_(0.5, 2), 1 - torch.eye(10)
    samples = torch.linalg.solve(torch.eye(10) - truth, torch.randn(1000, 10), left=False)

    def loss(graph):
        return (samples - samples @ graph).square().sum(1).mean() / 2 + graph.abs().sum() / 10

    def cycles(weight):
        return (weight * others).square().matrix_exp().trace() - 10

    weight = torch.nn.Parameter(0.01 * torch.randn(10, 10))
    acyclic = Constraint(cycles, weight, upper=10)
    optimizer = SQPAdam([weight], 0.03, constraints=acyclic)
    for limit in torch.logspace(1, -4, 70):
        acyclic.upper = limit
        train(optimizer, lambda: loss(weight * others), 10)
    train(optimizer, lambda: loss(weight * others), 300, anneal=True)
    assert optimizer.restore().feasible and loss(weight * others) < 1.05 * loss(truth)
