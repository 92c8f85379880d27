import numpy as np
import pytest
import torch

from tests.support import OPTIMIZERS, train, vector
from torch_sqp import Constraint, SQPAdam, StochasticSQP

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
