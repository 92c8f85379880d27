"""Many monotone tables, as one constraint or as one each, against their isotonic regressions."""

import time

import torch
from scipy.optimize import isotonic_regression
from torch import nn

from benchmarks.common import print_table
from torch_sqp import Constraint, SQPAdam

_LENGTH, _STEPS = 32, 150


def _measure(count: int, is_joined: bool) -> tuple[float, float, float]:
    """The seconds, the violation, and the loss relative to the least."""
    torch.manual_seed(0)
    start = torch.linspace(0, 1, _LENGTH).expand(count, -1)
    targets = start + 0.3 * torch.randn(count, _LENGTH)
    tables = [nn.Parameter(each.clone()) for each in ([start] if is_joined else start)]
    rising = [Constraint(torch.diff, table, lower=0) for table in tables]
    optimizer = SQPAdam(tables, 0.03, constraints=rising)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
    began = time.process_time()
    for _ in range(_STEPS):
        optimizer.zero_grad()
        (torch.stack(tables) - targets).square().sum().backward()
        optimizer.step()
        schedule.step()
    optimizer.restore()
    seconds = time.process_time() - began
    least = sum(((isotonic_regression(row).x - row) ** 2).sum() for row in targets.numpy())
    loss = (torch.stack(tables) - targets).square().sum().item()
    return seconds, optimizer.violation(), loss / least - 1


def joined_and_apart() -> None:
    _measure(1, True)  # A process's first steps import lazily.
    rows = []
    for is_joined in (True, False):
        runs = {count: _measure(count, is_joined) for count in (4, 40, 400)}
        for count, (seconds, violation, loss) in runs.items():
            ratio = f"{seconds / runs[count // 10][0]:.1f}" if count // 10 else ""
            form = "one constraint" if is_joined else "one each"
            step = f"{1000 * seconds / _STEPS:.1f}"
            rows.append([f"{count}, {form}", f"{violation:.0e}", f"{loss:.0e}", step, ratio])
    print_table(["tables", "violation", "loss / least - 1", "ms a step", "time / a tenth's"], rows)
