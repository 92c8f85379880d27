"""Limits at very many points."""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize, nnls
from torch import nn

from tests.support import assert_identical, closure_of, through_disk, train
from torch_sqp import Constrained, Constraint, SQPAdam


class Clipped:
    """A fit to (2x, -2x) whose outputs must stay in [-1, 1]: the best is the clipped target."""

    def __init__(self, size=4000):
        torch.manual_seed(0)
        self.points, self.read, self.step = torch.linspace(-1, 1, size)[:, None], 0, 0
        self.targets = torch.cat([2 * self.points, -2 * self.points], 1)
        self.model = nn.Sequential(nn.Linear(1, 32), nn.ReLU(), nn.Linear(32, 2))
        self.limit = Constraint(
            self.outputs, self.model, self.points, lower=-1, upper=1, pointwise=True, batch_size=64
        )
        self.optimizer = SQPAdam(self.model.parameters(), 0.02, constraints=self.limit)

    def outputs(self, model, points):
        self.read += len(points)
        return model(points)

    def loss(self, share=False):
        self.step += 1
        batch = torch.randint(
            len(self.points), (64,), generator=torch.Generator().manual_seed(self.step)
        )
        outputs = self.model(self.points[batch])
        loss = (outputs - self.targets[batch]).square().mean()
        return loss + self.limit.batch_term(outputs, batch) if share else loss

    def run(self, steps, anneal=False, share=False):
        train(self.optimizer, lambda: self.loss(share), steps, anneal)
        return self


@pytest.mark.parametrize("share", [False, True])
def test_every_point_ends_within_its_limits_near_the_best_fit(share):
    task = Clipped().run(500, anneal=True, share=share)
    outputs = task.model(task.points)
    assert outputs.abs().max() <= 1 + 1e-5
    assert (outputs - task.targets.clamp(-1, 1)).abs().mean() < 0.05


def test_cost_follows_the_batch():
    def read(size):
        task = Clipped(size).run(1)
        task.read = 0
        return task.run(50).read / 50

    assert read(4000) == read(40_000) < 1.5 * 64


def test_a_kl_divergence_that_is_zero_at_the_start_is_trained_on_minibatches_too():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 4))
    states, read = torch.randn(3000, 8), []

    def divergence(model, states, start):
        read.append(len(states))
        logits = model(states).log_softmax(1)
        return (logits.exp() * (logits - start)).sum(1)

    data, first = (states, model(states).log_softmax(1).detach()), copy.deepcopy(model.state_dict())
    limit = Constraint(divergence, model, *data, upper=0.05, pointwise=True, batch_size=64)
    optimizer = SQPAdam(model.parameters(), 0.01, constraints=limit)
    assert optimizer.violation() == 0
    assert_identical(model.state_dict(), first)
    train(optimizer, lambda: model(states)[:, 0].mean(), 3)
    assert read[-1] == 64


def test_a_pointwise_function_may_refuse_all_parameters_but_feasible_ones():
    shares, points = nn.Parameter(torch.full((4,), 0.25)), torch.randn(40, 4)

    def mixed(shares, points):
        if abs(shares.sum().item() - 1) > 1e-6:
            raise ValueError("the shares must add up to 1")
        return points @ shares

    optimizer = SQPAdam(
        [shares], constraints=Constraint(mixed, shares, points, upper=0, pointwise=True)
    )
    assert optimizer.violation() == pytest.approx(points.mean(1).max().item())


def test_resuming_is_bit_for_bit():
    task, resumed = Clipped().run(33), Clipped()
    model, optimizer = through_disk(
        copy.deepcopy([task.model.state_dict(), task.optimizer.state_dict()])
    )
    resumed.model.load_state_dict(model)
    resumed.optimizer.load_state_dict(optimizer)
    resumed.step = task.step
    assert_identical(resumed.run(40).optimizer.state_dict(), task.run(40).optimizer.state_dict())


def test_one_violated_point_is_reported_although_the_batches_miss_it():
    model, points = nn.Linear(1, 1), torch.zeros(5000, 1)
    points[1234] = 10_000 * model.weight.detach().sign()
    cap = Constraint(lambda m, x: m(x), model, points, upper=2, pointwise=True)
    optimizer = SQPAdam(model.parameters(), 0.0, constraints=cap)
    for _ in range(5):
        optimizer.step(closure_of(optimizer, lambda: model(points[:16]).sum()))
        assert optimizer.last_step.violation == pytest.approx(model(points).max().item() - 2)


@pytest.mark.parametrize("share", [False, True])
def test_limits_that_are_suddenly_tightened_do_not_spoil_the_rest_of_the_run(share):
    """The penalty is then one that was set for far smaller violations."""
    task = Clipped()
    task.limit.lower, task.limit.upper = -1.98, 1.98
    task.run(200, share=share)
    task.limit.lower, task.limit.upper = -1, 1
    outputs = task.run(20, share=share).run(300, anneal=True, share=share).model(task.points)
    assert outputs.abs().max() <= 1 + 1e-5
    assert (outputs - task.targets.clamp(-1, 1)).abs().mean() < 0.08


@pytest.mark.parametrize("share", [False, True])
def test_a_spike_in_the_loss_is_left_alone_while_no_limit_binds(share):
    task, twin = Clipped(), Clipped()
    task.limit.lower, task.limit.upper = -100, 100
    adam = torch.optim.Adam(twin.model.parameters(), 0.02)
    for scale in (1, 1, 1, 1, 1, 1, 50, 1, 1):
        train(task.optimizer, lambda scale=scale: scale * task.loss(share), 1)
        train(adam, lambda scale=scale: scale * twin.loss(), 1)
    torch.testing.assert_close(task.model.state_dict(), twin.model.state_dict())


@pytest.mark.parametrize("spread", [0.0, 1e-6, 0.1])
def test_a_start_at_the_least_loss_does_not_hold_the_penalty_down(spread):
    """Adam's metric is huge there, and falls by decades in the first steps."""
    signed = torch.randn(2000, 20)
    signed[:, 0] = signed[:, 0].abs() + 0.3
    w = nn.Parameter(spread * torch.randn(20))
    margins = Constraint(lambda w, x: x @ w, w, signed, lower=1, pointwise=True)
    train(SQPAdam([w], 0.03, constraints=margins), lambda: w @ w, 300)
    assert (signed @ w).lt(0).double().mean() < 0.01 and w[0] > 0.8


@pytest.mark.parametrize(("scale", "is_sorted"), [(1.0, False), (1e3, True)])
def test_a_polytope_of_which_few_faces_bind(scale, is_sorted):
    """Uniform batches seldom hold those faces. The nearest point comes from SciPy, by duality."""
    normals, target, x = torch.randn(4000, 200), torch.randn(200), nn.Parameter(torch.zeros(200))
    normals = normals[(normals @ target).argsort()] if is_sorted else normals
    faces = Constraint(
        lambda x, a: scale * (a @ x), x, normals, upper=3 * scale, pointwise=True, batch_size=64
    )
    optimizer = SQPAdam([x], 0.1, constraints=faces)
    train(optimizer, lambda: (x - target).square().sum(), 800, anneal=True)
    matrix = torch.cat([-normals.T, (normals @ target - 3)[None]]).double().numpy()
    *move, last = matrix @ nnls(matrix, np.eye(201)[-1])[0]
    best = target @ target - np.square(move).sum() / (1 - last) ** 2
    assert (normals @ x).max() < 3 + 1e-4
    assert target @ target - (x - target).square().sum() > 0.95 * best


def test_the_units_of_a_points_values_do_not_matter():
    inputs, points = torch.rand(2, 4000, 8) * 2 - 1
    inputs[:, 0] = points[:, 0] = 1
    targets = inputs @ torch.randn(8, 3) / 2 + 0.3 * torch.randn(4000, 3)

    def final_loss(*units):
        weights, units = nn.Parameter(torch.zeros(8, 3)), torch.tensor(units)
        upper = (targets.mean(0) + 0.5) * units
        caps = Constraint(lambda w, p: p @ w * units, weights, points, upper=upper, pointwise=True)

        def loss():
            return (inputs @ weights - targets).square().mean()

        train(SQPAdam([weights], 0.02, constraints=caps), loss, 600, anneal=True)
        return loss().item()

    assert final_loss(1e-3, 1.0, 1e3) == pytest.approx(final_loss(1.0, 1.0, 1.0), rel=0.01)


def test_a_saturated_value_is_not_taken_for_one_in_small_units():
    inputs, model = torch.randn(2000, 4), nn.Linear(4, 4)
    labels = (inputs @ torch.randn(4, 3)).argmax(1)
    model.bias.data[3] = -10
    floor = Constraint(lambda m, x: m(x).softmax(1), model, inputs, lower=0.02, pointwise=True)

    def loss():
        return nn.functional.cross_entropy(model(inputs), labels)

    train(SQPAdam(model.parameters(), 0.1, constraints=floor), loss, 500, anneal=True)
    assert model(inputs).softmax(1).min() > 0.02 - 1e-6
    assert loss() < np.log(4)  # That of a uniform guess, which is feasible.


def test_a_batch_term_follows_a_new_limit_whether_or_not_anyone_has_looked():
    plain, watched = Clipped().run(20, share=True), Clipped().run(20, share=True)
    plain.limit.upper = watched.limit.upper = 0.2
    watched.optimizer.violation()
    for task in plain, watched:
        task.optimizer.zero_grad()
        task.loss(share=True).backward()
        task.optimizer.step()
    assert_identical(plain.model.state_dict(), watched.model.state_dict())


def _capped_line(seed, count, make, schedule, steps):
    """A linear fit whose predictions may not exceed 2.5: its loss over the least."""
    torch.manual_seed(seed)
    inputs, model = torch.randn(count, 8) * torch.linspace(0.5, 2, 8), nn.Linear(8, 1)
    signal = inputs @ torch.randn(8)
    targets = signal / signal.std() + 1 + 0.3 * torch.randn(count)
    cap = Constraint(lambda m, x: m(x), model, inputs, upper=2.5, pointwise=True, batch_size=64)
    optimizer = make(model.parameters(), cap)
    scheduler = schedule(optimizer)

    def loss(batch):
        return (model(inputs[batch])[:, 0] - targets[batch]).square().mean()

    for batch in torch.randint(count, (steps, 64)):
        optimizer.step(closure_of(optimizer, partial(loss, batch)))
        scheduler.step()
    optimizer.restore()
    matrix, wanted = np.c_[inputs.double(), np.ones(count)], targets.double().numpy()
    best = minimize(
        lambda w: np.mean((matrix @ w - wanted) ** 2),
        np.zeros(9),
        constraints=LinearConstraint(matrix, ub=2.5),
    )
    return loss(slice(None)).item() / best.fun


def _sgd(parameters, constraint):
    return Constrained(torch.optim.SGD(parameters, 0.01, momentum=0.9), constraints=constraint)


def test_the_stiff_penalty_of_a_low_lr_does_not_outlast_it():
    """Few batches hold a violation, from which to measure the penalty anew."""
    restarts = partial(torch.optim.lr_scheduler.CosineAnnealingWarmRestarts, T_0=150)
    assert np.mean([_capped_line(seed, 2000, _sgd, restarts, 600) for seed in range(6)]) < 1.08


def test_points_that_return_within_a_few_steps_do_not_wind_their_multipliers_up():
    cosine = partial(torch.optim.lr_scheduler.CosineAnnealingLR, T_max=300)
    assert np.mean([_capped_line(seed, 270, _sgd, cosine, 300) for seed in range(3)]) < 1.05
