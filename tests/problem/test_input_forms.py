import numpy as np
import pytest
import torch
from torch import nn

from tests.support import OPTIMIZERS, train, vector
from torch_sqp import Constraint, SQPAdam, SQPWarning, StochasticSQP

LIMITS = [
    1,
    1.0,
    np.float32(1),
    [1, 1],
    (1, 1.0),
    np.ones(2, int),
    torch.ones(2).half(),
    torch.tensor(1),
]


@pytest.mark.parametrize("limit", LIMITS)
def test_limits_and_bounds_of_any_numeric_type(limit):
    x, y = vector(0, 0, dtype=torch.float32), vector(0, 0, dtype=torch.float32)
    groups = [{"params": [x]}, {"params": [y], "upper": limit}]
    optimizer = SQPAdam(groups, 0.3, constraints=Constraint(torch.clone, x, upper=limit))
    train(optimizer, lambda: -(x + y).sum(), 10)
    assert [*x.tolist(), *y.tolist()] == pytest.approx([1] * 4, abs=1e-5)


@pytest.mark.parametrize("kind", ["adam", "adaptive", "paper"])
def test_scalar_empty_and_matrix_constraints_with_repeated_names(kind):
    x = vector(0, 0, 0, 0)
    constraints = (
        Constraint(lambda: x.sum(), equals=1),
        Constraint(lambda: x[:0], equals=1),
        Constraint(lambda: x.view(2, 2), lower=[-np.inf, 0], upper=np.inf),
    )
    optimizer = OPTIMIZERS[kind]([x], constraints=iter(constraints))
    train(optimizer, lambda: x @ x, 30)
    shapes = {name: tuple(y.shape) for name, y in optimizer.multipliers.items()}
    assert shapes == {"constraint": (), "constraint_2": (0,), "constraint_3": (2, 2)}
    assert optimizer.violation() < 1e-6


def test_a_column_is_never_broadcast_against_a_row_of_limits():
    x = vector(0, 0, 0)
    optimizer = StochasticSQP([x], constraints=Constraint(lambda: x[:, None], equals=[1, 2, 3]))
    with pytest.raises(ValueError, match=r"shape \(3, 1\)"):
        optimizer.violation()


@pytest.mark.parametrize("key", ["constraints", "constraint"])
def test_a_constraint_in_a_parameter_group_is_refused(key):
    x, later = nn.Parameter(torch.ones(2)), nn.Parameter(torch.ones(2))
    limit = Constraint(torch.sum, x, upper=1)
    with pytest.raises(ValueError, match="in a parameter group"):
        SQPAdam([{"params": [x], key: limit}])
    optimizer = SQPAdam([{"params": [x], key: limit}], constraints=limit)
    with pytest.raises(ValueError, match="in a parameter group"):
        optimizer.add_param_group({"params": [later], key: [Constraint(torch.sum, later, upper=1)]})
    assert len(optimizer.param_groups) == 1


def test_parameters_that_share_entries_are_reported_but_parts_of_one_buffer_are_not():
    buffer = torch.zeros(4, 6)
    for first, second in [(buffer, buffer.T), (buffer[:, :4], buffer[2:, 3:])]:
        with pytest.warns(SQPWarning, match="share memory"):
            SQPAdam([nn.Parameter(first), nn.Parameter(second)])
    parts = [nn.Parameter(part) for part in buffer.split(3, dim=1)]
    sum(part.sum() for part in parts).backward()
    SQPAdam(parts, lr=0.5).step()
    assert buffer.flatten().tolist() == pytest.approx([-0.5] * 24)
