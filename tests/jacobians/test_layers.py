"""The Jacobian read from the linear layers equals plain autograd's, or is declined."""

import pytest
import torch
from torch import nn

from tests.jacobians.test_jacobians import input_slope, linearize
from tests.support import vector
from torch_sqp import Constraint, physics
from torch_sqp.common.tensors import irregular
from torch_sqp.jacobians import autodiff
from torch_sqp.jacobians.layers import LayerJacobian


def heat(u, k, x):
    x = x.clone().requires_grad_()
    (slope,) = torch.autograd.grad(u(x)[:, 0].sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope[:, 1].sum(), x, create_graph=True)
    return slope[:, 0] - k[0] * bend[:, 1] + k[1].exp()


READ = {
    "autograd.grad and coefficients": heat,
    "helpers": lambda u, k, x: physics.laplacian(u, x, component=1) * u(x)[:, 0],
    "several values a point": lambda u, k, x: physics.jacobian(u, x).flatten(1),
    "cat": lambda u, k, x: torch.cat([heat(u, k, x), u(x[:5])[:, 1]]),
    "pairs in one pass": lambda u, k, x: u(x).view(2, -1, 2).diff(dim=0)[0],
    "sliced and reordered": lambda u, k, x: input_slope(u, x)[3:].flip(0),
    "weight on the left": lambda u, k, x: (u[0].weight @ x.T).T.sin().sum(1),
    "weight as it is": lambda u, k, x: (u[:2](x) @ u[2].weight).square(),
    "a weight's norm as a factor": lambda u, k, x: u(x) * u[2].weight.norm(),
    "a masked weight": lambda u, k, x: u[:2](x) @ u[2].weight.tril() + u[2].bias,
    "a product of weights": lambda u, k, x: (
        u[:2](x) @ (u[2].weight @ u[2].weight) / u[2].bias.exp()
    ),
    "scaled columns": lambda u, k, x: u[:2](x) @ (u[2].weight * u[0].bias) + u[2].bias * k[0],
    "a scaled weight": lambda u, k, x: u[:2](x) @ (u[0].bias.sum() * u[2].weight),
    "an expanded weight": lambda u, k, x: u[:4](x) * u[2].weight.sum(0).expand(12, 5),
}
DECLINED = {
    "shared rows": lambda u, k, x: u(x).cumsum(0),
    "batch statistics": lambda u, k, x: u(x) - u(x).mean(0),
    "neighbours": lambda u, k, x: (lambda y: y[2:] + y[:-2])(u(x)),
    "a weight for each row": lambda u, k, x: u(x)[:, 0] * u[2].weight.flatten()[:12],
}


@pytest.fixture
def network():
    return physics.network(torch.zeros(2).double(), [1, 1], 2, width=5, depth=2)[1:]


@pytest.mark.parametrize("case", [*READ, *DECLINED])
def test_against_plain_autograd(case, network):
    k, x = vector(0.7, 0.2), torch.rand(12, 2).double()
    output, inputs = (READ | DECLINED)[case](network, k, x), [*network.parameters(), k]
    output = output.reshape(len(output), -1)
    layers = LayerJacobian.of(output, inputs)
    assert (layers is None) == (case in DECLINED)
    if layers is not None:
        rows = [
            torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
            for value in output.flatten()
        ]
        expected = [torch.stack(parts) for parts in zip(*rows, strict=True)]
        torch.testing.assert_close(layers.blocks(slice(0, len(output))), expected)


def test_a_pointwise_constraint_with_autograd_needs_no_pass_a_row(network, monkeypatch):
    monkeypatch.setattr(autodiff, "_CHUNK_ENTRIES", 200)
    monkeypatch.delattr(autodiff.Differentiator, "_by_autograd")
    x = torch.rand(9, 2).double()
    ours, theirs = (
        linearize(network.parameters(), Constraint(fn, network, x, equals=0, pointwise=flag))
        for fn, flag in ((input_slope, True), (lambda u, x: physics.jacobian(u, x).sum(1), False))
    )
    torch.testing.assert_close(ours[2].dense(), theirs[2].dense())
    rows = torch.tensor([1, 4, 17])
    picked = ours[0].jacobian(ours[1], {"input_slope": rows})
    torch.testing.assert_close(picked.dense(), theirs[2].dense()[rows])


def test_points_that_are_coupled_through_their_data_are_not_taken_apart(network):
    x = torch.rand(9, 2).double()
    centred = Constraint(lambda u, x: u(x - x.mean(0)), network, x, equals=0, pointwise=True)
    (evaluator,) = linearize(network.parameters(), centred)[0].evaluators.values()
    assert not evaluator.is_pointwise


@pytest.mark.parametrize("error", [ZeroDivisionError(), torch.cuda.OutOfMemoryError()])
def test_a_failure_is_not_taken_for_a_method_that_does_not_apply(error, monkeypatch):
    def fail(*args):
        raise error

    monkeypatch.setattr(autodiff.Differentiator, "_by_jacrev", fail)
    model = nn.Linear(2, 1)
    with pytest.raises(type(error)):
        linearize(model.parameters(), Constraint(lambda m: m.weight.norm(), model, equals=1))


def rows_of(output, inputs):
    """The Jacobian by one backward pass a value."""
    rows = (
        torch.autograd.grad(value, inputs, retain_graph=True, materialize_grads=True)
        for value in output.flatten()
    )
    return torch.stack([torch.cat([part.flatten() for part in row]) for row in rows])


# Each makes one value of the outputs y and of a further one, z, that serves no other value.
LAST_VALUES = {
    "variance": lambda y, z: y.var(),
    "own row and a mean": lambda y, z: z + y.mean(),
    "own row and another's": lambda y, z: z + 0.01 * y[7],
    "own row": lambda y, z: z,
    "constant": lambda y, z: 0 * z,
}


@pytest.mark.parametrize("scale", [1e-12, 1e-4, 1.0, 1e6])
@pytest.mark.parametrize("case", LAST_VALUES)
def test_each_row_is_right_at_its_own_scale_in_float32(case, scale):
    u = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    y = u(torch.rand(101, 2))[:, 0]
    output = torch.cat([y[:-1], scale * LAST_VALUES[case](y[:-1], y[-1])[None]])[:, None]
    layers = LayerJacobian.of(output, list(u.parameters()))
    assert (layers is not None) == (case in ("own row", "constant"))
    if layers is not None:
        found = torch.cat([block.flatten(1) for block in layers.blocks(slice(0, 101))], dim=1)
        expected = rows_of(output, list(u.parameters()))
        assert ((found - expected).norm(dim=1) <= 1e-5 * expected.norm(dim=1)).all()


def test_round_off_in_float32_is_not_taken_for_a_shared_row():
    u, x = physics.network([0, 0], [1, 1], 2), torch.rand(2000, 2)
    output = torch.stack([physics.laplacian(u, x, component=0), 1e-6 * u(x)[:, 1]], dim=1)
    assert LayerJacobian.of(output * torch.logspace(-9, 3, 2000)[:, None], list(u.parameters()))


def test_terms_that_cancel_in_float32_are_not_taken_for_a_shared_row():
    u = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
    y = u(torch.rand(500, 2))
    assert LayerJacobian.of(1.0003 * y - y, list(u.parameters()))


def test_values_that_share_rows_at_a_long_lag_are_declined():
    u = nn.Linear(2, 1)
    y = u(torch.rand(1420, 2))
    assert LayerJacobian.of(y + 0.1 * y.roll(710), list(u.parameters())) is None


def test_irregular_weights_repeat_at_no_lag_and_leave_the_random_state_alone():
    before, like = torch.get_rng_state(), torch.zeros(())
    weights = irregular(4096, like)
    assert torch.equal(before, torch.get_rng_state())
    assert torch.equal(weights, irregular(4096, like)) and 1 <= weights.min() < weights.max() <= 3
    # Independent weights differ by 2/3 on average.
    assert min((weights[lag:] - weights[:-lag]).abs().mean() for lag in range(1, 4000)) > 0.4
