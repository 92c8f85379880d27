import math

import pytest
import torch
from torch import nn

from tests.support import closure_of, vector
from torch_sqp import Constraint, LeastSquares, SQPGaussNewton, physics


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
