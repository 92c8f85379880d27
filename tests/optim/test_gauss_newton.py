import math
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from torch import nn

from tests.support import Regression, assert_identical, closure_of, through_disk, vector
from torch_sqp import Constraint, LeastSquares, SQPGaussNewton, SQPWarning, physics
from torch_sqp.optim.gauss_newton.system import System


def test_a_boundary_value_problem_to_six_digits():
    model = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)).double()
    grid = torch.linspace(0, 1, 101, dtype=torch.float64)[:, None]
    ends = physics.boundary_values(model, grid[::100], 0.0)
    optimizer = SQPGaussNewton(model.parameters(), constraints=ends)

    def residuals(u, x):
        return physics.laplacian(u, x) + math.pi**2 * torch.sin(math.pi * x[:, 0])

    for _ in range(60):
        optimizer.step(LeastSquares(residuals, model, torch.rand(40, 1, dtype=torch.float64)))
    assert (model(grid) - torch.sin(math.pi * grid)).abs().max() < 1e-6


def test_constraints_are_hard_when_the_residuals_cannot_vanish():
    x, matrix, target = vector(0, 0, 0), torch.randn(30, 3).double(), 5 * torch.randn(30).double()
    optimizer = SQPGaussNewton([x], constraints=Constraint(torch.sum, x, equals=10, name="sum"))
    for _ in range(25):
        optimizer.step(LeastSquares(lambda x, a, b: a @ x - b, x, matrix, target))
    system = torch.ones(4, 4).double()
    system[:3, :3], system[3, 3] = matrix.T @ matrix / 15, 0
    expected = torch.linalg.solve(system, torch.cat([target @ matrix / 15, vector(10)]))
    found = torch.cat([x, optimizer.multipliers["sum"][None]])
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_an_ordinary_closure_is_refused():
    x = vector(1.0)
    optimizer = SQPGaussNewton([x])
    with pytest.raises(TypeError, match="LeastSquares"):
        optimizer.step(closure_of(optimizer, x.sum))


def network(dtype=torch.float64):
    layers = nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    return nn.Sequential(*layers).to(dtype)


def misfit(x, a, b):
    return a @ x - b


GRID = torch.linspace(0, 1, 30, dtype=torch.float64)[:, None]


def test_a_factor_multiplies_the_mean_square_of_its_block():
    x, a, b = vector(0, 0), torch.randn(13, 2).double(), torch.randn(13).double()
    loss = LeastSquares(misfit, x, a[:10], b[:10]) + 7 * LeastSquares(misfit, x, a[10:], b[10:])
    optimizer = SQPGaussNewton([x])
    for _ in range(30):
        reported = optimizer.step(loss)
    roots = torch.tensor([1 / 10] * 10 + [7 / 3] * 3, dtype=torch.float64).sqrt()
    expected = torch.linalg.lstsq(roots[:, None] * a, roots * b).solution
    torch.testing.assert_close(x.data, expected, atol=1e-6, rtol=0)
    least = (roots * (a @ expected - b)).square().sum().item()
    assert [reported.item(), sum([loss])().item()] == pytest.approx([least, least])
    with pytest.raises(ValueError, match="finite and"):
        -1 * loss


@pytest.mark.parametrize("solver", ["auto", "qpth"])
def test_inequalities_and_bounds(solver):
    """The point nearest (3, 3, -2) with x + y ≤ 2, y ≤ 5 and z ≥ -1 is (1, 1, -1)."""
    x, target = vector(0, 0, 0), torch.tensor([3, 3, -2.0]).double()
    limits = Constraint(lambda x: torch.stack([x[0] + x[1], x[1]]), x, upper=[2, 5], name="c")
    optimizer = SQPGaussNewton([x], constraints=limits, lower=-1, qp_solver=solver)
    for _ in range(20):
        optimizer.step(LeastSquares(misfit, x, torch.eye(3).double(), target))
        assert optimizer.last_step.qp_solver.startswith("qpth") == (solver == "qpth")
    assert x.tolist() == pytest.approx([1, 1, -1], abs=1e-5)
    assert optimizer.multipliers["c"].tolist() == pytest.approx([4 / 3, 0], abs=1e-4)


@pytest.mark.parametrize(("seed", "joined"), [(0, True), (2, False)])
def test_a_coefficient_is_found_from_noisy_data_with_hard_conditions(seed, joined):
    torch.manual_seed(seed)
    u, k, where = network(), vector(1.0), torch.rand(10, 1).double()
    measured = torch.sin(math.pi * where[:, 0]) + 0.02 * torch.randn(10)

    def pde(x):
        return k * physics.partial(u, x, 0, 0) + 2 * math.pi**2 * torch.sin(math.pi * x[:, 0])

    def data(x):
        return u(x)[:, 0] - measured

    loss = LeastSquares(pde, GRID) + LeastSquares(data, where)
    if joined:
        loss = LeastSquares(lambda x, y: torch.cat([pde(x), data(y)]), GRID, where)
    ends = physics.boundary_values(u, GRID[[0, -1]], 0.0)
    optimizer = SQPGaussNewton([*u.parameters(), k], constraints=ends)
    for _ in range(60):
        optimizer.step(loss)
    wave = torch.sin(math.pi * where[:, 0])
    assert k.item() == pytest.approx(float(2 * (wave @ wave) / (wave @ measured)), abs=1e-3)
    assert optimizer.violation() < 1e-6


@pytest.mark.parametrize(("cold", "slope"), [(293.15, 145.0), (1e7, -3e6)])
def test_physical_units(cold, slope):
    u = network()
    conditions = [
        physics.boundary_values(u, GRID[:1], cold),
        physics.normal_derivatives(u, GRID[-1:], [1.0], slope),
    ]
    optimizer = SQPGaussNewton(u.parameters(), constraints=conditions)
    for _ in range(40):
        optimizer.step(LeastSquares(physics.laplacian, u, GRID))
    torch.testing.assert_close(u(GRID), cold + slope * GRID, atol=0, rtol=1e-5)


def test_float32_reaches_its_round_off():
    u, x = network(torch.float32), GRID.float()
    optimizer = SQPGaussNewton(u.parameters(), constraints=physics.boundary_values(u, x[:1], 1.0))
    for _ in range(60):
        optimizer.step(LeastSquares(lambda u, x: physics.gradient(u, x) - u(x), u, x))
    torch.testing.assert_close(u(x), x.exp(), atol=1e-5, rtol=0)


def test_a_growing_violation_is_warned_of_in_the_step_that_shows_it():
    x = vector(0.0)
    near = Constraint(torch.clone, x, equals=0, name="near")
    far = Constraint(torch.clone, x, equals=0, name="far")
    optimizer = SQPGaussNewton([x], constraints=[near, far])
    loss = LeastSquares(lambda x, a: a * x, x, torch.ones(2).double())
    optimizer.step(loss)
    far.equals = 100
    with pytest.warns(SQPWarning, match="'near' has grown"):
        for _ in range(20):
            before = x.item()
            optimizer.step(loss)
            if x > 3:
                break
    assert before <= 3 < x.item()


def test_one_factorisation_a_trial(monkeypatch):
    calls, factorise, solve = [], torch.linalg.cholesky_ex, System.solve
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda m: calls.append(None) or factorise(m))
    monkeypatch.setattr(System, "solve", lambda self, *a: calls.append(self) or solve(self, *a))
    u = network()
    optimizer = SQPGaussNewton(u.parameters(), constraints=physics.boundary_values(u, GRID[:1], 0))
    for _ in range(15):
        optimizer.step(LeastSquares(lambda u, x: u(x) - (9 * x).sin(), u, GRID))
    solves = [call for call in calls if call is not None]
    assert calls.count(None) == len(set(solves)) < len(solves)


def test_constraints_stiffen_under_minibatches_that_pull_against_them():
    """Such steps never settle. Left as soft as they begin, the constraints miss by 0.15."""
    assert Regression("gauss_newton").run(60).optimizer.violation() < 1e-2


def test_a_step_is_at_most_a_fifth_as_long_as_the_parameters():
    x = vector(0.6, 0.8)
    SQPGaussNewton([x]).step(LeastSquares(lambda x, a: x**3 - a, x, torch.full((2,), 50.0)))
    assert 0.05 < x.dist(vector(0.6, 0.8)) <= 0.2


def test_fresh_points_are_averaged_and_fixed_ones_get_whole_steps():
    x, a = vector(0, 0), torch.randn(2400, 2).double()
    b = a.sum(1) + torch.randn(2400)
    optimizer, errors = SQPGaussNewton([x]), []
    best = torch.linalg.lstsq(a, b).solution
    batches = list(zip(a.split(8), b.split(8), strict=True))
    for batch in batches:
        optimizer.step(LeastSquares(misfit, x, *batch))
        errors.append([x.detach().dist(best), torch.linalg.lstsq(*batch).solution.dist(best)])
    ours, of_one_batch = torch.tensor(errors[-100:]).mean(0)
    assert ours < of_one_batch / 2
    for _ in range(2):
        optimizer.step(LeastSquares(misfit, x, a, b))
    assert optimizer.last_step.alpha == 1


class Spiked:
    """A condition that is hard to meet on a fiftieth of its set."""

    def __init__(self):
        torch.manual_seed(0)
        self.u, self.seen = network(), None
        edge = physics.boundary_values(self.u, lambda: torch.rand(40, 1).double(), self._spike)
        self.optimizer = SQPGaussNewton(self.u.parameters(), 0.01, constraints=edge)

    def _spike(self, points):
        self.seen = points
        return 10.0 * (points > 0.98)

    def run(self, steps):
        torch.manual_seed(steps)
        for _ in range(steps):
            self.optimizer.step(LeastSquares(physics.gradient, self.u, GRID))
        return self


def test_points_that_violate_a_resampled_condition_stay_and_are_saved():
    whole, resumed = Spiked().run(20), Spiked()
    assert 4 <= (whole.seen > 0.98).sum() < 20
    resumed.u.load_state_dict(whole.u.state_dict())
    resumed.optimizer.load_state_dict(through_disk(whole.optimizer.state_dict()))
    assert_identical(resumed.run(3).u.state_dict(), whole.run(3).u.state_dict())


def test_multipliers_do_not_wind_up_at_the_least_damping():
    """Under Σx = 10 the expected loss |x - 1|² + 1 has the multiplier -2 (10/3 - 1)."""
    x = vector(0, 0, 0)
    optimizer = SQPGaussNewton([x], constraints=Constraint(torch.sum, x, equals=10, name="sum"))
    for _ in range(200):
        a = torch.randn(500, 3).double()
        optimizer.step(LeastSquares(misfit, x, a, a.sum(1) + torch.randn(500)))
    assert optimizer.multipliers["sum"].item() == pytest.approx(-14 / 3, rel=0.3)
    assert optimizer.violation() < 1e-3


@pytest.mark.parametrize("seed", range(20))
def test_a_fit_under_inequalities_does_not_rest_inside_a_limit_that_binds(seed):
    """An early multiplier can be too large. The optimum is the best of all active sets."""
    torch.manual_seed(seed)
    a, y, rows = (torch.randn(shape).double() for shape in [(6, 3), (6,), (2, 3)])
    x, limits = vector(0, 0, 0), -torch.rand(2).double()
    optimizer = SQPGaussNewton([x], constraints=Constraint(lambda x: rows @ x, x, upper=limits))
    for _ in range(39):
        optimizer.step(LeastSquares(misfit, x, a, y))
    candidates = []
    for active in ([], [0], [1], [0, 1]):
        matrix = torch.block_diag(a.T @ a, torch.zeros(len(active), len(active)))
        matrix[3:, :3], matrix[:3, 3:] = rows[active], rows[active].T
        candidates.append(torch.linalg.solve(matrix, torch.cat([a.T @ y, limits[active]]))[:3])
    feasible = [each for each in candidates if (rows @ each <= limits + 1e-9).all()]
    assert x.dist(min(feasible, key=lambda each: (a @ each - y).norm())) < 1e-5


def between_two_rows(angle, wanted, stiffness=1.0):
    """The loss wants x = (0, wanted), and two rows at this `angle` meet at (0, wanted + 1)."""
    x = vector(0, wanted)
    rows = x.new_tensor([[1, 0], [1, angle]])
    constraint = Constraint(lambda x: rows @ x, x, equals=rows[:, 1] * (wanted + 1))
    optimizer = SQPGaussNewton([x], constraints=constraint)
    optimizer._state = replace(optimizer._state, stiffness=stiffness)
    for _ in range(39):
        optimizer.step(LeastSquares(lambda x: x[1:] - wanted, x))
    return x[1].item() - wanted


@pytest.mark.parametrize("wanted", [0, 1])
def test_constraints_move_an_entry_that_the_residuals_want_at_zero(wanted):
    assert between_two_rows(0.1, wanted) == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("stiffness", [1.0, 1e6])
@pytest.mark.parametrize(("angle", "expected"), [(1e-4, 0.0), (1e-2, 1.0)])
def test_only_a_slight_violation_is_left_where_it_is_costly(angle, expected, stiffness):
    """An earlier stiffness, such as noisy steps can leave, does not change the answer."""
    assert between_two_rows(angle, 1, stiffness) == pytest.approx(expected, abs=1e-3)


def test_fast_convection_is_solved_from_uniform_points_under_fixed_conditions():
    """Bold steps meet the conditions by a thin layer, and leave the error at 1."""
    lower, upper = torch.tensor([[0, 0], [1, 2 * math.pi]]).double()
    u, grid = physics.network(lower, upper), physics.box_points(lower, upper, 1000)
    line, exact = torch.linspace(0, 1, 96).double()[:, None], (grid[:, 1] - 40 * grid[:, 0]).sin()
    start = physics.initial_values(u, 2 * math.pi * line, torch.sin)
    ends = physics.periodic(u, torch.cat([line, 0 * line], 1), 1, 2 * math.pi)
    optimizer = SQPGaussNewton(u.parameters(), constraints=[start, ends])

    def residual(u, x):
        return physics.gradient(u, x) @ x.new_tensor([1.0, 40.0])

    for _ in range(400):
        optimizer.step(LeastSquares(residual, u, physics.box_points(lower, upper, 512)))
        if (error := (u(grid)[:, 0] - exact).norm() / exact.norm()) < 0.01:
            break
    assert error < 0.01


def test_training_on_at_fixed_points_does_not_undo_a_solution():
    torch.manual_seed(0)
    lower, upper = torch.tensor([[0, 0], [1, 2 * math.pi]]).double()
    u, x = physics.network(lower, upper, width=8, depth=2), physics.box_points(lower, upper, 200)
    line = torch.linspace(0, 1, 40).double()[:, None]
    start = physics.initial_values(u, 2 * math.pi * line, torch.sin)
    ends = physics.periodic(u, torch.cat([line, 0 * line], 1), 1, 2 * math.pi, derivatives=1)
    loss = LeastSquares(lambda u, x: physics.partial(u, x, 0) - physics.partial(u, x, 1, 1), u, x)
    optimizer, errors = SQPGaussNewton(u.parameters(), constraints=[start, ends]), []
    for _ in range(120):
        optimizer.step(loss)
        errors.append((u(x)[:, 0] - (-x[:, 0]).exp() * x[:, 1].sin()).abs().max().item())
        assert errors[-1] < 10 * min(errors)
    assert errors[-1] < 1e-4


@pytest.mark.parametrize("scale", [1e-5, 1e-8])
def test_a_conflict_in_tiny_numbers_still_ends_on_the_constraint(scale):
    x = vector(0, 0, 0)
    optimizer = SQPGaussNewton([x], constraints=Constraint(torch.sum, x, equals=12 * scale))
    for _ in range(60):
        optimizer.step(LeastSquares(torch.sub, x, torch.full((3,), scale).double()))
    assert (x / scale).tolist() == pytest.approx([4] * 3, rel=1e-6)


def test_a_stalled_run_is_warned_of_within_eighty_steps():
    x = vector(0.0)
    beyond = Constraint(torch.tanh, x, equals=3, name="beyond")
    optimizer = SQPGaussNewton([x], constraints=beyond, upper=1)
    with pytest.warns(SQPWarning, match="'beyond' has stopped falling.*above 2.24") as caught:
        for _ in range(80):
            optimizer.step(LeastSquares(torch.mul, x, torch.ones(2).double()))
    assert len(caught) == 1


def plain_network(inputs, width, activation):
    """With Glorot's weights, which leave every unit nearly linear on the unit box."""
    layers = [nn.Linear(*pair).double() for pair in pairwise([inputs, *[width] * 3, 1])]
    for layer in layers:
        nn.init.xavier_normal_(layer.weight)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(*(each for layer in layers for each in (activation(), layer)))[1:]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_coefficient_in_a_denominator_is_found_without_crossing_zero(seed):
    torch.manual_seed(seed)
    net = plain_network(1, 16, nn.Tanh)
    diffusion, lifetime = (nn.Parameter(torch.tensor(0.1).double()) for _ in range(2))
    x, sensors = torch.linspace(0, 1, 60).double()[:, None], vector(0.1, 0.3, 0.5, 0.8)[:, None]
    measured = 1 - torch.cosh(20 * (sensors - 0.5)) / math.cosh(10)

    def u(x):
        return x * (1 - x) * net(x)

    def balance(x):
        return -diffusion * physics.laplacian(u, x) + 0.002 * u(x)[:, 0] / lifetime - 1

    optimizer = SQPGaussNewton([*net.parameters(), diffusion, lifetime])
    for _ in range(45):
        optimizer.step(LeastSquares(balance, x) + LeastSquares(lambda: u(sensors) - measured))
    assert (diffusion.item(), lifetime.item()) == pytest.approx((1 / 400, 0.002), rel=1e-2)


@pytest.mark.parametrize(
    ("shape", "unit"),
    [((16, 81), 1 / 2), ((81, 16), 1 / 2), ((81, 1), 1), ((81,), 1), ((), 1 / 16)],
)
def test_a_damped_step_is_shared_out_by_the_squares_of_the_units(shape, unit):
    plain, other = (nn.Parameter(torch.zeros(each).double()) for each in (4096, shape))
    SQPGaussNewton([plain, other]).step(LeastSquares(lambda: (plain.sum() + other.sum() - 1)[None]))
    assert (other / plain[0]).flatten().tolist() == pytest.approx([unit**2] * other.numel())


@pytest.mark.parametrize(
    ("damping", "steps", "unit"),
    [(100, 999, 1 / 2), (1e-13, 0, 1 / 2), (1e-13**0.5, 999, 2**-0.5), (1e-13, 999, 1)],
)
def test_a_hidden_layers_unit_rises_to_1_late_and_at_the_least_damping(damping, steps, unit):
    plain, hidden = (nn.Parameter(torch.zeros(each).double()) for each in (1, (16, 16)))
    optimizer = SQPGaussNewton([plain, hidden])
    optimizer._state, optimizer._steps = replace(optimizer._state, damping=damping), steps
    optimizer.step(LeastSquares(lambda: plain + hidden.sum() - 0.1))
    assert (hidden / plain).flatten().tolist() == pytest.approx([unit**2] * 256)


@pytest.mark.parametrize(
    "layer",
    [
        lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(3, 6)),
        lambda: nn.utils.spectral_norm(nn.Linear(3, 6)),
        lambda: nn.Sequential(nn.utils.spectral_norm(nn.Linear(3, 6)), nn.BatchNorm1d(6)),
    ],
    ids=["new", "old", "beside BatchNorm"],
)
def test_a_spectral_norm_is_kept_up_to_date(layer):
    model = nn.Sequential(layer(), nn.Tanh(), nn.Linear(6, 1)).double()
    x = torch.randn(200, 3).double() + 1
    y = x[:, :1].sin() + x[:, 1:2] + 0.05 * torch.randn(200, 1)
    optimizer = SQPGaussNewton(model.parameters())
    for _ in range(60):
        loss = optimizer.step(LeastSquares(lambda m, x, y: m(x) - y, model, x, y))
    assert loss < 0.01
    assert (model.eval()(x) - y).square().mean().item() == pytest.approx(loss.item(), rel=0.1)
    first = next(each for each in model.modules() if isinstance(each, nn.Linear))
    assert torch.linalg.matrix_norm(first.weight, 2).item() == pytest.approx(1, abs=0.05)
