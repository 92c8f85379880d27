"""Constraints that share no parameter, which are solved for apart."""

import pytest
import torch
from scipy.optimize import isotonic_regression
from torch import nn

from tests.support import train
from torch_sqp import Constrained, Constraint, SQPAdam, SQPWarning, StochasticSQP
from torch_sqp.optim import screening


def rising_tables(count, length=40):
    torch.manual_seed(0)
    targets = torch.linspace(0, 1, length) + 0.3 * torch.randn(count, length)
    tables = [nn.Parameter(torch.linspace(0.3, 1, length)) for _ in targets]
    best = torch.stack([torch.tensor(isotonic_regression(row).x).float() for row in targets])
    return tables, [Constraint(torch.diff, table, lower=0) for table in tables], targets, best


@pytest.mark.parametrize("count", [2, 8])
@pytest.mark.parametrize("lower", [None, 0.25])
@pytest.mark.parametrize("wraps", [False, True])
def test_each_table_reaches_its_isotonic_regression(count, lower, wraps, qp_sizes):
    tables, constraints, targets, best = rising_tables(count)
    options = {"constraints": constraints, "lower": lower}
    if wraps:
        optimizer = Constrained(torch.optim.SGD(tables, 0.1), **options)
    else:
        optimizer = SQPAdam(tables, 0.03, **options)
    train(optimizer, lambda: (torch.stack(tables) - targets).square().sum(), 120, anneal=True)
    assert (torch.stack(tables) - best.clamp(min=lower or -torch.inf)).abs().max() < 0.01
    assert optimizer.violation() < 1e-5 and max(qp_sizes) < 150


def test_one_step_under_bounds_is_the_projection_for_every_group():
    """Clipping before the projection gives another point."""
    tables, constraints, targets, best = rising_tables(8)
    optimizer = Constrained(torch.optim.SGD(tables, 0.5), constraints=constraints, lower=0.25)
    train(optimizer, lambda: (torch.stack(tables) - targets).square().sum(), 1)
    assert (torch.stack(tables) - best.clamp(min=0.25)).abs().max() < 1e-3


@pytest.mark.parametrize("kind", [SQPAdam, StochasticSQP])
def test_restore_reports_on_all_groups(kind, qp_sizes):
    tables, constraints, targets, _ = rising_tables(8)
    for table, target in zip(tables, targets, strict=True):
        table.data.copy_(target)
    report, ends = kind(tables, constraints=constraints).restore(), torch.stack(tables).detach()
    assert report.feasible and ends.diff().min() > -1e-6 and max(qp_sizes) < 150
    assert report.violation_before == pytest.approx(-targets.diff().min().item())
    assert report.distance == pytest.approx((ends - targets).norm().item(), rel=1e-5)


@pytest.mark.parametrize("count", [2, 8])
@pytest.mark.parametrize("lr", [0.0, 0.1])
def test_one_table_out_of_reach_is_named_and_the_others_are_restored(count, lr):
    tables, constraints, targets, _ = rising_tables(count)
    for table, target in zip(tables, targets, strict=True):
        table.data.copy_(target)
    falling = Constraint(lambda t: t[-1] - t[0], tables[0], upper=-1, name="falling")
    groups = [{"params": tables[:1], "lr": lr}, {"params": tables[1:]}]
    with pytest.warns(SQPWarning, match="'falling'"):
        assert not SQPAdam(groups, constraints=[*constraints, falling]).restore().feasible
    assert torch.stack(tables[1:]).diff().min() > -1e-6


@pytest.mark.parametrize(("count", "length"), [(1, 2000), (10, 500)])
@pytest.mark.parametrize("is_joined", [False, True])
def test_restore_pools_long_runs_of_entries_without_a_factorisation(
    count, length, is_joined, qp_sizes
):
    _, _, targets, best = rising_tables(count, length)
    tables = [nn.Parameter(each.clone()) for each in ([targets] if is_joined else targets)]
    constraints = [Constraint(torch.diff, table, lower=0) for table in tables]
    report = SQPAdam(tables, constraints=constraints).restore()
    assert report.feasible and report.distance < 1.01 * targets.dist(best)
    assert max(qp_sizes, default=0) < 500


def test_a_branch_into_another_group_is_not_reported_as_feasible():
    tables, constraints, _, _ = rising_tables(8)
    first, last = tables[0], tables[-1]
    last.data[-1] = 0.5
    branch = Constraint(lambda: first[0] + 9 * (last[-1].item() > 0.6), upper=1, name="branch")
    optimizer = SQPAdam(tables, constraints=[branch, *constraints])
    with pytest.warns(SQPWarning, match="'branch'"):
        assert optimizer.restore().violation == optimizer.violation() > 1


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 2, 0, 3, 1], [3, 0, 2, 1, 4]])
def test_a_chain_of_shared_parameters_is_one_component_in_any_order(order):
    reaches = [[0, 1], [1, 2], [2, 3], [4], [3]]
    found = screening.linked([reaches[number] for number in order])
    assert sorted(sorted(order[at] for at in each) for each in found) == [[0, 1, 2, 4], [3]]
