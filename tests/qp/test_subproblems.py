import warnings

import pytest
import scipy.linalg
import torch

from tests.qp.cases import KINDS, random_case, reference
from torch_sqp.errors import SQPError
from torch_sqp.qp import newton, qpth_layer
from torch_sqp.qp.composite import damping_floor
from torch_sqp.qp.direction import solve_direction
from torch_sqp.qp.jacobian import Jacobian, Tile
from torch_sqp.qp.normal import solve_normal
from torch_sqp.qp.projection import Box, Effort, Geometry, Projection, Solution

SEEDS = range(6)
F64 = torch.float64


def direction_case(kind, seed, metric):
    rng, matrix, lower, upper, point = random_case(kind, seed)
    m, n = matrix.shape
    gradient = torch.from_numpy(rng.normal(size=n)) * 3
    hessian = torch.from_numpy(10.0 ** rng.uniform(-1, 1, n))
    if metric == "dense":
        root = torch.from_numpy(rng.normal(size=(n, n)))
        hessian = root @ root.T / n + hessian.diag()
    below, above = torch.zeros(2, m, dtype=F64)
    if seed % 2:
        below = torch.from_numpy(rng.choice([0, 0.1, float("inf")], m))
        above = torch.from_numpy(rng.choice([0, 0.1, float("inf")], m))
    rows = Box(matrix @ point - below, matrix @ point + above)
    return gradient, hessian, matrix, rows, Box(lower, upper)


@pytest.mark.parametrize("solver", ["newton", "qpth"])
@pytest.mark.parametrize("metric", ["diagonal", "dense"])
@pytest.mark.parametrize("kind", KINDS)
def test_direction_matches_clarabel(kind, metric, solver):
    for seed in SEEDS:
        gradient, hessian, matrix, rows, box = direction_case(kind, seed, metric)
        found = solve_direction(gradient, hessian, Jacobian.of(matrix), rows, box, solver)
        full = hessian if metric == "dense" else hessian.diag()
        expected = reference(
            full,
            gradient,
            torch.cat([matrix, torch.eye(len(gradient))]),
            torch.cat([rows.lower, box.lower]),
            torch.cat([rows.upper, box.upper]),
        )
        assert found.effort.residual <= 1e-7 and found.effort.solver.startswith(solver), seed
        assert (found.step - expected).abs().max() < 2e-5, seed
        assert not box.excess(found.step).any()
        inside = (found.step > box.lower + 1e-9) & (found.step < box.upper - 1e-9)
        stationarity = gradient + full @ found.step + found.multipliers @ matrix
        assert (stationarity * inside).abs().max() < 1e-6, seed


@pytest.mark.parametrize("solver", ["newton", "qpth"])
@pytest.mark.parametrize("mu", [1e-8, 1e-3, 50.0])
@pytest.mark.parametrize("kind", KINDS)
def test_normal_step_matches_clarabel(kind, mu, solver):
    for seed in SEEDS:
        rng, matrix, lower, upper, point = random_case(kind, seed)
        m, n = matrix.shape
        values = -matrix @ point + (seed % 2) * torch.from_numpy(rng.normal(size=m))
        with warnings.catch_warnings():
            # Rows that are out of reach, and hardly damped for their length, are beyond qpth.
            if kind == "scaled" or (seed % 2 and mu == 1e-8):
                warnings.filterwarnings("ignore", "qp_solver='qpth' found no answer")
            found = solve_normal(values, Jacobian.of(matrix), mu, Box(lower, upper), solver)
        null = torch.from_numpy(scipy.linalg.null_space(matrix.numpy(), rcond=1e-12))
        # The residual c + Jv is a variable of its own, which spares Clarabel the product JᵀJ.
        expected = reference(
            torch.block_diag(mu * null @ null.T, torch.eye(m, dtype=F64)),
            torch.zeros(n + m, dtype=F64),
            torch.cat([torch.cat([matrix, -torch.eye(m)], 1), torch.eye(n, n + m)]),
            torch.cat([-values, lower]),
            torch.cat([-values, upper]),
        )[:n].clamp(lower, upper)
        ours, theirs = (
            (values + matrix @ v).square().sum() + mu * (v @ null).square().sum()
            for v in (found.step, expected)
        )
        assert found.effort.residual <= 1e-7, seed
        assert not Box(lower, upper).excess(found.step).any()
        assert ours <= theirs * (1 + 1e-6) + 1e-13 * (1 + values @ values), seed
        if mu >= 1e-3 and kind != "scaled":
            assert (found.step - expected).abs().max() < 1e-3, seed


@pytest.mark.parametrize("kind", ["plain", "unbounded", "dependent"])
def test_qpth_is_right_without_polishing(kind, monkeypatch):
    cases = [direction_case(kind, seed, "diagonal") for seed in SEEDS]
    cases = [(g, h, Jacobian.of(matrix), rows, box) for g, h, matrix, rows, box in cases]
    expected = [solve_direction(*case, "newton").step for case in cases]
    useless = Solution(None, None, Effort("newton", 0, float("inf")))
    monkeypatch.setattr(newton, "solve", lambda *args: useless)
    for case, step in zip(cases, expected, strict=True):
        for solver in ("qpth", "auto"):  # "auto" turns to qpth when Newton misses.
            found = solve_direction(*case, solver)
            assert found.effort.solver == "qpth"
            torch.testing.assert_close(found.step, step, atol=1e-3, rtol=0)


def test_a_batch_of_gradients_takes_one_qpth_call(monkeypatch):
    import qpth.qp

    calls, layer = [], qpth.qp.QPFunction
    monkeypatch.setattr(qpth.qp, "QPFunction", lambda **kw: calls.append(1) or layer(**kw))
    gradient, hessian, matrix, rows, box = direction_case("plain", 1, "diagonal")
    gradients = torch.stack([gradient, -gradient, 100 * gradient.flip(0)])
    batch = solve_direction(gradients, hessian, Jacobian.of(matrix), rows, box, "qpth")
    assert len(calls) == 1
    for step, each in zip(batch.step, gradients, strict=True):
        alone = solve_direction(each, hessian, Jacobian.of(matrix), rows, box, "newton")
        torch.testing.assert_close(step, alone.step, atol=1e-6, rtol=0)


@pytest.mark.filterwarnings("ignore:qp_solver='qpth' found no answer")
@pytest.mark.parametrize("solver", ["newton", "qpth"])
def test_an_infeasible_qp_shows_in_the_residual(solver):
    limits = torch.tensor([1.0, 2.0], dtype=F64)
    jacobian = Jacobian.of(torch.ones(2, 3, dtype=F64))
    found = solve_direction(torch.ones(3), None, jacobian, Box(limits, limits), None, solver)
    assert found.effort.residual > 1e-2


def test_qpth_refuses_a_large_dense_qp():
    n = qpth_layer.MAX_SIZE + 1
    zero, one = torch.zeros(1, dtype=F64), torch.ones(n, dtype=F64)
    with pytest.raises(SQPError, match="4,002 variables"):
        solve_direction(one, None, Jacobian.of(one[None]), Box(zero, zero), Box(-one, one), "qpth")


def test_tiles_and_slacks_act_like_the_dense_matrix():
    top, low, side = torch.randn(2, 9000), torch.randn(70, 6000), torch.randn(2, 5)
    tiles = (Tile(0, 0, top), Tile(0, 9990, side), Tile(2, 4000, low))
    operator = Jacobian(tiles, 72, 10000, top.dtype, top.device).with_slacks(torch.tensor([1, 4]))
    matrix = torch.zeros(72, 10002, dtype=F64)
    matrix[:2, :9000], matrix[:2, 9990:9995], matrix[2:, 4000:10000] = top, side, low
    matrix[1, 10000] = matrix[4, 10001] = -1
    v, y, columns = torch.rand(10002), torch.randn(72, dtype=F64), torch.tensor([3, 9992, 10001])
    assert torch.equal(operator.dense(), matrix)
    added = operator.add_transposed(torch.ones(10002), y, v)
    torch.testing.assert_close(added, 1 + v * (y @ matrix).float(), atol=1e-4, rtol=0)
    assert torch.equal(operator.dense(columns), matrix[:, columns])
    torch.testing.assert_close(operator.gram(v), matrix * v @ matrix.T)
    torch.testing.assert_close(operator.times(v), matrix @ v.double(), atol=1e-3, rtol=0)
    torch.testing.assert_close(
        operator.transposed_times(y), (y @ matrix).float(), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("m, n", [(4, 2000), (100, 2000), (400, 12_000)])
def test_the_least_damping_keeps_a_float32_gram_matrix_definite(m, n):
    nearly_parallel = torch.randn(1, n) + 1e-4 * torch.randn(m, n)
    geometry = Geometry(Jacobian.of(nearly_parallel), torch.rand(n), damped=True)
    least = damping_floor(torch.float32) * geometry.crowding() * geometry.row_squares
    assert torch.linalg.eigvalsh(geometry.gram + least.diag())[0] > 0


@pytest.mark.parametrize("is_bounded", [False, True])
def test_newton_stops_once_only_round_off_is_left(is_bounded):
    """A falling chain needs large multipliers, whose terms all but cancel in single precision."""
    ones, chain = torch.ones(150), Jacobian.of(torch.eye(150).diff(dim=0))
    rises = 1e-4 * (1 + torch.rand(149, dtype=F64))
    box = Box(-ones, ones) if is_bounded else None
    qp = Projection(Geometry(chain), None, Box(rises, rises + torch.inf), box)
    multipliers, _, effort = newton.solve(qp)
    assert effort.iterations < 60 and (qp.step(multipliers).diff() / rises - 1).abs().max() < 1e-2
