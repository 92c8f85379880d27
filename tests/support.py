"""A small constrained regression that every optimizer can train, and ways to compare runs."""

import copy
import io

import torch
from torch import nn
from torch.utils._pytree import tree_flatten

from torch_sqp import Constraint, LeastSquares, SQPAdam, SQPGaussNewton, StochasticSQP

OPTIMIZERS = {
    "adam": lambda params, lr=0.02, **options: SQPAdam(params, lr, **options),
    "adaptive": lambda params, **options: StochasticSQP(params, **options),
    "paper": lambda params, **options: StochasticSQP(params, adaptive=False, **options),
    "gauss_newton": lambda params, **options: SQPGaussNewton(params, **options),
}


def vector(*values, dtype=torch.float64):
    return nn.Parameter(torch.tensor(values, dtype=dtype, device="cpu"))


def closure_of(optimizer, loss_fn):
    def closure():
        optimizer.zero_grad()
        loss = loss_fn()
        loss.backward()
        return loss

    return closure


def train(optimizer, loss_fn, steps, anneal=False):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) if anneal else None
    for _ in range(steps):
        optimizer.step(closure_of(optimizer, loss_fn))
        if schedule:
            schedule.step()


def residuals(model, inputs, targets):
    return model(inputs)[:, 0] - targets


def outputs(model, inputs):
    return model(inputs)[:, 0]


def mean_output(model, inputs):
    return model(inputs).mean()


class Regression:
    """Two pinned outputs and a capped mean, both of which work against the fit."""

    def __init__(self, kind, dtype=torch.float64, device="cpu", extra=(), **options):
        generator = torch.Generator().manual_seed(1)
        self.inputs = torch.randn(64, 3, generator=generator, device="cpu").to(device, dtype)
        self.targets = self.inputs[:, 0].sin() + 1
        self.model = nn.Sequential(
            nn.Linear(3, 6, device="cpu"), nn.Tanh(), nn.Linear(6, 1, device="cpu")
        )
        for parameter in self.model.parameters():
            parameter.data.uniform_(-0.5, 0.5, generator=generator)
        self.model.to(device, dtype)
        constraints = [
            Constraint(outputs, self.model, self.inputs[:2], equals=[0.5, 0.25], name="pins"),
            Constraint(mean_output, self.model, self.inputs, lower=-1, upper=0.7, name="mean"),
            *(make(self) for make in extra),
        ]
        self.optimizer = OPTIMIZERS[kind](
            self.model.parameters(), constraints=constraints, **options
        )

    def closure(self, step=0):
        batch = slice(step % 2, None, 2)
        return LeastSquares(residuals, self.model, self.inputs[batch], self.targets[batch])

    def run(self, stop, start=0):
        for step in range(start, stop):
            self.optimizer.step(self.closure(step))
        return self

    def snapshot(self):
        return copy.deepcopy(
            {"model": self.model.state_dict(), "optimizer": self.optimizer.state_dict()}
        )

    def load(self, saved):
        self.model.load_state_dict(saved["model"])
        self.optimizer.load_state_dict(saved["optimizer"])
        return self


def through_disk(saved):
    file = io.BytesIO()
    torch.save(saved, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def assert_identical(first, second):
    (ours, our_shape), (theirs, their_shape) = tree_flatten(first), tree_flatten(second)
    assert our_shape == their_shape
    for a, b in zip(ours, theirs, strict=True):
        assert a.dtype == b.dtype and torch.equal(a, b) if torch.is_tensor(a) else a == b
