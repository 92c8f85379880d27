"""SQPGaussNewton with more points than a step can use, and with more rows than parameters."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from tests.support import assert_identical, through_disk, vector
from torch_sqp import Constraint, LeastSquares, SQPAdam, SQPError, SQPGaussNewton, physics
from torch_sqp.optim.gauss_newton.matrix import LEAST_DAMPING


class Recorded:
    """A pointwise function that notes the points of each call."""

    def __init__(self, fn):
        self.fn, self.calls = fn, []

    def __call__(self, u, x, *rest):
        self.calls.append(x.detach())
        return self.fn(u, x, *rest)


def misfit(u, x, y):
    return u(x)[:, 0] - y


def uniform(*shape):
    return torch.rand(shape, dtype=torch.float64)


def network(width=10):
    return physics.network(torch.zeros(2).double(), [1, 1], width=width, depth=2)


class Transport:
    """u_t + u_x = 0, with a target for each of many points of the inflow's edges."""

    def __init__(self, **options):
        torch.manual_seed(0)
        self.u, self.inside, self.edge = network(), uniform(20_000, 2), uniform(3000, 2)
        self.edge[::2, 0] = self.edge[1::2, 1] = 0
        inflow = physics.boundary_values(self.u, self.edge, self.solution(self.edge))
        self.optimizer = SQPGaussNewton(self.u.parameters(), constraints=inflow, **options)

    @staticmethod
    def solution(z):
        return (z[:, 1] - z[:, 0]).sin()

    def run(self, steps):
        loss = LeastSquares(lambda u, z: physics.gradient(u, z).sum(1), self.u, self.inside)
        for _ in range(steps):
            self.optimizer.step(loss)
        return self


def test_pools_solve_an_equation_and_the_violation_is_that_of_all_points():
    task = Transport(max_rows=160).run(60)
    assert misfit(task.u, task.inside, task.solution(task.inside)).abs().max() < 1e-4
    worst = misfit(task.u, task.edge, task.solution(task.edge)).abs().max().item()
    assert task.optimizer.violation() == pytest.approx(worst)
    multipliers = task.optimizer.multipliers["boundary"]
    assert multipliers.shape == (3000,) and multipliers.count_nonzero() == 160 * 3 // 8


def test_draws_resume_bit_for_bit_and_leave_the_random_state_alone():
    whole, resumed = Transport(max_rows=100).run(3), Transport(max_rows=100)
    twin, before = copy.deepcopy(whole), torch.get_rng_state()
    resumed.u.load_state_dict(whole.u.state_dict())
    resumed.optimizer.load_state_dict(through_disk(whole.optimizer.state_dict()))
    whole.run(3)
    for other in (resumed, twin):
        assert_identical(other.run(3).u.state_dict(), whole.u.state_dict())
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("inputs", "points", "step", "drawn"),
    [
        (812, 1024, 0, 1024),
        (812, 1025, 0, 341),
        (812, 1025, 100, 682),
        (812, 1025, 1000, 1024),
        (811, 1628, 0, 1628),
        (811, 1629, 0, 1628),
        (1, 10**6, 0, 2**17),
        (2**12 - 1, 1024, 0, 1024),
        (2**14 - 1, 512, 0, 512),
        (2**14 - 1, 724, 100, 724),
        (2**14 - 1, 725, 100, 482),
        (2**14 - 1, 1025, 200, 1024),
    ],
)
def test_no_call_has_more_points_than_a_step_takes(inputs, points, step, drawn):
    """With 812 parameters or fewer, 2³⁰/n² residuals are solved in parameter space.

    With four times 4,096 of them, the first step has half the room.
    """
    u, fn = nn.Linear(inputs, 1).double(), Recorded(misfit)
    optimizer = SQPGaussNewton(u.parameters())
    optimizer._steps = step
    optimizer.step(LeastSquares(fn, u, uniform(points, inputs), uniform(points)))
    assert len(fn.calls[-1].unique(dim=0)) == max(map(len, fn.calls)) == drawn


def test_a_wide_networks_room_grows_sooner_once_the_damping_is_gone():
    u, fn = nn.Linear(2**14, 1).double(), Recorded(misfit)
    optimizer = SQPGaussNewton(u.parameters())
    optimizer._state, optimizer._steps = replace(optimizer._state, damping=LEAST_DAMPING), 100
    optimizer.step(LeastSquares(fn, u, uniform(1024, 2**14), uniform(1024)))
    assert len(fn.calls[-1]) == 1024


@pytest.mark.parametrize("points", [1024, 1025, 50_000])
def test_a_step_never_evaluates_all_points_of_a_pooled_condition(points):
    u, fn = network(), Recorded(misfit)
    condition = Constraint(fn, u, uniform(points, 2), uniform(points), equals=0, pointwise=True)
    optimizer = SQPGaussNewton(u.parameters(), constraints=condition)
    optimizer.step(LeastSquares(misfit, u, uniform(10, 2), uniform(10)))
    assert max(map(len, fn.calls)) == 1024 - 10


@pytest.mark.parametrize("points", [250, 1000, 3000])
@pytest.mark.parametrize("kind", [SQPGaussNewton, SQPAdam])
def test_a_parameter_that_one_point_of_many_reaches_is_restored(kind, points):
    common, rare = nn.Linear(2, 1).double(), nn.Linear(2, 1).double()
    x, is_rare = uniform(points, 2), torch.arange(points) == 1

    def gated(common, rare, x, is_rare):
        values = common(x)[:, 0] - 100
        return torch.where(is_rare, rare(x)[:, 0] + 5, values) if is_rare.any() else values

    limit = Constraint(gated, common, rare, x, is_rare, upper=0, pointwise=True)
    kind([*common.parameters(), *rare.parameters()], constraints=limit).restore()
    assert rare(x[1]).item() + 5 < 1e-6


def test_points_are_drawn_equally_often_and_a_small_block_is_whole():
    u, many, few = nn.Linear(1, 1).double(), Recorded(misfit), Recorded(misfit)
    x, optimizer = torch.arange(15.0).double()[:, None], SQPGaussNewton(u.parameters(), max_rows=13)
    loss = LeastSquares(many, u, x, uniform(15)) + LeastSquares(few, u, x[:3], uniform(3))
    counts = torch.zeros(15)
    for _ in range(200):
        optimizer.step(loss)
        counts[many.calls[-1][:, 0].long()] += 1
        assert (len(many.calls[-1]), len(few.calls[-1])) == (10, 3)
    # Four standard deviations of a share of 2/3.
    assert (counts / 200 - 2 / 3).abs().max() < 4 * (2 / 9 / 200) ** 0.5


def test_a_pool_of_inequalities_keeps_the_few_points_that_bind():
    """The fit of a constant to 2 under caps of which one, in 2,000, is 1."""
    c, caps = vector(0.0), torch.full((2000,), 5.0).double()
    caps[1234] = 1
    level = Constraint(lambda c, z: c + 0 * z, c, caps, upper=caps, pointwise=True)
    optimizer = SQPGaussNewton([c], constraints=level, max_rows=200)
    for _ in range(100):
        optimizer.step(LeastSquares(lambda c: c - 2, c))
    assert c.item() == pytest.approx(1, abs=1e-3)


def test_a_hundred_thousand_noisy_observations_give_scipys_answer():
    optimize = pytest.importorskip("scipy.optimize")
    p, t = vector(1, 1, 0), 4 * uniform(100_000)
    y = 2.5 * torch.exp(-1.3 * t) + 0.5 + 0.2 * torch.randn_like(t)
    optimizer = SQPGaussNewton([p])
    for _ in range(20):
        optimizer.step(LeastSquares(lambda p, t, y: p[0] * (-p[1] * t).exp() + p[2] - y, p, t, y))
    expected = optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * t.numpy()) + p[2] - y.numpy(), [1, 1, 0], ftol=1e-14
    )
    assert p.tolist() == pytest.approx(expected.x, abs=1e-6)


@pytest.mark.parametrize("joined", [True, False])
@pytest.mark.parametrize(("volts", "seconds"), [(1, 1), (1e9, 1), (1, 1e-10), (1e9, 1e-10)])
def test_the_units_of_a_fits_unknowns_do_not_matter(volts, seconds, joined):
    t, start = 10 * seconds * uniform(500), (4 * volts, seconds, volts)
    y = volts * (5 * torch.exp(-t / (2 * seconds)) + 0.3)
    unknowns = [vector(*start)] if joined else list(map(vector, start))

    def misfit(t, y, *unknowns):
        height, time, offset = torch.cat(unknowns)
        return height * torch.exp(-t / time) + offset - y

    optimizer = SQPGaussNewton(unknowns)
    for _ in range(60):
        optimizer.step(LeastSquares(misfit, t, y, *unknowns))
    expected = [5 * volts, 2 * seconds, 0.3 * volts]
    assert torch.cat(unknowns).tolist() == pytest.approx(expected, rel=1e-4, abs=0)


@pytest.mark.parametrize(("rows", "order"), [(6, 7), (7, 5), (5000, 5)])
def test_tall_problems_are_solved_in_parameter_space(rows, order, monkeypatch):
    """Three parameters, one constraint, and the same answer on both sides of the switch."""
    orders, factorise = set(), torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: orders.add(len(m)) or factorise(m))
    x, a, b = vector(0, 0, 0), torch.randn(rows, 3).double(), torch.randn(rows).double()
    optimizer = SQPGaussNewton([x], constraints=Constraint(torch.sum, x, equals=1))
    for _ in range(30):
        optimizer.step(LeastSquares(lambda x, a, b: a @ x - b, x, a, b))
    system = torch.ones(4, 4).double()
    system[:3, :3], system[3, 3] = a.T @ a, 0
    expected = torch.linalg.solve(system, torch.cat([b @ a, torch.ones(1)]))[:3]
    torch.testing.assert_close(x.data, expected, atol=1e-6, rtol=0)
    assert orders == {order}


def test_parameter_space_keeps_inequalities_and_bounds():
    """The point nearest (3, 3, -2) with x + y ≤ 2 and z ≥ -1 is (1, 1, -1)."""
    x, a = vector(0, 0, 0), torch.eye(3).double().repeat(2000, 1)
    b = a @ torch.tensor([3, 3, -2.0]).double() + torch.tensor([1, -1]).repeat(3000)
    cap = Constraint(lambda x: x[0] + x[1], x, upper=2)
    optimizer = SQPGaussNewton([x], constraints=cap, lower=-1)
    for _ in range(25):
        optimizer.step(LeastSquares(lambda x, a, b: a @ x - b, x, a, b))
    assert x.tolist() == pytest.approx([1, 1, -1], abs=1e-5)


COUPLED = {
    "differences": lambda u, x: u(x) - u(x).roll(1),
    "centred inputs": lambda u, x: u(x - x.mean(0)),
    "joined": lambda u, x: torch.cat([u(x), u(x[:5])]),
}


@pytest.mark.parametrize("case", COUPLED)
def test_coupled_points_are_never_drawn_from(case):
    u, x = nn.Linear(2, 1).double(), uniform(1100, 2)
    expected = COUPLED[case](u, x).square().mean().item()
    optimizer = SQPGaussNewton(u.parameters(), max_rows=100)
    assert optimizer.step(LeastSquares(COUPLED[case], u, x)).item() == pytest.approx(expected)


@pytest.mark.parametrize("case", COUPLED)
def test_too_many_coupled_points_are_refused_before_they_are_differentiated(case):
    u, fn = network(), Recorded(COUPLED[case])
    before = copy.deepcopy(u.state_dict())
    with pytest.raises(SQPError, match=r"residual function would put 4,\d+ rows.*fewer points"):
        SQPGaussNewton(u.parameters()).step(LeastSquares(fn, u, uniform(4097, 2)))
    assert sum(len(x) == 4097 for x in fn.calls) <= 3
    assert_identical(u.state_dict(), before)


def test_a_max_rows_that_cannot_work_is_refused():
    u = network(width=60)
    with pytest.raises(ValueError, match="max_rows"):
        SQPGaussNewton(u.parameters(), max_rows=0)
    loss = LeastSquares(misfit, u, uniform(5000, 2), uniform(5000))
    with pytest.raises(SQPError, match=r"4,097 rows.*lower max_rows"):
        SQPGaussNewton(u.parameters(), max_rows=4097).step(loss)


@pytest.mark.parametrize("start", [0.0, 0.1])
def test_a_coefficient_of_zero_does_not_hide_that_points_are_coupled(start):
    u, factor = network(), nn.Parameter(torch.tensor(start, dtype=torch.float64))
    fn = Recorded(lambda u, x, y: misfit(u, x, y) + factor * y.cumsum(0))
    optimizer = SQPGaussNewton([*u.parameters(), factor], max_rows=50)
    optimizer.step(LeastSquares(fn, u, uniform(100, 2), uniform(100)))
    assert len(fn.calls[-1]) == 100
