"""Training tables under limits on neighbouring entries, most of which are active at once."""

import pytest
import torch
from scipy.optimize import isotonic_regression
from torch import nn

from tests.support import train
from torch_sqp import Constraint, SQPAdam


def fit(start, targets, seen, constraints_of, steps=100):
    """The table, and the record of each step."""
    table, records = nn.Parameter(start.clone()), []
    optimizer = SQPAdam([table], 0.03, constraints=constraints_of(table))
    optimizer.register_step_post_hook(lambda o, *_: records.append(o.last_step))
    train(optimizer, lambda: (seen * (table - targets).square()).sum(), steps, anneal=True)
    return table.detach(), records


@pytest.mark.parametrize("length", [60, 500, 2000])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_linear_chain_keeps_holding_under_large_multipliers(length, unit):
    start = torch.linspace(0, 1, length)
    targets = start + 0.3 * torch.randn(length)
    table, records = fit(
        start, targets, 1, lambda t: Constraint(lambda t: unit * t.diff(), t, lower=0)
    )
    assert max(record.violation for record in records[25:]) < 1e-3 * unit
    assert (table - torch.tensor(isotonic_regression(targets).x)).abs().max() < 0.01


def monotone_along_both_axes(table):
    return [Constraint(lambda t, axis=axis: t.diff(dim=axis), table, lower=0) for axis in (0, 1)]


def pinned_too(table):
    return [*monotone_along_both_axes(table), Constraint(lambda t: t[0, 0], table, equals=0)]


@pytest.mark.parametrize("constraints_of", [monotone_along_both_axes, pinned_too])
def test_a_lattice_with_empty_cells_takes_few_products(constraints_of):
    """Around each square of equal entries, the four rows depend on each other."""
    line = torch.linspace(0, 1, 48)
    start, seen = line[:, None] + line, torch.rand(48, 48) < 0.6
    _, records = fit(start, start + 0.3 * torch.randn(48, 48), seen, constraints_of, 40)
    assert sum(record.qp_iterations for record in records) < 300 * len(records)
    assert records[-1].qp_solver == "cg" and records[-1].violation < 1e-4


def test_a_lattice_reaches_the_fit_of_alternating_isotonic_regressions():
    line = torch.linspace(0, 1, 40, dtype=torch.float64)
    start = line[:, None] + line
    targets = start + 0.3 * torch.randn_like(start)
    expected, remainders = targets, [0, 0]
    for turn in range(400):  # Dykstra's algorithm.
        shifted = expected + remainders[turn % 2]
        rows = shifted.T if turn % 2 else shifted
        rows = torch.stack([torch.tensor(isotonic_regression(row).x.copy()) for row in rows])
        expected = rows.T if turn % 2 else rows
        remainders[turn % 2] = shifted - expected
    table, _ = fit(start.float(), targets.float(), 1, monotone_along_both_axes, 150)
    assert (table - expected).abs().max() < 0.01


def test_a_few_hard_steps_do_not_have_a_lattice_factorised_for_long(qp_sizes):
    """Its hundreds of active rows take five times as long that way."""
    start = sum(torch.meshgrid(*[torch.linspace(0, 1, 24)] * 2, indexing="ij"))
    targets, seen = start + 0.3 * torch.randn_like(start), torch.rand_like(start) < 0.6
    table = nn.Parameter(start)
    optimizer = SQPAdam([table], 0.03, constraints=monotone_along_both_axes(table))
    train(optimizer, lambda: (seen * (table - targets).square()).sum(), 150, anneal=True)
    assert sum(size > 400 for size in qp_sizes) < 10 and optimizer.violation() < 1e-4
