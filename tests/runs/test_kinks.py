"""Convex limits whose functions have kinks."""

from contextlib import nullcontext

import pytest
import torch
from torch import nn

from tests.support import train, vector
from torch_sqp import Constraint, SQPAdam, SQPWarning, StochasticSQP
from torch_sqp.jacobians import assembly
from torch_sqp.optim.restoration import kinks
from torch_sqp.optim.restoration.linearization import Linearization

SPARSE = torch.cat([torch.tensor([3.0, -2, 1.5]), torch.zeros(27)])
# Each has a function, its limit, and a point outside at which many kinks meet.
SETS = {
    "l1": (lambda w: w.abs().sum(), 4.0, SPARSE),
    "total variation": (lambda w: w.diff().abs().sum(), 4.0, SPARSE),
    "maximum": (lambda w: w.abs().max(), 0.5, torch.ones(30)),
}


def l1_projection(point, radius):
    """Soft thresholding, at a level found by bisection."""
    low, high = 0.0, float(point.abs().max())
    for _ in range(50):
        level = (low + high) / 2
        low, high = (level, high) if (point.abs() - level).relu().sum() > radius else (low, level)
    return point.sign() * (point.abs() - high).relu()


@pytest.mark.parametrize("noise", [1e-7, 1e-3])
@pytest.mark.parametrize("name", SETS)
def test_restore_reaches_the_set_from_near_its_kinks(name, noise):
    fn, limit, corner = SETS[name]
    start = corner + noise * torch.randn(30)
    w = nn.Parameter(start.clone())
    report = SQPAdam([w], constraints=Constraint(fn, w, upper=limit)).restore()
    assert report.feasible and 0.8 * limit < fn(w) <= limit
    if name == "l1":
        assert report.distance < 1.15 * start.dist(l1_projection(start, limit))


def test_cuts_keep_the_bounds_and_a_curved_equality():
    w = nn.Parameter(SPARSE + 1e-6 * torch.rand(30))
    rows = [Constraint(SETS["l1"][0], w, upper=4), Constraint(lambda: w[0] * w[2], equals=1)]
    assert SQPAdam([w], constraints=rows, upper=[3.1, -1.5, *[2] * 28]).restore().feasible
    assert w.abs().sum() <= 4 + 1e-6 and w[1] <= -1.5 and abs(w[0] * w[2] - 1) < 1e-6


def test_an_empty_set_with_kinks_is_reported_and_left_no_worse():
    w = nn.Parameter(SPARSE + 1e-6 * torch.randn(30))
    optimizer = SQPAdam([w], constraints=Constraint(SETS["l1"][0], w, upper=-1))
    with pytest.warns(SQPWarning, match="no feasible model"):
        report = optimizer.restore()
    assert not report.feasible and report.violation == optimizer.violation()
    assert 1 <= report.violation < 1.1 < report.violation_before


@pytest.mark.parametrize("seed", range(3))
def test_stochastic_sqp_finds_the_projection_onto_an_l1_ball(seed):
    torch.manual_seed(seed)
    target, w = SPARSE + 0.01 * torch.randn(30), nn.Parameter(torch.zeros(30))
    w.data.copy_(target)  # The loss is content, so only the constraint can move it.
    optimizer = StochasticSQP([w], constraints=Constraint(SETS["l1"][0], w, upper=4))
    train(optimizer, lambda: (w - target).square().sum(), 80)
    assert optimizer.violation() < 2e-2 and w.dist(l1_projection(target, 4)) < 0.1


def test_strong_curvature_is_not_taken_for_a_kink():
    x = vector(0, 0)
    for fn, expected in ((lambda: 1 + x @ x, False), (lambda: 1 + x.abs().sum(), True)):
        x.data.copy_(torch.tensor([1e-4, 0]))
        problem = SQPAdam([x], constraints=Constraint(fn, upper=0))._problem()
        values = problem.values()
        here = problem.flat.read(), values, problem.jacobian(values), torch.tensor([0])
        with torch.no_grad():
            assert kinks.is_at_kink(problem, *here, torch.ones(1)) == expected


def test_stochastic_sqp_leaves_the_objectives_own_minimum_for_a_smooth_set():
    target = SPARSE + 0.01 * torch.randn(30)
    w = nn.Parameter(target.clone())
    optimizer = StochasticSQP([w], constraints=Constraint(lambda: w @ w, upper=4))
    train(optimizer, lambda: (w - target).square().sum(), 30)
    assert w.dist(2 * target / target.norm()) < 1e-4


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_the_units_of_a_row_with_kinks_do_not_matter(unit):
    w = nn.Parameter(SPARSE + 1e-7 * torch.randn(30))
    variation = Constraint(lambda: unit * w.diff().abs().sum(), upper=unit * 4)
    first = Constraint(lambda: w[0], upper=2)
    assert SQPAdam([w], constraints=[variation, first]).restore().feasible
    assert 3.2 < w.diff().abs().sum() <= 4 + 1e-6 and 1 < w[0] <= 2 + 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("decades", [1, 2, 3, 4, 6])
def test_restore_gets_through_a_narrow_valley(decades, dtype):
    """The ellipsoid is smooth. Its nearest point to the start is all but (1, 0, ..., 0)."""
    w = nn.Parameter(torch.tensor([3, *[1e-4] * 9], dtype=dtype))
    stiffness = torch.logspace(0, decades, 10, dtype=dtype)
    report = SQPAdam([w], constraints=Constraint(lambda: stiffness @ w**2, upper=1)).restore()
    assert report.feasible and stiffness @ w**2 <= 1 + 1e-5 and report.distance < 1.2 * 2


def test_cuts_do_not_go_far_for_a_point_that_is_still_infeasible():
    w = nn.Parameter(torch.tensor([3, 1e-4]))
    stiffness = torch.tensor([1, 1e6])
    optimizer = SQPAdam([w], constraints=Constraint(lambda: stiffness @ w**2, upper=-1))
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert optimizer.restore().distance < 0.1


@pytest.mark.parametrize("kind", [SQPAdam, StochasticSQP])
def test_cuts_that_have_failed_are_tried_again_only_at_a_far_smaller_violation(kind):
    w, stiffness, calls = nn.Parameter(torch.tensor([3, 1e-4])), torch.tensor([1, 1e6]), []
    valley = Constraint(lambda: calls.append(1) or stiffness @ w**2, upper=-1)
    optimizer, counts = kind([w], constraints=valley), []
    for _ in range(2):
        calls.clear()
        with pytest.warns(SQPWarning, match="no feasible model"):
            optimizer.restore()
        counts.append(len(calls))
    assert counts[1] < counts[0] / 3
    valley.upper = 6
    assert optimizer.restore().feasible


def test_no_more_cuts_are_kept_than_the_memory_holds(monkeypatch):
    w, counts, take = nn.Parameter(SPARSE + 1e-7 * torch.randn(30)), [], kinks._Cuts.take
    memory = 18 * w.nbytes
    monkeypatch.setattr(assembly, "_memory", lambda _: memory)
    monkeypatch.setattr(kinks._Cuts, "take", lambda c, at: counts.append(len(at)) or take(c, at))
    SQPAdam([w], constraints=Constraint(SETS["total variation"][0], w, upper=4)).restore()
    assert 0 < max(counts) * w.nbytes <= memory / 6


def test_no_cuts_are_made_that_are_as_wide_as_a_model_too_large_for_them(monkeypatch):
    w, rest = nn.Parameter(torch.tensor([3, 1e-4])), nn.Parameter(torch.zeros(1000))
    monkeypatch.setattr(assembly, "_memory", lambda _: 2 * rest.nbytes)
    monkeypatch.setattr(kinks, "_Cuts", lambda *_: pytest.fail("cuts were made"))
    valley = Constraint(lambda w: torch.tensor([1, 1e6]) @ w**2, w, upper=1)
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert not SQPAdam([w, rest], constraints=valley).restore().feasible


@pytest.mark.parametrize("seed", range(4))
def test_restore_reaches_a_thin_ellipsoid_from_afar_and_judges_round_off_there(seed):
    """The gradient at the start is thousands of times that at the limit."""
    torch.manual_seed(seed)
    matrix, w = torch.randn(5, 5) * torch.logspace(2, 3.5, 5), nn.Parameter(torch.randn(5))
    size = Constraint(lambda: (matrix @ w).square().mean(), upper=1e-3)
    assert SQPAdam([w], constraints=size).restore().feasible
    assert (matrix @ w).square().mean() < 1.02e-3


def tube(rows, sizes, limit):
    """Weights, and a limit on their errors at points whose noise is up to 0.1."""
    inputs = torch.randn(rows, len(sizes)) * sizes
    targets = inputs @ (torch.randn(len(sizes)) / sizes) + 0.2 * (torch.rand(rows) - 0.5)
    w, options = nn.Parameter(torch.zeros_like(sizes)), {"lower": -limit, "upper": limit}
    errors = Constraint(lambda w, x, y: x @ w - y, w, inputs, targets, pointwise=True, **options)
    return SQPAdam([w], constraints=errors), lambda: (inputs @ w - targets).abs().max()


@pytest.mark.parametrize(
    ("rows", "width", "decades"), [(300, 20, 5), (3000, 20, 5), (2500, 200, 3)]
)
def test_restore_meets_many_linear_rows_whose_features_differ_in_size(
    rows, width, decades, qp_sizes
):
    optimizer, worst = tube(rows, torch.logspace(2 - decades, 2, width, dtype=torch.float64), 0.15)
    assert optimizer.restore().feasible and worst() < 0.15 + 1e-9
    assert max(qp_sizes) < 400


def test_cuts_of_the_same_rows_do_not_pile_up_in_single_precision(qp_sizes):
    optimizer, worst = tube(300, torch.logspace(-3, 2, 20), 0.15)
    assert optimizer.restore().feasible and worst() < 0.15 + 1e-5
    assert max(qp_sizes) < 400


@pytest.mark.parametrize("rows", [100, 3000])
@pytest.mark.parametrize(("limit", "is_wide_enough"), [(0.101, True), (0.05, False)])
def test_cuts_find_a_thin_set_and_soon_give_up_an_empty_one(rows, limit, is_wide_enough, qp_sizes):
    optimizer, worst = tube(rows, torch.logspace(-2, 2, 5, dtype=torch.float64), limit)
    with nullcontext() if is_wide_enough else pytest.warns(SQPWarning, match="no feasible model"):
        assert optimizer.restore().feasible == is_wide_enough == (worst() < limit + 1e-9)
    assert sum(64 < size < 2000 and size != rows for size in qp_sizes) < 30


@pytest.mark.parametrize("rows", [2000, 6000])
def test_thousands_of_rows_that_contradict_each_other_are_never_factorised(rows, qp_sizes):
    optimizer, _ = tube(rows, torch.logspace(-0.5, 0.5, 50), 0.01)
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert optimizer.restore().violation < 0.2
    assert max(qp_sizes) < 400


@pytest.mark.parametrize(("width", "is_stored"), [(40, False), (50, True)])
def test_rows_that_cuts_do_not_serve_are_stored_once_products_have_failed(width, is_stored):
    network = nn.Sequential(nn.Linear(width, 32), nn.Tanh(), nn.Linear(32, 1))
    high = Constraint(lambda f, x: f(x), network, torch.randn(3000, width), lower=5, pointwise=True)
    problem = SQPAdam(network.parameters(), constraints=high)._problem()
    linearization, values = Linearization(problem, "auto"), problem.values()
    with torch.no_grad():
        linearization.at(values, 0 * values)
        assert not linearization.is_stored and linearization.refine()
        linearization.at(values, 0 * values)
    assert linearization.is_stored == is_stored != kinks.are_few(problem)


def test_cuts_end_near_the_projection_onto_an_l1_ball_however_far_it_is():
    start = 100 * torch.randn(100) * torch.logspace(-3, 0, 100)
    w = nn.Parameter(start.clone())
    report = SQPAdam([w], constraints=Constraint(SETS["l1"][0], w, upper=400)).restore()
    assert report.feasible and report.distance < 1.1 * start.dist(l1_projection(start, 400))


@pytest.mark.parametrize("rows", [1000, 3000])
def test_restore_separates_two_classes_however_long_the_weights_must_be(rows):
    inputs, w = torch.randn(rows, 20), nn.Parameter(torch.zeros(20))
    signed = inputs * (inputs @ torch.randn(20)).sign()[:, None]
    margins = Constraint(lambda w, x: x @ w, w, signed, lower=1, pointwise=True)
    assert SQPAdam([w], constraints=margins).restore().feasible
    assert (signed @ w).min() > 1 - 1e-3


def test_cuts_of_a_row_that_is_not_convex_do_not_leap_to_a_distant_feasible_point():
    """Near the least violation the slope is tiny, and a cut there leads far away."""
    w = nn.Parameter(torch.tensor([0.3]))
    hill = Constraint(lambda w: 1 + w**2 - w**4 / 400, w, upper=0)
    with pytest.warns(SQPWarning, match="no feasible model"):
        assert SQPAdam([w], constraints=hill).restore().distance < 1
