"""Limits on many rows of weights, beside Adam followed by the projection in closed form."""

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, normalize

from benchmarks.common import print_table
from benchmarks.cost import meters
from benchmarks.networks.workload import perceptron
from torch_sqp import Constraint, SQPAdam


class Case(NamedTuple):
    """`loss` takes the step's number, or None for all data. `project` works in place."""

    parameters: list[Tensor]
    constraints: list[Constraint]
    loss: Callable[[int | None], Tensor]
    project: Callable[[], object]
    lr: float
    steps: int
    lower: float | None = None


def _unit_norms() -> Case:
    inputs, network = torch.randn(4000, 64), perceptron([64, 128, 128, 10], nn.ReLU)
    labels = (inputs @ torch.randn(64, 10) + 4 * torch.randn(4000, 10)).argmax(1)
    weights, batches = [layer.weight for layer in network[::2]], torch.randint(4000, (1000, 128))

    def loss(step: int | None) -> Tensor:
        batch = slice(None) if step is None else batches[step]
        return cross_entropy(network(inputs[batch]), labels[batch])

    caps = [Constraint(lambda w: w.norm(dim=1), weight, upper=0.5) for weight in weights]
    parameters = list(network.parameters())
    return Case(parameters, caps, loss, lambda: [w.renorm_(2, 0, 0.5) for w in weights], 3e-3, 1000)


def _on_simplex(table: Tensor) -> Tensor:
    sums = table.sort(1, descending=True).values.cumsum(1) - 1
    return (table - (sums / torch.arange(1, table.shape[1] + 1)).amax(1, keepdim=True)).relu()


def _embeddings(kind: str, rows: int) -> Case:
    """Embeddings of 16 entries, drawn towards random targets."""
    function, limits, projected = {
        "ball": (lambda t: t.norm(dim=1), {"upper": 1}, lambda t: t.renorm(2, 0, 1)),
        "sphere": (lambda t: t.norm(dim=1), {"equals": 1}, normalize),
        "simplex": (lambda t: t.sum(1), {"equals": 1}, _on_simplex),
    }[kind]
    table, targets = nn.Parameter(projected(torch.rand(rows, 16))), 0.4 * torch.randn(rows, 16)
    return Case(
        [table],
        [Constraint(function, table, **limits)],
        lambda _: (table - targets).square().sum(1).mean(),
        lambda: table.copy_(projected(table)),
        0.03,
        150,
        0.0 if kind == "simplex" else None,
    )


def _orthogonal(width: int) -> Case:
    """The orthogonal matrix that best maps 256 inputs to their noisy, rotated images."""
    weight, inputs = nn.Parameter(torch.eye(width)), torch.randn(256, width)
    turn = 0.5 * torch.randn(width, width) / width**0.5
    targets = inputs @ (turn - turn.T).matrix_exp() + 0.5 * torch.randn(256, width)

    def project() -> None:
        left, _, right = torch.linalg.svd(weight)
        weight.copy_(left @ right)

    def loss(_: int | None) -> Tensor:
        return (inputs @ weight - targets).square().mean()

    unit = Constraint(lambda w: w.T @ w, weight, equals=torch.eye(width))
    return Case([weight], [unit], loss, project, 0.1 / width**0.5, 100)


_CASES: dict[str, Callable[[], Case]] = {
    "unit norms, 64-128-128-10": _unit_norms,
    **{
        f"{rows:,} on the {kind}".replace("on the ball", "in the ball"): (
            lambda kind=kind, rows=rows: _embeddings(kind, rows)
        )
        for kind in ("ball", "sphere", "simplex")
        for rows in (1000, 10_000, 100_000)
    },
    **{
        f"orthogonal {width} × {width}": lambda width=width: _orthogonal(width)
        for width in (8, 12, 16, 30, 33, 64, 128, 512)
    },
}


def _measure(name: str, steps: int | None = None) -> list[str]:
    """The two take turns, step by step: for so many `steps`, or to convergence."""
    cases = []
    for _ in range(2):
        torch.manual_seed(0)
        case = _CASES[name]()
        cases.append(case._replace(steps=steps or case.steps))
    ours, theirs = cases
    options = {"constraints": ours.constraints, "lower": ours.lower}
    optimizer = SQPAdam(ours.parameters, ours.lr, **options)
    optimizers = optimizer, torch.optim.Adam(theirs.parameters, ours.lr)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(o, ours.steps) for o in optimizers]
    seconds, before = [0.0, 0.0], meters.peak_bytes()
    for step in range(ours.steps):
        for index, case in enumerate(cases):
            start = time.process_time()
            optimizers[index].zero_grad()
            case.loss(step).backward()
            optimizers[index].step()
            if case is theirs:
                with torch.no_grad():
                    case.project()
            elif step == ours.steps - 1:
                optimizer.restore()
            # The first step of a process imports lazily.
            seconds[index] += (time.process_time() - start) * (step > 0)
            schedules[index].step()
    return [
        name,
        f"{optimizer.violation():.0e}",
        f"{ours.loss(None).item() / theirs.loss(None).item() - 1:+.1%}",
        f"{seconds[0] / seconds[1]:.1f}",
        f"{1000 * seconds[0] / ours.steps:.1f}",
        f"{(meters.peak_bytes() - before) / 1e6:.0f}",
    ]


def beside_projecting() -> None:
    rows = [[*_measure(name)[:-1], meters.in_new_process(_measure, name, 5)[-1]] for name in _CASES]
    print_table(["", "violation", "loss", "time / rival's", "ms a step", "MB, both"], rows)
