"""The points at which a DeepXDE model's functions are called: fresh ones, or all of its own."""

import numpy as np
import pytest
import torch

from tests.integrations.test_deepxde import dde, float64, small_network, train  # noqa: F401


def on_six_points(equation):
    line = dde.geometry.Interval(0, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda _, on: on)
    dde.config.set_random_seed(0)
    return dde.Model(dde.data.PDE(line, equation, ends, 6, 2), small_network(1))


def two_waves(x, u):
    return dde.grad.hessian(u, x) + (4 * np.pi) ** 2 * torch.sin(4 * np.pi * x)


@pytest.mark.parametrize("fresh_points", [True, False])
def test_fresh_points_find_what_too_few_training_points_leave_open(fresh_points):
    model, places = on_six_points(two_waves), np.linspace(0, 1, 50)[:, None]
    train(model, 120, fresh_points=fresh_points, verbose=0)
    error = np.abs(model.predict(places) - np.sin(4 * np.pi * places)).max()
    assert error < 1e-2 if fresh_points else error > 0.1


def trained_alike_with_and_without_fresh_points(build):
    found = []
    for fresh_points in (True, False):
        train(model := build(), 14, fresh_points=fresh_points, verbose=0)
        found.append(model.predict(model.data.train_x))
    return np.array_equal(*found)


@pytest.mark.parametrize("source", ["mean", "sum", "place", "cache", "table", "default", "hull"])
def test_an_equation_that_knows_its_training_points_alone_gets_no_others(source):
    known = on_six_points(None).data.train_x_all[:, 0].tolist()
    table, cache = {x: 1 + x for x in known}, {}
    term = {
        "mean": lambda x, u: u.mean(),
        "sum": lambda x, u: u.cumsum(0),
        "place": lambda x, u: torch.arange(len(x)).div(10)[:, None].flip(0),
        "cache": lambda x, u: cache.setdefault(len(x), x.detach()),
        "table": lambda x, u: x.new_tensor([[table[each]] for each in x[:, 0].tolist()]),
        "default": lambda x, u: x.new_tensor([[table.get(each, 0)] for each in x[:, 0].tolist()]),
        "hull": lambda x, u: (1e-6 - (x - x.new_tensor(known)).abs().amin(1, True)).detach().sqrt(),
    }[source]
    assert trained_alike_with_and_without_fresh_points(
        lambda: on_six_points(lambda x, u: dde.grad.hessian(u, x) + term(x, u) - 1)
    )


@pytest.mark.parametrize("method", ["replace_with_anchors", "add_anchors"])
def test_anchors_that_replace_the_geometrys_points_get_no_others(method):
    def build():
        model = on_six_points(two_waves)
        getattr(model.data, method)(np.linspace(0, 0.5, 6)[:, None])
        return model

    assert trained_alike_with_and_without_fresh_points(build) == (method != "add_anchors")


@pytest.mark.parametrize("count", [20, 300])
@pytest.mark.parametrize("form", ["array", "slice", "mean"])
@pytest.mark.parametrize("term", ["equation", "condition"])
def test_a_function_that_depends_on_the_layout_of_the_points_has_deepxdes_loss(term, form, count):
    def laid_out(x, u):
        if form == "mean":
            return u + (u + x).mean()
        return u - (values if form == "array" else values[: len(x)])

    line, ends = dde.geometry.Interval(0, 1), lambda _, on: on
    bcs = [
        dde.icbc.DirichletBC(line, lambda x: 0, ends),
        dde.icbc.OperatorBC(
            line, lambda x, u, _: laid_out(x, u) if term == "condition" else u, ends
        ),
    ]
    data = dde.data.PDE(line, laid_out if term == "equation" else two_waves, bcs, count, 2)
    values = torch.randn(len(data.train_x), 1)
    history, _ = train(model := dde.Model(data, small_network(1)), 1, hard=[], verbose=0)
    assert model.opt.last_step.loss == pytest.approx(history.loss_train[0].sum())


def test_fresh_points_resume_and_leave_numpys_random_state_alone(tmp_path):
    model = on_six_points(two_waves)
    train(model, 12, verbose=0)
    path, state = model.save(str(tmp_path / "model")), np.random.get_state()[1:3]
    model.train(3, verbose=0)
    expected = model.predict(model.data.train_x)
    assert all(map(np.array_equal, state, np.random.get_state()[1:3]))
    np.random.seed(1)
    model.train(3, verbose=0, model_restore_path=path)
    assert np.array_equal(model.predict(model.data.train_x), expected)
