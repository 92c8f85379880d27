"""SQPGaussNewton trains networks on equations whose solutions are known."""

import math

import pytest
import torch
from torch import nn

from tests.optim.test_gauss_newton import GRID, network
from tests.support import vector
from torch_sqp import LeastSquares, SQPGaussNewton, physics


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


def test_float32_reaches_its_round_off():
    u, x = network(torch.float32), GRID.float()
    optimizer = SQPGaussNewton(u.parameters(), constraints=physics.boundary_values(u, x[:1], 1.0))
    for _ in range(60):
        optimizer.step(LeastSquares(lambda u, x: physics.gradient(u, x) - u(x), u, x))
    torch.testing.assert_close(u(x), x.exp(), atol=1e-5, rtol=0)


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
