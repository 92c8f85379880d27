"""The units in which a Gauss-Newton step measures the parameters."""

import math
from dataclasses import replace
from itertools import pairwise

import pytest
import torch
from torch import nn

from tests.optim.test_gauss_newton import GRID, network
from tests.support import vector
from torch_sqp import LeastSquares, SQPGaussNewton, physics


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


def test_a_step_is_at_most_a_fifth_as_long_as_the_parameters():
    x = vector(0.6, 0.8)
    SQPGaussNewton([x]).step(LeastSquares(lambda x, a: x**3 - a, x, torch.full((2,), 50.0)))
    assert 0.05 < x.dist(vector(0.6, 0.8)) <= 0.2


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
