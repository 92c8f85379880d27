"""python -m torch_sqp.check_device [device]

Trains small problems on the device and on the CPU, and compares them. Then times a step beside
Adam's. The default is the accelerator that torch finds. Exits with 1 if a check fails.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_sqp import (
    BatchConstraint,
    Constrained,
    Constraint,
    LeastSquares,
    SQPAdam,
    SQPGaussNewton,
    StochasticSQP,
    fairness,
)
from torch_sqp.optim.base import ConstrainedOptimizer

_STEPS = 12
# In float32: the share of their length by which two runs' parameters may differ, and the violation
# that `restore` must reach.
_APART, _FEASIBLE = 1e-2, 1e-5


class _Task:
    """A regression, with the same weights and data on every device."""

    def __init__(self, device: torch.device, width: int = 16, samples: int = 1200) -> None:
        torch.manual_seed(0)
        layers = nn.Linear(4, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()
        self.model = nn.Sequential(*layers, nn.Linear(width, 1)).to(device)
        self.inputs = torch.randn(samples, 4).to(device)
        self.observed: BatchConstraint | None = None

    def pins(self) -> Constraint:
        return Constraint(_outputs, self.model, self.inputs[:4], equals=0.1)

    def parity(self) -> Constraint:
        inputs = self.inputs.repeat(10, 1)
        return fairness.demographic_parity(self.model, inputs, inputs[:, 0] > 0, limit=0.01)

    def caps(self) -> Constraint:
        return Constraint(_outputs, self.model, self.inputs, upper=0.3, pointwise=True)

    def batch_mean(self) -> Constraint:
        self.observed = BatchConstraint(lambda m: m(self.inputs).mean(), self.model, upper=-0.2)
        return self.observed

    def unit_rows(self) -> Constraint:
        self.model.table = table = nn.Parameter(self.inputs / 20 + 0.5)
        return Constraint(lambda rows: rows.square().sum(1), table, equals=1)

    def step(self, optimizer: torch.optim.Optimizer) -> None:
        batch = self.inputs[:256]
        if self.observed is not None:
            self.observed.observe(self.model(batch).mean())
        optimizer.step(LeastSquares(_misfit, self.model, batch))  # type: ignore[arg-type]


def _outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    return model(inputs)[:, 0]


def _misfit(model: nn.Module, inputs: Tensor) -> Tensor:
    return model(inputs)[:, 0] - inputs[:, 0].sin()


Maker = Callable[[_Task], ConstrainedOptimizer]


def _adam(constraint: Callable[[_Task], Constraint], upper: float | None = None) -> Maker:
    def make(task: _Task) -> SQPAdam:
        made = constraint(task)  # It may add a parameter.
        return SQPAdam(task.model.parameters(), 0.01, constraints=made, upper=upper)

    return make


CHECKS: dict[str, Maker] = {
    "SQPAdam, equalities and bounds": _adam(_Task.pins, upper=0.5),
    "SQPAdam, fairness over data": _adam(_Task.parity),
    "SQPAdam, 1,200 points": _adam(_Task.caps),
    "SQPAdam, observed batches": _adam(_Task.batch_mean),
    "SQPAdam, 1,200 equalities": _adam(_Task.unit_rows),
    "Constrained(SGD)": lambda task: Constrained(
        torch.optim.SGD(task.model.parameters(), 0.02, 0.9), constraints=task.pins()
    ),
    "StochasticSQP": lambda task: StochasticSQP(
        task.model.parameters(), 0.1, constraints=task.pins()
    ),
    "SQPGaussNewton": lambda task: SQPGaussNewton(
        task.model.parameters(), 0.1, constraints=task.pins()
    ),
}


def _trained(make: Maker, device: torch.device) -> tuple[Tensor, float]:
    """The parameters after some steps, and the violation that `restore` then leaves."""
    task = _Task(device)
    optimizer = make(task)
    for _ in range(_STEPS):
        task.step(optimizer)
        optimizer.load_state_dict(optimizer.state_dict())
    point = torch.cat([p.detach().cpu().flatten() for p in task.model.parameters()])
    return point, optimizer.restore(tolerance=_FEASIBLE).violation


def check(name: str, device: torch.device) -> bool:
    """Print one check's result, and say whether it passed."""
    try:
        expected, _ = _trained(CHECKS[name], torch.device("cpu"))
        found, violation = _trained(CHECKS[name], device)
    except Exception as error:  # One failure must not hide what the other checks find.
        print(f"FAILED  {name}: {type(error).__name__}: {error}")
        return False
    apart = float(found.dist(expected) / expected.norm())
    passed = apart <= _APART and violation <= _FEASIBLE
    verdict = "ok" if passed else "FAILED"
    print(f"{verdict:8}{name}: {apart:.0e} from the CPU's run, violation {violation:.0e}")
    return passed


def _step_seconds(task: _Task, optimizer: torch.optim.Optimizer, steps: int) -> float:
    """The mean time of a step, with its forward and backward pass."""
    times = []
    for _ in range(steps + 1):
        start = time.perf_counter()
        task.step(optimizer)
        next(task.model.parameters()).sum().item()  # Waits for the device.
        times.append(time.perf_counter() - start)
    return statistics.mean(times[1:])


def print_times(device: torch.device, width: int, steps: int) -> None:
    task = _Task(device, width)
    adam = _step_seconds(task, torch.optim.Adam(task.model.parameters(), 1e-4), steps)
    count = sum(parameter.numel() for parameter in task.model.parameters())
    print(f"\nA step with {count:,} parameters takes Adam {1000 * adam:.3g} ms, and SQPAdam")
    kinds = {"4 equalities": _Task.pins, "fairness": _Task.parity, "1,200 points": _Task.caps}
    for name, constraint in kinds.items():
        task = _Task(device, width)
        optimizer = SQPAdam(task.model.parameters(), 1e-4, constraints=constraint(task))
        print(f"  {_step_seconds(task, optimizer, steps) / adam:5.1f} times that with {name}")


def _accelerator() -> str:
    backends = (name for name in ("cuda", "mps", "xpu") if hasattr(torch, name))
    return next((name for name in backends if getattr(torch, name).device_count()), "cpu")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("device", nargs="?", default=_accelerator(), help="such as cuda or mps")
    parser.add_argument("--width", type=int, default=1024, help="of the network that is timed")
    parser.add_argument("--steps", type=int, default=40, help="that are timed")
    options = parser.parse_args(arguments)
    if min(options.width, options.steps) < 1:
        parser.error("--width and --steps must be at least 1")
    try:
        device = torch.zeros(1, device=options.device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        parser.error(f"torch cannot use {options.device!r}: {str(error).splitlines()[0]}")
    print(f"torch {torch.__version__} on {device}")
    results = [check(name, device) for name in CHECKS]
    if all(results):
        print_times(device, options.width, options.steps)
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
