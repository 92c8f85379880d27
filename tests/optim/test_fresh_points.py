"""SQPGaussNewton on points that change from step to step."""

import pytest
import torch

from tests.optim.test_many_points import Recorded, misfit, uniform
from tests.support import assert_identical, through_disk
from torch_sqp import LeastSquares, SQPGaussNewton, physics
from torch_sqp.optim.gauss_newton.retention import Block


def front(x):
    return torch.tanh((x[:, 0] - 0.5) * 300)


class Front:
    """A fit to a front so thin that most draws of 64 points have none in it."""

    def __init__(self, **options):
        torch.manual_seed(0)
        self.u = physics.network(torch.zeros(1).double(), [1], width=10, depth=2)
        self.fn = Recorded(lambda u, x: u(x)[:, 0] - front(x))
        self.optimizer = SQPGaussNewton(self.u.parameters(), **options)

    def run(self, draws):
        for points in draws:
            self.optimizer.step(LeastSquares(self.fn, self.u, points))
        return self


@pytest.mark.parametrize("is_pool", [False, True])
def test_a_front_that_few_points_fall_into_is_learnt_and_stays(is_pool):
    task, grid = Front(max_rows=80), torch.linspace(0, 1, 5001).double()[:, None]
    draws, errors = [uniform(50_000, 1)] * 300 if is_pool else uniform(300, 64, 1), []
    for start in range(0, 300, 25):
        errors.append(task.run(draws[start : start + 25]).fn.fn(task.u, grid).abs().max().item())
    assert max(errors[-4:]) < 3e-4


def test_a_retained_point_stays_when_its_residual_no_longer_stands_out():
    u, points = Front().u, uniform(64, 1)
    block = LeastSquares(lambda u, x: u(x)[:, 0], u, points)
    optimizer = SQPGaussNewton(u.parameters())
    ((factor, whole),) = optimizer._residuals.of(block, optimizer._problem())
    earlier = torch.linspace(0.4, 0.6, 16).double()[:, None]
    staying = Block.of(factor, whole, None, earlier).retained(torch.ones(80), torch.Generator())
    assert len(staying) >= 12 and torch.isin(staying, earlier).all()


def test_retained_points_are_within_max_rows_and_no_part_of_the_reported_loss():
    task = Front(max_rows=70).run(uniform(30, 64, 1))
    assert 64 < max(map(len, task.fn.calls)) <= 70
    task = Front()
    for points in uniform(30, 64, 1):
        loss = LeastSquares(task.fn, task.u, points)
        assert loss().item() == pytest.approx(task.optimizer.step(loss).item(), rel=1e-12)
    assert max(map(len, task.fn.calls)) > 64


def test_points_are_retained_neither_from_another_domain_nor_beside_fixed_ones():
    task = Front().run(uniform(30, 64, 1))
    assert len(task.fn.calls[-1]) > 64
    assert task.run([uniform(64, 1) + 1]).fn.calls[-1].min() > 0.9
    assert len(task.run([uniform(64, 1)] * 3).fn.calls[-1]) == 64


def test_points_that_come_with_data_are_not_retained():
    task, fn = Front(), Recorded(misfit)
    for points in uniform(30, 64, 1):
        task.optimizer.step(LeastSquares(fn, task.u, points, front(points)))
    assert max(map(len, fn.calls)) == 64


def test_retained_points_resume_bit_for_bit():
    draws = uniform(35, 64, 1)
    whole, resumed = Front().run(draws[:30]), Front()
    resumed.u.load_state_dict(whole.u.state_dict())
    resumed.optimizer.load_state_dict(through_disk(whole.optimizer.state_dict()))
    assert_identical(*(each.run(draws[30:]).u.state_dict() for each in (whole, resumed)))
    assert len(resumed.fn.calls[-1]) > 64


@pytest.mark.parametrize("seed", range(2))
def test_multipliers_of_earlier_points_do_not_undo_a_wave_with_fixed_conditions(seed):
    def exact(z):
        return (3 * torch.pi * z[:, 1]).sin() * (3 * torch.pi * z[:, 0]).cos()

    def wave(u, z):
        return physics.partial(u, z, 0, 0) - physics.partial(u, z, 1, 1)

    torch.manual_seed(seed)
    u = physics.network(torch.zeros(2).double(), [1, 1], width=16, depth=2)
    line, ends = torch.linspace(0, 1, 32).double(), torch.tensor([0, 1]).double()
    start = torch.cartesian_prod(ends[:1], line)
    conditions = [
        physics.boundary_values(u, torch.cat([start, torch.cartesian_prod(line, ends)]), exact),
        physics.normal_derivatives(u, start, [1.0, 0.0], 0.0),
    ]
    optimizer = SQPGaussNewton(u.parameters(), constraints=conditions)
    for points in uniform(110, 128, 2):
        optimizer.step(LeastSquares(wave, u, points))
    points = uniform(1000, 2)
    assert misfit(u, points, exact(points)).abs().max() < 1e-3


def test_retained_points_never_crowd_out_a_block_that_fits():
    task = Front(max_rows=66).run(uniform(20, 64, 1))
    for points in uniform(20, 64, 1):
        assert task.run([points]).fn.calls[-1][:64].equal(points)


@pytest.mark.parametrize("is_pool", [False, True])
def test_a_constant_that_is_as_long_as_a_steps_points_is_not_taken_for_their_data(is_pool):
    def residuals(centres, x, *constants):  # No layer holds these parameters.
        bumps = torch.maximum(x, centres).square().mean(1)
        return (bumps * sum(each.mean() for each in constants) - 0.1) / (1e-3 + x[:, 0]) ** 2

    constants, ends = [uniform(length) / 50 for length in range(65, 81)], []
    start, draws = uniform(100), [uniform(5000, 1)] * 5 if is_pool else uniform(5, 64, 1)
    for args in (constants, []):
        centres = torch.nn.Parameter(start.clone())
        optimizer = SQPGaussNewton([centres], max_rows=80)
        fn = residuals if args else lambda centres, x: residuals(centres, x, *constants)
        for points in draws:
            optimizer.step(LeastSquares(fn, centres, points, *args))
        ends.append(centres)
    assert torch.allclose(*ends) and not torch.allclose(ends[0], start)
