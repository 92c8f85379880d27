"""The paper's form of a problem: c = fn(x) - s = 0, where an inequality has a bounded slack s."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import Box


class SlackForm(NamedTuple):
    """c (m,), its Jacobian in (x, s), and the bounds on a step in (x, s)."""

    values: Tensor
    jacobian: Jacobian
    box: Box | None

    def padded(self, vector: Tensor, fill: float = 0.0) -> Tensor:
        """A vector over x, extended over s."""
        vector = self.jacobian.narrowed(vector)
        return torch.cat([vector, vector.new_full((self.jacobian.n - len(vector),), fill)])


def slack_form(
    values: Tensor, jacobian: Jacobian, limits: Box, targets: Tensor, room: Box | None
) -> SlackForm:
    """`targets` (m,) holds the limit of each equality and the slack of each inequality."""
    (rows,) = torch.where(limits.lower < limits.upper)
    if len(rows):
        if room is None:
            wide = torch.full(
                (jacobian.n,), torch.inf, dtype=jacobian.dtype, device=jacobian.device
            )
            room = Box(-wide, wide)
        pairs = zip(room, limits.around(targets), strict=True)
        room = Box(
            *(torch.cat([x.to(jacobian.dtype), jacobian.narrowed(s[rows])]) for x, s in pairs)
        )
    return SlackForm(values - targets, jacobian.with_slacks(rows).compact(), room)


def regularization(values: Tensor) -> float:
    """The paper's μ_k."""
    return max(1e-8, 1e-4 * float(values @ values))
