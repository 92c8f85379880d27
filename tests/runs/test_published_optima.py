"""Whole runs of StochasticSQP against the optima that Hock and Schittkowski published."""

import pytest
import torch

from tests.runs.hock_schittkowski import PROBLEMS, build


def gap(name, x):
    return abs(PROBLEMS[name].objective(*x).item() - PROBLEMS[name].optimum)


@pytest.mark.parametrize("solver", ["newton", "qpth"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_exact_gradients(name, solver):
    x, optimizer, closure = build(name, qp_solver=solver)
    for _ in range(25):
        optimizer.step(closure)
    assert gap(name, x) < 1e-6
    errors = optimizer.kkt(closure)
    assert errors.feasibility < 1e-8 and errors.kkt < 1e-5


@pytest.mark.parametrize("name", PROBLEMS)
def test_exact_gradients_in_float32(name):
    x, optimizer, closure = build(name, dtype=torch.float32)
    for _ in range(40):
        optimizer.step(closure)
    assert gap(name, x) < 1e-4 and optimizer.violation() < 2e-5


@pytest.mark.parametrize("name", PROBLEMS)
def test_noisy_gradients(name):
    x, optimizer, closure = build(name, noise=0.1)
    for _ in range(200):
        optimizer.step(closure)
    assert gap(name, x) < 2e-3 and optimizer.violation() < 1e-5


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_unmodified_algorithm(name, noise):
    x, optimizer, closure = build(name, noise, adaptive=False, lipschitz_every=20)
    tolerance = 2e-3 if noise else 1e-4
    for _ in range(40):
        for _ in range(50):
            optimizer.step(closure)
        if gap(name, x) < tolerance and optimizer.violation() < tolerance:
            return
    pytest.fail(f"gap {gap(name, x):.1e}, violation {optimizer.violation():.1e}")
