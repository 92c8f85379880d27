"""python -m benchmarks.physics.networks [--sizes ...] [--kinds ...]

The time of a Gauss-Newton step on Burgers' equation, for wide and for unusual networks.
"""

import argparse
import resource
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from benchmarks.common import print_table
from benchmarks.physics.problems import PROBLEMS
from torch_sqp import LeastSquares, SQPGaussNewton, physics

WARM_UP, ROUNDS = 2, 8


class Slopes(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.ones(width))

    def forward(self, x: Tensor) -> Tensor:
        return self.slopes * x


class RowScales(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.logarithms = nn.Parameter(torch.zeros(width, 1))

    def forward(self, weight: Tensor) -> Tensor:
        return self.logarithms.exp() * weight


# What takes the place of each hidden linear layer.
KINDS: dict[str, Callable[[nn.Linear], nn.Module]] = {
    "plain": lambda layer: layer,
    "slopes": lambda layer: nn.Sequential(layer, Slopes(layer.out_features)),
    "LayerNorm": lambda layer: nn.Sequential(layer, nn.LayerNorm(layer.out_features)),
    "weight_norm": parametrizations.weight_norm,
    "factorised": lambda layer: parametrize.register_parametrization(
        layer, "weight", RowScales(layer.out_features)
    ),
}


def stepper(kind: str, depth: int, width: int) -> Callable[[], object]:
    torch.manual_seed(0)
    problem = PROBLEMS["burgers"]
    u = physics.network(problem.lower, problem.upper, width=width, depth=depth)
    for index in range(1, 2 * depth, 2):
        u[index] = KINDS[kind](u[index])
    # By default a wide network's first steps would take fewer rows than a narrow one's.
    opt = SQPGaussNewton(u.parameters(), constraints=problem.conditions(problem, u), max_rows=1024)
    return lambda: opt.step(LeastSquares(problem.residuals, u, problem.inside(problem.points)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=["3x32", "5x128"], help="depth x width")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)

    names = [(kind, size) for size in args.sizes for kind in args.kinds]
    steps = [stepper(kind, *map(int, size.split("x"))) for kind, size in names]
    times: list[list[float]] = [[] for _ in steps]
    for _ in range(WARM_UP + ROUNDS):  # In turns, so that a busy machine slows all alike.
        for step, own in zip(steps, times, strict=True):
            start = time.process_time()
            step()
            own.append(1e3 * (time.process_time() - start))
    means = [f"{statistics.mean(own[WARM_UP:]):.0f}" for own in times]
    print_table(["network", "size", "ms"], [[*n, ms] for n, ms in zip(names, means, strict=True)])
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
