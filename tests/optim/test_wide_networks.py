"""A step's Jacobian, kept in factors, against finite differences and against the stored one."""

import pytest
import torch
from torch.nn.utils import parameters_to_vector

from benchmarks.physics.networks import KINDS
from tests.jacobians.test_layers import rows_of
from torch_sqp import Constraint, LeastSquares, NonFiniteError, SQPGaussNewton, physics
from torch_sqp.jacobians import autodiff
from torch_sqp.optim.gauss_newton import matrix as matrices
from torch_sqp.optim.gauss_newton.matrix import Matrix

WIDTH = 48


def network(kind="plain", outputs=1):
    torch.manual_seed(0)
    u = physics.network([0, 0], [1, 1], outputs, width=WIDTH, depth=2)
    u[1], u[3] = KINDS[kind](u[1]), KINDS[kind](u[3])
    for parameter in u.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return u.double()


def points(count):
    return torch.rand(count, 2).double()


def burgers(u, x):
    x = x.detach().requires_grad_()
    value = u(x)[:, 0]
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope[:, 1].sum(), x, create_graph=True)
    return slope[:, 0] + value * slope[:, 1] - 0.1 * bend[:, 1]


def system(u, x):
    return torch.stack([physics.laplacian(u, x, component=0), u(x)[:, 1]], dim=1)


def linearised(u, *constraints):
    problem = SQPGaussNewton(u.parameters(), constraints=constraints)._problem()
    return problem, Matrix.of(list(problem.evaluators.values()), problem.values(), True)


def pointwise(fn, u, count):
    return Constraint(fn, u, points(count), equals=0, pointwise=True)


@pytest.mark.parametrize("equation", [burgers, system])
@pytest.mark.parametrize("kind", KINDS)
def test_products_match_differences_with_no_pass_a_row_and_no_stored_layer(
    kind, equation, monkeypatch
):
    """torch's own gradient is wrong here for LayerNorm, so it cannot be the reference."""
    for method in ("_by_autograd", "_by_vmap", "_by_jacrev"):
        monkeypatch.delattr(autodiff.Differentiator, method)
    u = network(kind, outputs=2)
    problem, matrix = linearised(
        u, pointwise(equation, u, 12), physics.periodic(u, points(30), 1, 0.5)
    )
    assert matrix.stored.shape[1] == problem.flat.n - WIDTH**2
    start, move = problem.flat.read().clone(), torch.randn(problem.flat.n).double()
    ahead, behind = (problem.values_at(start + h * move) for h in (1e-6, -1e-6))
    expected = (ahead - behind) / 2e-6
    assert (matrix.times(move) - expected).norm() < 1e-7 * expected.norm()


@pytest.mark.parametrize("kind", ["plain", "weight_norm", "factorised"])
def test_gram_matrix_and_transposed_product_of_mixed_rows_in_units(kind, monkeypatch):
    monkeypatch.setattr(matrices, "_BAND", 7)
    u, x = network(kind, outputs=2), points(20)
    functions = [burgers, lambda u, x: u(x).mean(0), system, lambda u, x: u(x)]
    constraints = [
        Constraint(fn, u, x, equals=0, pointwise=i != 1) for i, fn in enumerate(functions)
    ]
    problem, matrix = linearised(u, *constraints)
    assert matrix.stored.shape[1] < WIDTH**2
    units = torch.cat([torch.full((n,), i + 1.0) for i, n in enumerate(problem.flat.sizes)])
    matrix.scale(units.double())
    expected = torch.cat([rows_of(fn(u, x), list(u.parameters())) for fn in functions]) * units
    lengths, y = expected.norm(dim=1), torch.randn(len(expected)).double()
    assert ((matrix.gram - expected @ expected.T).abs() < 1e-11 * lengths.outer(lengths)).all()
    torch.testing.assert_close(matrix.transposed_times(y), y @ expected)


def test_terms_that_cancel_leave_the_gram_matrix_positive():
    u = network()
    _, matrix = linearised(u, physics.periodic(u, points(60), 1, 1e-6))
    assert matrix.stored.shape[1] < WIDTH**2 and torch.linalg.eigvalsh(matrix.gram).min() > 0


@pytest.mark.parametrize("limits", [{"equals": 300.0}, {"lower": 0.5}])
def test_steps_equal_those_of_a_stored_jacobian(limits, monkeypatch):
    def trained():
        u = network()
        edge = Constraint(lambda u, x: u(x), u, points(40), pointwise=True, **limits)
        optimizer = SQPGaussNewton(u.parameters(), constraints=edge)
        for _ in range(3):
            optimizer.step(LeastSquares(burgers, u, points(40)))
        return parameters_to_vector(u.parameters())

    factored = trained()
    monkeypatch.setattr(matrices, "_factors", lambda *_: None)
    torch.testing.assert_close(factored, trained(), rtol=1e-6, atol=1e-6)


def test_a_derivative_that_is_not_finite_is_named():
    u = network()
    root = Constraint(lambda u, x: (u(x) - u(x).detach()).sqrt(), u, points(40), upper=1, name="c")
    with pytest.raises(NonFiniteError, match="Jacobian of constraint 'c'"):
        SQPGaussNewton(u.parameters(), constraints=root).step(LeastSquares(burgers, u, points(9)))


def test_a_mean_over_data_is_a_constraint_on_the_mean():
    u, x = network(), points(64)
    mean = Constraint(lambda u, x: u(x)[:, 0], u, data=(x,), equals=2.0)
    optimizer = SQPGaussNewton(u.parameters(), constraints=mean)
    for _ in range(25):
        optimizer.step(LeastSquares(lambda u, x: u(x)[:, 0] - x[:, 0] - 1.5, u, x))
    assert u(x).mean().item() == pytest.approx(2.0, abs=1e-3)


@pytest.mark.parametrize("width", [8, WIDTH])
def test_a_coefficient_on_a_tiny_scale_is_found_beside_a_network_of_any_width(width):
    torch.manual_seed(0)
    u = physics.network([0], [1], width=width, depth=2).double()
    rate, x = torch.nn.Parameter(torch.tensor(1e-9).double()), torch.linspace(0, 1, 30).double()
    x = x[:, None]

    def decay(u, x):
        return physics.gradient(u, x) + 1e9 * rate * u(x)

    def misfit(u, x):
        return u(x) - (-3 * x).exp()

    optimizer = SQPGaussNewton([*u.parameters(), rate])
    for _ in range(25):
        optimizer.step(LeastSquares(decay, u, x) + LeastSquares(misfit, u, x))
    assert 1e9 * rate.item() == pytest.approx(3, rel=1e-3)
