"""With the real library, against known solutions."""

import os
import warnings

import numpy as np
import pytest
import torch

os.environ.setdefault("DDE_BACKEND", "pytorch")
dde = pytest.importorskip("deepxde")

from benchmarks.physics.deepxde_models import MODELS  # noqa: E402
from torch_sqp import SQPAdam, SQPWarning  # noqa: E402
from torch_sqp.integrations.deepxde import train  # noqa: E402


@pytest.fixture(autouse=True)
def float64():
    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)
    yield
    dde.config.set_default_float("float32")


@pytest.mark.parametrize("name", MODELS)
def test_solves_with_the_metrics_and_variables_that_it_was_compiled_with(name):
    model, variables = MODELS[name](12)
    model.compile(
        "adam", 1e-3, metrics=["l2 relative error"], external_trainable_variables=variables
    )
    history, _ = train(model, 60, verbose=0)
    assert history.metrics_test[-1][0] < 3e-4 and model.opt.violation() < 3e-4
    assert [each.item() for each in variables] == pytest.approx([1] * len(variables), abs=1e-3)


@pytest.mark.parametrize("name", ["system", "inverse"])
def test_the_objective_is_deepxdes_own_weighted_loss_without_the_hard_conditions(name):
    model, variables = MODELS[name](8)
    history, _ = train(model, 1, loss_weights=[2, 3, 5, 7], external_trainable_variables=variables)
    soft = [0, 1] if name == "system" else [0, 3]
    assert model.opt.last_step.loss == pytest.approx(history.loss_train[0][soft].sum())


@pytest.mark.parametrize("options", [{}, {"optimizer": SQPAdam, "options": {"lr": 1e-2}}])
@pytest.mark.filterwarnings("ignore:restoration found")  # Thirty steps leave too much to it.
def test_constraints_follow_resampled_points(options):
    model, _ = MODELS["poisson"](8)
    model.data.geom = model.data.bcs[0].geom = dde.geometry.Disk([0, 0], 1)
    model.data.resample_train_points()
    data, first = model.data, model.data.train_x_bc
    data.train_distribution = "pseudo"
    resampler = dde.callbacks.PDEPointResampler(7, bc_points=True)
    history, _ = train(model, 30, callbacks=[resampler], verbose=0, **options)
    points = data.train_x_bc
    worst = np.abs(model.predict(points) - data.soln(points)).max()
    assert not np.array_equal(points, first) and model.opt.violation() == pytest.approx(worst)
    assert history.loss_train[-1][1] < history.loss_train[0][1] / 30


def test_sqpadam_lands_on_the_conditions():
    model, _ = MODELS["system"](8)
    history, _ = train(model, 100, SQPAdam, options={"lr": 1e-2}, verbose=0)
    assert model.opt.violation() < 1e-5 and sum(history.loss_train[-1]) < sum(history.loss_train[0])


def test_sqpadam_ends_on_the_conditions_when_training_goes_on_or_stops_early():
    class Stop(dde.callbacks.Callback):
        def on_epoch_end(self):
            self.model.stop_training = True

    model, _ = MODELS["system"](8)
    train(model, 20, SQPAdam, options={"lr": 1e-2}, verbose=0)
    for callbacks in ([], [Stop()]):
        history, _ = model.train(20, callbacks=callbacks, verbose=0)
        assert model.predict([[0.0]])[0] == pytest.approx([0, 1], abs=1e-12)
        assert history.loss_train[-1][2:].max() < 1e-24
    model.compile("adam", 1e-2, verbose=0)
    model.train(1, verbose=0)


def test_an_observation_can_be_made_hard_and_a_saved_model_restored(tmp_path):
    model, variables = MODELS["inverse"](4)
    train(model, 2, hard=model.data.bcs[2:], external_trainable_variables=variables, verbose=0)
    assert list(model.opt.multipliers) == ["PointSetBC_2"]
    path = model.save(str(tmp_path / "model"))
    model.train(2, verbose=0)
    assert model.opt.last_step.step == 4
    model.restore(path)
    assert model.opt.state_dict()["step"] == 2


def test_what_cannot_work_is_refused():
    model, _ = MODELS["system"](4)
    with pytest.raises(TypeError, match="SQPGaussNewton or SQPAdam"):
        train(model, 1, torch.optim.Adam)
    with pytest.raises(ValueError, match=r"no dde\.zcs\.Model"):
        train(dde.zcs.Model(model.data, model.net), 1)
    with pytest.raises(ValueError, match="2 equations and 2 conditions"):
        train(model, 1, loss_weights=[1])
    model.data.bcs[0].on_initial = lambda x, on: on & False
    model.data.resample_train_points()
    with pytest.raises(ValueError, match="IC_0 has no training points"):
        train(model, 1)


@pytest.mark.parametrize("name", ["heat", "inverse"])
def test_draws_from_periodic_conditions_and_observations(name):
    model, variables = MODELS[name](12)
    options = {"external_trainable_variables": variables, "options": {"max_rows": 64}}
    history, _ = train(model, 100, metrics=["l2 relative error"], verbose=0, **options)
    assert history.metrics_test[-1][0] < 3e-3
    assert sum(each.count_nonzero() for each in model.opt.multipliers.values()) <= 24


def line_model(length, points=8):
    """u = x / length, from an equation and both ends."""
    line = dde.geometry.Interval(0, length)
    ends = dde.icbc.DirichletBC(line, lambda x: x / length, lambda _, on: on)
    data = dde.data.PDE(line, lambda x, u: dde.grad.hessian(u, x), ends, points, 2)
    return dde.Model(data, dde.nn.FNN([1, 8, 1], "tanh", "Glorot normal"))


@pytest.mark.parametrize("hard", [False, True])
def test_only_deepxdes_own_report_shows_the_network_all_points(hard):
    def equation(x, y):
        return dde.grad.jacobian(y, x) - y

    places, sizes = np.linspace(0, 1, 3000)[:, None], []
    observed = dde.icbc.PointSetBC(places, np.exp(places))
    data = dde.data.PDE(dde.geometry.Interval(0, 1), equation, observed, num_domain=5000)
    model = dde.Model(data, dde.nn.FNN([1, 32, 32, 1], "tanh", "Glorot normal"))
    model.net.register_forward_pre_hook(lambda net, args: sizes.append(len(args[0])))
    model._test = lambda verbose: None
    train(model, 2, hard=[observed] * hard, verbose=0)
    # A hard condition's share of a step, or else the trial of fresh points.
    assert max(sizes) == (384 if hard else 260)


def test_many_points_and_many_noisy_observations():
    model, where = line_model(1, 5000), np.random.rand(5000, 1)
    observed = dde.icbc.PointSetBC(where, where + 0.1 * np.random.randn(5000, 1))
    model.data.bcs.append(observed)
    model.data.resample_train_points()
    train(model, 40, options={"max_rows": 400}, verbose=0)
    assert np.abs(model.predict(where) - where).max() < 1e-2


@pytest.mark.parametrize(("odd", "usual"), [(21.0, 20), (0.03125, 0.0625)])
def test_inputs_far_from_one_are_warned_of_with_a_remedy_that_ends_the_warning(odd, usual):
    model = line_model(odd)
    with pytest.warns(SQPWarning, match=rf"x / x.new_tensor\(\[{odd}\]\)"):
        train(model, 1, verbose=0)
    model.net.apply_feature_transform(lambda x: x / x.new_tensor([odd]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", SQPWarning)
        train(model, 1, verbose=0)
        train(line_model(usual), 1, verbose=0)


def test_resampling_that_changes_the_number_of_hard_points_is_refused():
    model = line_model(1)
    train(model, 1, verbose=0)
    model.data.num_boundary = 4
    model.data.resample_train_points()
    with pytest.raises(ValueError, match="DirichletBC_0 is hard, so resampling must keep"):
        model.train(1, verbose=0)


def operator_model(kind, outputs=1):
    """u_t = u_x + f, periodic in x, with u = f at the start."""
    line = dde.geometry.Interval(0, 1)
    strip = dde.geometry.GeometryXTime(line, dde.geometry.TimeDomain(0, 1))
    bcs = [dde.icbc.IC(strip, lambda _, f: f, lambda _, on: on)]
    bcs.append(dde.icbc.NeumannBC(strip, lambda x: x[:, 1:], lambda _, on: on, outputs - 1))
    is_product = kind is dde.data.PDEOperatorCartesianProd
    if is_product:
        bcs.append(dde.icbc.PeriodicBC(strip, 0, lambda _, on: on))
        bcs.append(dde.icbc.PointSetBC(np.random.rand(3, 2), np.random.rand(3, 1)))

    def pde(x, u, f):
        return dde.grad.jacobian(u, x, i=0, j=1) - dde.grad.jacobian(u, x, i=0, j=0) - f

    equation = dde.data.TimePDE(strip, pde, bcs, 7, 4, 5)
    data = kind(equation, dde.data.PowerSeries(3), np.linspace(0, 1, 4)[:, None], 6, [0])
    network = dde.nn.DeepONetCartesianProd if is_product else dde.nn.DeepONet
    strategy = "split_both" if outputs > 1 else None
    return dde.Model(
        data, network([4, 6, 6], [2, 6, 6], "tanh", "Glorot normal", outputs, strategy)
    )


@pytest.mark.parametrize(
    ("kind", "outputs", "transform"),
    [
        (dde.data.PDEOperator, 2, None),
        (dde.data.PDEOperatorCartesianProd, 1, None),
        (dde.data.PDEOperatorCartesianProd, 2, None),
        (dde.data.PDEOperatorCartesianProd, 1, lambda x, y: y * x[1][:, 0] + x[0][:, :1]),
    ],
)
def test_an_operators_objective_is_deepxdes_own_loss(kind, outputs, transform):
    model = operator_model(kind, outputs)
    model.net.apply_output_transform(transform)
    weights = [2, 3, 5, 7, 11][: 1 + len(model.data.pde.bcs)]
    history, _ = train(model, 1, hard=[], loss_weights=weights, verbose=0)
    assert model.opt.last_step.loss == pytest.approx(history.loss_train[0].sum(), rel=1e-12)


def test_an_operators_conditions_follow_resampled_functions():
    model = operator_model(dde.data.PDEOperator)
    train(model, 1, hard=model.data.pde.bcs[:1], verbose=0)
    model.data.resample_train_points()
    model.train(1, verbose=0)
    start = slice(model.data.num_bcs[0])
    errors = model.predict(model.data.train_x)[start] - model.data.train_aux_vars[start]
    assert model.opt.violation() == pytest.approx(np.abs(errors).max())


SENSORS = np.linspace(0, 1, 5)[:, None]


def integrals(count):
    """Quadratics at the sensors, and their integrals from 0 to each sensor."""
    coefficients, powers = np.random.uniform(-1, 1, (count, 3)), np.arange(3)
    areas = SENSORS ** (powers + 1) / (powers + 1)
    return coefficients @ (SENSORS**powers).T, coefficients @ areas.T


@pytest.mark.parametrize("source", ["equation", "product", "pairs"])
def test_a_deeponet_learns_to_integrate_from_draws(source):
    (functions, areas), (unseen, expected) = integrals(60), integrals(10)
    network, inputs = dde.nn.DeepONetCartesianProd, (unseen, SENSORS)
    if source == "equation":
        line = dde.geometry.TimeDomain(0, 1)
        start = dde.icbc.IC(line, lambda x: 0, lambda _, on: on)
        equation = dde.data.PDE(line, lambda x, u, f: dde.grad.jacobian(u, x) - f, start, 12, 2)
        data = dde.data.PDEOperatorCartesianProd(equation, dde.data.PowerSeries(3), SENSORS, 60)
    elif source == "product":
        data = dde.data.TripleCartesianProd((functions, SENSORS), areas, inputs, expected)
    else:
        network, inputs = dde.nn.DeepONet, (unseen.repeat(5, 0), np.tile(SENSORS, (10, 1)))
        pairs, expected = (
            (functions.repeat(5, 0), np.tile(SENSORS, (60, 1))),
            expected.reshape(-1, 1),
        )
        data = dde.data.Triple(pairs, areas.reshape(-1, 1), inputs, expected)
    model = dde.Model(data, network([5, 6], [1, 8, 6], "tanh", "Glorot normal"))
    train(model, 60, options={"max_rows": 128}, verbose=0)
    assert np.abs(model.predict(inputs) - expected).max() < 1e-3


def test_an_operators_first_step_takes_all_of_its_room():
    def first_loss(**options):
        dde.config.set_random_seed(0)
        equation = dde.data.PDE(dde.geometry.TimeDomain(0, 1), lambda x, u, f: u - f, [], 20)
        data = dde.data.PDEOperatorCartesianProd(equation, dde.data.PowerSeries(3), SENSORS, 60)
        net = dde.nn.DeepONetCartesianProd([5, 32], [1, 32, 32], "tanh", "Glorot normal")
        train(model := dde.Model(data, net), 1, options=options, verbose=0)
        return model.opt.last_step.loss

    assert first_loss() == first_loss(max_rows=1024) != first_loss(max_rows=None)


def test_an_operator_that_mixes_points_is_refused():
    functions, areas = integrals(4)
    data = dde.data.TripleCartesianProd((functions, SENSORS), areas, (functions, SENSORS), areas)
    net = dde.nn.DeepONetCartesianProd([5, 6], [1, 6], "tanh", "Glorot normal")
    net.apply_output_transform(lambda _, y: y - y.mean(1, keepdim=True))
    with pytest.raises(TypeError, match="one function at one point"):
        train(dde.Model(data, net), 1, verbose=0)


def test_a_function_is_fitted_at_fresh_points():
    data = dde.data.Function(dde.geometry.Interval(-1, 1), np.exp, 64, 50, "pseudo", online=True)
    model = dde.Model(data, dde.nn.FNN([1, 10, 1], "tanh", "Glorot normal"))
    history, _ = train(model, 60, metrics=["l2 relative error"], verbose=0)
    assert history.metrics_test[-1][0] < 1e-4


def test_a_linear_network_on_a_data_set_ends_at_the_least_squares_answer():
    x, y = np.random.randn(3000, 3), np.random.randn(3000, 2)
    model = dde.Model(dde.data.DataSet(x, y, x, y), dde.nn.FNN([3, 2], "tanh", "Glorot normal"))
    train(model, 30, verbose=0)
    design = np.column_stack([x, np.ones(3000)])
    assert model.predict(x) == pytest.approx(design @ np.linalg.lstsq(design, y, None)[0], abs=1e-7)


def small_network(inputs):
    return dde.nn.FNN([inputs, 10, 10, 1], "tanh", "Glorot normal")
