"""Equalities at many points, of which a working set holds the others."""

import itertools
import json
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.support import assert_identical, through_disk, train
from torch_sqp import Constrained, Constraint, SQPAdam


class Shares:
    """A fit whose three outputs must sum to 1. The best moves each target by a third of its gap."""

    def __init__(self, size, make=lambda p, **options: SQPAdam(p, 0.01, **options)):
        torch.manual_seed(0)
        self.model = nn.Sequential(nn.Linear(3, 32), nn.Tanh(), nn.Linear(32, 3))
        self.inputs, self.points, self.read = torch.randn(256, 3), torch.randn(size, 3), 0
        self.targets = self.inputs.sin() + 0.2
        self.least = (self.targets.sum(1) - 1).square().mean() / 9
        self.sum = Constraint(self.sums, self.model, self.points, equals=1, pointwise=True)
        self.optimizer = make(self.model.parameters(), constraints=self.sum)

    def sums(self, model, points):
        self.read += len(points)
        return model(points).sum(1)

    def loss(self):
        return (self.model(self.inputs) - self.targets).square().mean()

    def run(self, steps, anneal=False):
        train(self.optimizer, self.loss, steps, anneal)
        return self

    def worst(self):
        return (self.sums(self.model, self.points) - 1).abs().max()


@pytest.mark.parametrize("size", [120, 140, 1000, 6000, 30_000])
def test_any_number_of_points_ends_feasible_near_the_best_fit(size):
    task = Shares(size).run(300, anneal=True)
    assert task.optimizer.restore().feasible and task.worst() < 1e-4
    assert task.loss() < 1.1 * task.least


def test_sorted_points_and_a_wrapped_optimizer():
    task = Shares(6000, lambda p, **options: Constrained(torch.optim.AdamW(p, 0.01), **options))
    task.points.copy_(task.points[task.points.norm(dim=1).argsort()])
    task.run(600, anneal=True)
    assert task.worst() < 1e-4 and task.loss() < 1.1 * task.least


def test_a_step_factorises_few_rows(qp_sizes):
    Shares(2000).run(50)
    assert 0 < max(qp_sizes) < 300


def test_a_step_reads_few_points():
    task = Shares(200_000).run(1)
    task.read = 0
    assert task.run(20).read / 20 < 10_000


def test_a_batch_term_changes_nothing():
    plain, shared = Shares(1000).run(30), Shares(1000)
    batch = torch.arange(64)

    def loss():
        return shared.loss() + shared.sum.batch_term(shared.model(shared.points[:64]).sum(1), batch)

    train(shared.optimizer, loss, 30)
    assert_identical(plain.model.state_dict(), shared.model.state_dict())


def test_resuming_is_bit_for_bit():
    whole, resumed = Shares(6000).run(23), Shares(6000)
    resumed.model.load_state_dict(whole.model.state_dict())
    resumed.optimizer.load_state_dict(through_disk(whole.optimizer.state_dict()))
    assert_identical(whole.run(20).model.state_dict(), resumed.run(20).model.state_dict())


def test_its_checkpoint_has_the_keys_of_an_exact_constraint():
    (saved,) = Shares(1000).run(1).optimizer.state_dict()["constraints"].values()
    pinned = json.loads((Path(__file__).parents[1] / "keys.json").read_text())
    assert saved["kind"] == "working_set" and sorted(saved) == pinned["exact"].split()


def _hats(points, knots):
    return (1 - (points - torch.linspace(0, 1, knots)).abs() * (knots - 1)).relu()


def _spline(size, knots, units):
    """Two linear splines, pulled towards 1 but held on a sine at points that fix every knot."""
    points = torch.linspace(0, 1, size, dtype=torch.float64)[:, None]
    weight, units = nn.Parameter(torch.zeros(knots, 2, dtype=torch.float64)), torch.tensor(units)
    answer = 0.1 * torch.linspace(0, 30, knots, dtype=torch.float64).sin()[:, None]

    def gaps(weight, points):
        return _hats(points, knots) @ (weight - answer) * units

    held = Constraint(gaps, weight, points, equals=0, pointwise=True)
    optimizer = SQPAdam([weight], 0.01, constraints=held)
    return optimizer, lambda: (weight - 1).square().sum(), lambda: (weight - answer).abs().max()


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e3, 1e-3)])
def test_independent_rows_all_join_in_any_units(units):
    optimizer, loss, error = _spline(1000, 100, units)
    train(optimizer, loss, 150)
    assert error() < 1e-4


def _noisy_labels():
    """Its `run` trains, and returns the share of the labels' variance that is left."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(50, 128), nn.Tanh(), nn.Linear(128, 1))
    points, others = torch.randn(2000, 50), torch.randn(256, 50)
    labels = points[:, 0].sin() + 0.1 * torch.randn(2000)
    fit = Constraint(
        lambda m, x, y: m(x)[:, 0] - y, model, points, labels, equals=0, pointwise=True
    )
    optimizer = SQPAdam(model.parameters(), 0.003, constraints=fit)

    def run(steps):
        train(optimizer, lambda: model(others).square().mean(), steps)
        return (model(points)[:, 0] - labels).square().mean() / labels.var()

    return model, optimizer, run


def test_too_many_independent_rows_go_over_to_minibatches(qp_sizes):
    assert _noisy_labels()[2](300) < 0.1
    assert 128 < max(qp_sizes) < 400


def test_a_later_checkpoint_loads_into_an_optimizer_that_still_has_a_working_set():
    (model, optimizer, run), (other_model, other, run_other) = _noisy_labels(), _noisy_labels()
    run(60), run_other(2)
    other_model.load_state_dict(model.state_dict())
    other.load_state_dict(through_disk(optimizer.state_dict()))
    assert run(5) == run_other(5)


def _disk(size, interval, pointwise=True, **options):
    """The loss of a fit that is held to its target on a circle, drawn anew at this `interval`."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    )
    circle, inside, steps = torch.empty(size, 2), 1.4 * torch.rand(256, 2) - 0.7, itertools.count()

    def errors(model, points):
        return model(points)[:, 0] - points.prod(1) - 1 + points.square().sum(1)

    def loss():
        if not next(steps) % interval:
            circle.copy_(nn.functional.normalize(torch.randn(size, 2)))
        return errors(model, inside).square().mean()

    loss()
    held = Constraint(errors, model, circle, equals=0, pointwise=pointwise, **options)
    train(SQPAdam(model.parameters(), 0.01, constraints=held), loss, 150, anneal=True)
    return errors(model, inside).square().mean()


@pytest.mark.parametrize(("size", "pointwise"), [(40, False), (120, True), (1000, True)])
@pytest.mark.parametrize("interval", [1, 20])
def test_points_may_be_drawn_anew(size, pointwise, interval):
    assert _disk(size, interval, pointwise) < 0.05  # It begins at 0.5.


def test_refresh_does_not_leave_a_working_set_to_go_stale():
    assert _disk(1000, 1000, refresh=20) < 0.05
