"""Seeded random subproblems, and Clarabel as the independent solver."""

import clarabel
import numpy as np
import scipy.sparse as sparse
import torch

KINDS = ["plain", "dependent", "wide", "scaled", "face", "unbounded", "fixed"]


def random_case(kind, seed):
    """J, a box that holds zero, and a point v in that box, as float64 tensors."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    n = int(rng.integers(3, 25))
    m = n + 3 if kind == "wide" else int(rng.integers(1, n))
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.7)
    if kind == "dependent":
        matrix = np.vstack([matrix, matrix[:1], matrix.sum(0), np.zeros(n)])
    if kind == "scaled":
        matrix *= 10.0 ** rng.uniform(-3, 3, (m, 1)) * 10.0 ** rng.uniform(-1, 1, n)
    lower = -rng.random(n) * (rng.random(n) < 0.7)
    upper = rng.random(n) + 0.01
    if kind == "fixed":
        lower[:2] = upper[:2] = 0.0
    point = rng.uniform(lower, upper)
    if kind == "face":  # The only feasible point is a corner, so the multipliers are unbounded.
        point = np.where(matrix[0] > 0, upper, lower)
    elif kind == "unbounded":
        lower[:], upper[:] = -np.inf, np.inf
    else:
        upper[2:][rng.random(n - 2) < 0.3] = np.inf
    return rng, *map(torch.from_numpy, (matrix, lower, upper, point))


def reference(quadratic, linear, matrix, lower, upper):
    """Minimise ½ xᵀ quadratic x + linearᵀx with lower ≤ matrix x ≤ upper."""
    quadratic, linear, matrix, lower, upper = map(
        np.asarray, (quadratic, linear, matrix, lower, upper)
    )
    norms = np.linalg.norm(matrix, axis=1)
    keep = norms > 0
    matrix = matrix[keep] / norms[keep, None]
    lower, upper = lower[keep] / norms[keep], upper[keep] / norms[keep]
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    solution = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(quadratic)),
        linear,
        sparse.csc_matrix(np.vstack([matrix[equal], matrix[above], -matrix[below]])),
        np.concatenate([upper[equal], upper[above], -lower[below]]),
        [
            clarabel.ZeroConeT(int(equal.sum())),
            clarabel.NonnegativeConeT(int(above.sum() + below.sum())),
        ],
        settings,
    ).solve()
    return torch.tensor(solution.x, dtype=torch.float64)
