"""The direction subproblem, float64, with 8 rows and bounds on every variable."""

import numpy as np
import piqp
import torch
from qpth.qp import QPFunction
from scipy import sparse
from torch import Tensor

from benchmarks.common import print_table, seconds
from torch_sqp.qp.direction import solve_direction
from torch_sqp.qp.jacobian import Jacobian
from torch_sqp.qp.projection import Box


def _ratio(n: int, rival: str) -> list[str]:
    gradient, matrix = torch.randn(n).double(), torch.randn(8, n).double()
    box = Box(-2 * torch.rand(n).double(), 2 * torch.rand(n).double())
    right = matrix @ box.clip(0.1 * torch.randn(n).double())

    def newton() -> Tensor:
        return solve_direction(
            gradient, None, Jacobian.of(matrix), Box(right, right), box, "newton"
        ).step

    def dense_qpth() -> Tensor:
        identity = torch.eye(n).double()
        sides = torch.cat([identity, -identity]), torch.cat([box.upper, -box.lower])
        return QPFunction(verbose=-1, check_Q_spd=False)(identity, gradient, *sides, matrix, right)[
            0
        ]

    hessian, rows = sparse.identity(n, format="csc"), sparse.csc_matrix(matrix.numpy())

    def sparse_piqp() -> Tensor:
        solver = piqp.SparseSolver()
        solver.setup(
            hessian,
            gradient.numpy(),
            rows,
            right.numpy(),
            x_l=box.lower.numpy(),
            x_u=box.upper.numpy(),
        )
        solver.solve()
        return torch.from_numpy(np.array(solver.result.x))

    other = dense_qpth if rival == "qpth" else sparse_piqp
    gap = float((other() - newton()).abs().max())
    return [f"{n:,}", rival, f"{seconds(other, 2) / seconds(newton, 21):,.0f}", f"{gap:.0e}"]


def beside_other_solvers() -> None:
    rows = [_ratio(1000, "qpth"), _ratio(1000, "PIQP"), _ratio(100_000, "PIQP")]
    print_table(["n", "rival", "its time / Newton's", "largest difference in d"], rows)
