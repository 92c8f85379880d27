"""DeepXDE's conditions: at corners, with unknowns in their values, and at a draw of points."""

import numpy as np
import pytest
import torch

from tests.integrations.test_deepxde import dde, float64, small_network, train  # noqa: F401
from torch_sqp import SQPAdam, SQPGaussNewton, SQPWarning
from torch_sqp.integrations.deepxde_terms import Terms

SQUARES = {
    "rectangle": lambda: dde.geometry.Rectangle([0, 0], [1, 1]),
    "polygon": lambda: dde.geometry.Polygon([[0, 0], [0.5, 0], [1, 0], [1, 1], [0, 1]]),
    "with a hole": lambda: SQUARES["rectangle"]() - dde.geometry.Disk([0.5, 0.5], 0.1),
}


@pytest.mark.parametrize("shape", SQUARES)
def test_a_corner_has_no_normal_derivative(shape):
    square, corners = SQUARES[shape](), np.array([[0.0, 0], [0, 1], [1, 0], [1, 1]])
    bcs = [
        dde.icbc.DirichletBC(square, lambda x: x[:, 1:], lambda x, on: on and x[1] in (0, 1)),
        dde.icbc.NeumannBC(square, lambda x: 0, lambda x, on: on and x[0] in (0, 1)),
    ]

    def laplace(x, u):
        return dde.grad.hessian(u, x, i=0, j=0) + dde.grad.hessian(u, x, i=1, j=1)

    model = dde.Model(
        dde.data.PDE(square, laplace, bcs, 100, 40, anchors=corners), small_network(2)
    )
    train(model, 20, verbose=0)
    points = square.random_points(200)
    assert np.abs(model.predict(points) - points[:, 1:]).max() < 1e-4


def decay_model(kind="DirichletBC"):
    """u' = -u with u = 3 at the start, which the condition states through an unknown."""
    line, times = dde.geometry.Interval(0, 1), np.linspace(0, 1, 20)[:, None]
    unknown = dde.Variable(1.0)
    bcs = [
        getattr(dde.icbc, kind)(line, lambda t: 2 * unknown, lambda t, on: on and t[0] == 0),
        dde.icbc.PointSetBC(times, 3 * np.exp(-times)),
    ]
    data = dde.data.PDE(line, lambda t, u: dde.grad.jacobian(u, t) + u, bcs, 20, 2)
    return dde.Model(data, small_network(1)), unknown


@pytest.mark.parametrize("kind", ["DirichletBC", "NeumannBC"])
def test_an_unknown_in_a_conditions_value_is_found(kind):
    model, unknown = decay_model(kind)
    history, _ = train(model, 25, external_trainable_variables=unknown, verbose=0)
    assert unknown.item() == pytest.approx(1.5, abs=1e-4) and history.loss_train[-1][1] < 1e-8


def test_unknowns_resume_with_the_model(tmp_path):
    model, saved = decay_model()
    train(model, 5, external_trainable_variables=saved, verbose=0)
    path = model.save(str(tmp_path / "model"))
    model, unknown = decay_model()
    train(model, 0, external_trainable_variables=unknown, model_restore_path=path, verbose=0)
    assert unknown.item() == saved.item() != 1
    earlier = model.opt.state_dict()
    del earlier["external_trainable_variables"]
    with pytest.warns(SQPWarning, match="lacks the external_trainable_variables"):
        model.opt.load_state_dict(earlier)


def test_a_draw_of_each_kind_of_condition_has_deepxdes_own_errors_and_sees_no_other_point():
    def slope(x, u, _):
        sizes.append(len(x))
        return dde.grad.jacobian(u, x, i=0, j=0)

    def edge(coordinate, end):
        return lambda x, on: on and x[coordinate] == end and 0 < x[1 - coordinate] < 1

    def ramp(x):
        return x[:, :1] + 2 * x[:, 1:]

    square, places, sizes, icbc = SQUARES["rectangle"](), np.random.rand(30, 2), [], dde.icbc
    bcs = [
        icbc.DirichletBC(square, ramp, edge(0, 0)),
        icbc.DirichletBC(square, lambda x: 1, edge(0, 0), component=1),
        icbc.NeumannBC(square, ramp, lambda x, on: edge(0, 0)(x, on) or edge(1, 1)(x, on)),
        icbc.RobinBC(square, lambda x, u: u[:, :1] ** 2, edge(1, 0)),
        icbc.PeriodicBC(square, 0, edge(0, 0), derivative_order=1),
        icbc.Interface2DBC(square, ramp, edge(0, 0), edge(1, 1)),
        icbc.OperatorBC(square, slope, edge(0, 1)),
        icbc.PointSetBC(places, places, component=[0, 1]),
        icbc.PointSetBC(places, ramp(places), batch_size=9),
        icbc.PointSetOperatorBC(places, ramp(places), slope),
    ]
    data = dde.data.PDE(square, None, bcs, 0, 40, train_distribution="uniform")
    model = dde.Model(data, dde.nn.FNN([2, 8, 2], "tanh", "Glorot normal"))
    inputs, ends = torch.tensor(data.train_x, requires_grad=True), np.cumsum([0, *data.num_bcs])
    outputs, drawn = model.net(inputs), torch.tensor([7, 2, 4])
    spans = zip(bcs, ends, ends[1:], strict=False)
    theirs = [bc.error(data.train_x, inputs, outputs, start, stop) for bc, start, stop in spans]
    terms = Terms(model, [], bcs, [], None)
    sizes.clear()
    for condition, errors in zip(terms.conditions, theirs, strict=True):
        assert len(condition.numbers) == len(errors), condition.name
        assert torch.allclose(condition(model.net, drawn), errors[drawn]), condition.name
    assert max(sizes) == len(drawn)


def level_model(*bcs, equation=lambda x, u: dde.grad.jacobian(u, x)):
    return dde.Model(
        dde.data.PDE(dde.geometry.Interval(0, 1), equation, list(bcs), 20, 2), small_network(1)
    )


def observed(level, shape=(-1, 1), count=12):
    return dde.icbc.PointSetBC(np.random.rand(count, 1), np.full(count, level).reshape(shape))


def test_a_change_of_the_weights_counts_from_the_next_step():
    """The constant that best fits 0 and 1, with weights 1 and 9, is 0.9."""
    model = level_model(observed(0.0), observed(1.0))
    train(model, 5, loss_weights=[1e6, 1, 1], verbose=0)
    model.loss_weights[2] = 9
    model.train(40, verbose=0)
    assert model.predict([[0.5]]).item() == pytest.approx(0.9, abs=1e-2)


@pytest.mark.filterwarnings("ignore:training ended")  # Four steps leave much to restoration.
@pytest.mark.parametrize("optimizer", [SQPGaussNewton, SQPAdam])
def test_frozen_layers_stay_frozen(optimizer):
    model = level_model(dde.icbc.DirichletBC(dde.geometry.Interval(0, 1), lambda x: 1, on_edge))
    model.net.linears[0].requires_grad_(False)
    first, last = (model.net.linears[i].weight.clone() for i in (0, -1))
    train(model, 4, optimizer, verbose=0, display_every=2)
    assert model.net.linears[0].weight.equal(first) and not model.net.linears[-1].weight.equal(last)
    assert not model.net.linears[0].weight.requires_grad


def on_edge(_, on):
    return on


@pytest.mark.parametrize("count", [12, 200])
def test_values_that_broadcast_against_the_outputs_are_named(count):
    with pytest.warns(SQPWarning, match="PointSetBC_0 has an error for each pair"):
        train(level_model(observed(1.0, (-1,), count)), 0, verbose=0)


def test_an_equation_that_broadcasts_is_named():
    with pytest.warns(SQPWarning, match="the equation has an error for each pair"):
        train(level_model(observed(1.0), equation=lambda x, u: u - x[:, 0]), 0, verbose=0)


def test_a_normal_derivative_at_the_initial_time_is_named():
    strip = dde.geometry.GeometryXTime(dde.geometry.Interval(0, 1), dde.geometry.TimeDomain(0, 1))
    velocity = dde.icbc.NeumannBC(strip, lambda x: 0, lambda x, _: x[1] == 0)
    data = dde.data.TimePDE(strip, lambda x, u: u, velocity, 10, 10, 10)
    with pytest.warns(SQPWarning, match="NeumannBC_0 limits no derivative.*OperatorBC"):
        train(dde.Model(data, small_network(2)), 0, verbose=0)
