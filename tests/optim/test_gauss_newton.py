from dataclasses import replace

import pytest
import torch
from torch import nn

from tests.support import Regression, assert_identical, closure_of, through_disk, vector
from torch_sqp import Constraint, LeastSquares, SQPGaussNewton, SQPWarning, physics
from torch_sqp.optim.gauss_newton.system import System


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
