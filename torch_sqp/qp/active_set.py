"""The m-sized core of the Newton solver: which rows are active, and with what multipliers."""

import torch
from torch import Tensor

from torch_sqp.qp.projection import Box

# Swapping every wrong row at once usually settles in two or three rounds, but it can cycle.
_BLOCK_ROUNDS = 8
# Beyond this size, picking out the active rows beats masking the others.
MASKED_SIZE = 64
_ROUND_OFF = 1e-15


def solve_rows(matrix: Tensor, offset: Tensor, limits: Box, start: Tensor) -> tuple[Tensor, int]:
    """Find y with w = offset - matrix y in `limits`, at the upper where y > 0, lower where y < 0.

    `matrix` (m, m) is positive definite with a diagonal near 1; `start` (m,) must not point at an
    infinite limit. Returns y and the number of factorisations. This minimises the convex function
    `_objective`; once block swaps have had their turn, every move lowers it, so the loop ends.
    """
    lower, upper = limits
    equal = lower == upper
    point, side = start, start.sign()
    lowest = float("inf")
    for count in range(1, _BLOCK_ROUNDS + 50 + 4 * len(offset)):
        active = side.bool() | equal
        trial = solve_active(matrix, offset - torch.where(side > 0, upper, lower), active)
        excess = limits.excess(torch.addmv(offset, matrix, trial, alpha=-1))
        excess.masked_fill_(active, 0.0)
        wrong = (trial * side < 0).masked_fill_(equal, False)
        any_wrong, worst, size = torch.stack([wrong, excess, trial]).abs_().amax(1).tolist()
        if not any_wrong:
            point = trial
            if not worst > _ROUND_OFF * size * len(offset) ** 0.5:
                break
            if count > _BLOCK_ROUNDS:
                value = float(_objective(matrix, offset, limits, point[None]))
                if value >= lowest:  # Only round-off is left.
                    break
                lowest = value
            side = point.sign() + excess.sign()
        elif count < _BLOCK_ROUNDS:
            side = side.masked_fill(wrong, 0.0) + excess.sign()
        elif count == _BLOCK_ROUNDS:
            side = point.sign()
        elif (newcomers := wrong & (point == 0)).any():
            side = side.masked_fill(newcomers, 0.0)
        else:
            point = _descend(matrix, offset, limits, point, trial, wrong)
            side = point.sign()
    return point, count


def solve_active(matrix: Tensor, right: Tensor, active: Tensor) -> Tensor:
    """Solve the system of the active rows; the other entries are zero."""
    if len(right) <= MASKED_SIZE:
        idle = ~active
        masked = torch.where(active.outer(active), matrix, idle.diag())
        return torch.linalg.solve_ex(masked, right.masked_fill_(idle, 0.0)).result
    (index,) = torch.where(active)
    if len(index) < len(right):
        matrix = matrix[index][:, index]
    solution = torch.zeros_like(right)
    solution[index] = torch.linalg.solve_ex(matrix, right[index]).result
    return solution


def _objective(matrix: Tensor, offset: Tensor, limits: Box, points: Tensor) -> Tensor:
    """½ yᵀ matrix y + yᵀ(limit on y's side - offset), for each row y of `points` (k, m)."""
    limit = torch.where(points > 0, limits.upper, limits.lower).masked_fill_(points == 0, 0.0)
    return (points * (0.5 * points @ matrix + limit - offset)).sum(1)


def _descend(
    matrix: Tensor, offset: Tensor, limits: Box, point: Tensor, trial: Tensor, wrong: Tensor
) -> Tensor:
    """The best point on the way to `trial`, with multipliers stopped where they reach zero."""
    reach = torch.where(wrong, point / (point - trial), torch.inf)
    stops = reach[wrong].sort().values
    stops = stops[:: 1 + len(stops) // 16, None]
    points = (point + stops * (trial - point)).masked_fill_(reach <= stops, 0.0)
    return points[_objective(matrix, offset, limits, points).argmin()]
