"""One case: draw it from its seed, train it, restore, and compare with SLSQP in float64."""

import random
import time
import warnings
from typing import Any

import torch
from scipy.optimize import minimize
from torch import Tensor, nn
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import LambdaLR

from benchmarks.sweep.kinds import BY_ROW, KINDS, SCHEDULES, Setting, Stated, draw_size
from torch_sqp import BatchConstraint, Constrained, SQPAdam

_STEPS, _TURN, _BATCH, _LR = 400, 40, 64, 0.03
# A case is right if it ends this close to feasible, and has lost at most this share of the way
# from the loss at W = 0 to the optimum.
FEASIBLE, LOST = 1e-4, 0.03


def _slsqp(gram: Tensor, fit: Tensor, stated: list[Stated]) -> Tensor:
    """The feasible W that is nearest to `fit`, in the norm of the inputs' `gram` matrix."""

    def loss(flat: Any) -> tuple[float, Any]:
        miss = torch.from_numpy(flat).view_as(fit) - fit
        return float((miss @ gram * miss).sum()), (2 * miss @ gram).flatten().numpy()

    def rows_of(each: Stated) -> dict[str, Any]:
        def room(flat: Tensor) -> Tensor:
            return -each.excess(flat.view_as(fit))

        return {
            "type": "eq" if each.is_equality else "ineq",
            "fun": lambda flat: room(torch.from_numpy(flat)).numpy(),
            "jac": lambda flat: torch.func.jacrev(room)(torch.from_numpy(flat)).numpy(),
        }

    found = minimize(
        loss,
        fit.flatten().numpy(),
        jac=True,
        method="SLSQP",
        bounds=[(stated[0].lower, None)] * fit.numel(),
        constraints=list(map(rows_of, stated)),
        options={"maxiter": 500, "ftol": 1e-9},
    )
    answer = torch.from_numpy(found.x).view_as(fit)
    assert _violation(answer, stated) < FEASIBLE, f"SLSQP failed: {found.message}"
    return answer


def _violation(weight: Tensor, stated: list[Stated]) -> float:
    rows = [
        each.excess(weight).abs() if each.is_equality else each.excess(weight) for each in stated
    ]
    rows += [each.lower - weight.flatten() for each in stated if each.lower is not None]
    return float(torch.cat(rows).max().clamp(min=0))


def _train(optimizers: list[Any], losses: list[Any], schedule: str, batches: Tensor) -> list[float]:
    """Each one's seconds. They take turns, since a machine's speed varies from second to second."""
    seconds = [0.0] * len(optimizers)
    schedulers = [LambdaLR(o, lambda step: SCHEDULES[schedule](step / _STEPS)) for o in optimizers]
    for turn in batches.split(_TURN):
        for index, (optimizer, loss) in enumerate(zip(optimizers, losses, strict=True)):
            began = time.process_time()
            for batch in turn:
                optimizer.zero_grad()
                loss(batch).backward()
                optimizer.step()
                schedulers[index].step()
            seconds[index] += time.process_time() - began
    return seconds


def run(seed: int) -> dict[str, Any]:
    rng, kinds = random.Random(seed), KINDS[seed % len(KINDS)]
    torch.manual_seed(seed)
    is_wide, dtype = kinds in BY_ROW, rng.choice([torch.float32, torch.float32, torch.float64])
    features = draw_size(rng, 4, 8 if is_wide else 40)
    outputs = draw_size(rng, 3, 1500) if is_wide else draw_size(rng, 2, 8)
    inputs = torch.randn(draw_size(rng, 300, 3000 if is_wide else 60_000), features, dtype=dtype)
    inputs[:, 0] = 1
    if rng.random() < 0.3:
        inputs = inputs[inputs[:, 1].argsort()]
    targets = inputs @ torch.randn(features, outputs, dtype=dtype) / features**0.5
    targets += 0.3 * torch.randn_like(targets)
    fit = torch.linalg.lstsq(inputs.double(), targets.double()).solution.T.contiguous()
    gram = inputs.double().T @ inputs.double() / len(inputs)
    model = nn.Linear(features, outputs, bias=False, dtype=dtype)
    stated = [kind(Setting(rng, model, inputs, fit, 10 ** rng.uniform(-3, 3))) for kind in kinds]
    factor, schedule = 10 ** rng.uniform(-3, 3), rng.choice(list(SCHEDULES))
    is_wrapped, batches = rng.random() < 0.25, torch.randint(len(inputs), (_STEPS, _BATCH))

    def plain(batch: Tensor) -> Tensor:
        return factor * mse_loss(model(inputs[batch]), targets[batch])

    def with_rows(batch: Tensor) -> Tensor:
        return plain(batch) + sum(each.on_batch(batch).sum() for each in stated)

    def observing(batch: Tensor) -> Tensor:
        for each in stated:
            if isinstance(each.constraint, BatchConstraint):
                each.constraint.observe(each.on_batch(batch))
        return plain(batch)

    idle = torch.optim.Adam(model.parameters(), 0.0)
    options = {"constraints": [each.constraint for each in stated], "lower": stated[0].lower}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.process_time()
        if is_wrapped:
            optimizer: Any = Constrained(torch.optim.Adam(model.parameters(), _LR), **options)
        else:
            optimizer = SQPAdam(model.parameters(), _LR, **options)
        floor, _ = _train([idle, optimizer], [with_rows, observing], schedule, batches)
        optimizer.restore()
        seconds = time.process_time() - began - floor

    def distance(weight: Tensor) -> float:
        return float(((weight - fit) @ gram * (weight - fit)).sum())

    parts = fit.split(1) if is_wide else [fit]
    best = distance(torch.cat([_slsqp(gram, part, stated) for part in parts]))
    found = model.weight.detach().double()
    return {
        "kind": " + ".join(kind.__name__ for kind in kinds),
        "setting": f"{tuple(inputs.shape)} to {outputs}, {dtype}, {schedule}, "
        f"{type(optimizer).__name__}, loss times {factor:.0e}",
        "lost": (distance(found) - best) / max(distance(0 * fit), best),
        "violation": _violation(found, stated),
        "time": seconds / floor,
        "warnings": [str(each.message) for each in caught if "projected" not in str(each.message)],
    }


def is_right(result: dict[str, Any]) -> bool:
    return result["lost"] <= LOST and result["violation"] <= FEASIBLE
