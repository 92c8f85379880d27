"""The conventions of torch.optim, mixed precision, compilation and devices."""

import gc
import statistics
import weakref

import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

from benchmarks.cost.scale import count_synchronisations
from tests.support import OPTIMIZERS, Regression, assert_identical, train, vector
from torch_sqp import BatchConstraint, Constraint, SQPAdam, StochasticSQP, fairness, physics
from torch_sqp.jacobians.assembly import Assembly

SCHEDULES = {
    "one cycle": lambda o, lr: lr_scheduler.OneCycleLR(
        o, lr, total_steps=41, cycle_momentum=isinstance(o, SQPAdam)
    ),
    "plateau": lambda o, lr: lr_scheduler.ReduceLROnPlateau(o, "max", 0.7, patience=1),
    "warm-up from zero": lambda o, lr: lr_scheduler.LambdaLR(o, lambda k: min(k / 5, 5 / (k + 1))),
    "exponential": lambda o, lr: lr_scheduler.ExponentialLR(o, 0.95),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("kind", ["adam", "adaptive"])
def test_schedulers(kind, schedule):
    task = Regression(kind)
    group = task.optimizer.param_groups[0]
    first, scheduler = group["lr"], SCHEDULES[schedule](task.optimizer, group["lr"])
    for step in range(40):
        task.run(step + 1, step)
        scheduler.step(*[-step] * (schedule == "plateau"))
    report = task.optimizer.restore()
    assert group["lr"] < first / 5 and report.violation_before < 1e-2 and report.feasible


@pytest.mark.parametrize("kind", ["adam", "adaptive", "paper"])
def test_add_param_group_and_freezing(kind):
    x, y, z = vector(0, 0), vector(0), vector(1)
    total = Constraint(lambda: x.sum() + y.sum(), equals=3)
    optimizer = OPTIMIZERS[kind](
        [x, z], constraints=total, **({"lr": 0.05} if kind == "adam" else {})
    )
    train(optimizer, lambda: x @ x + y @ y, 5)
    optimizer.add_param_group({"params": [y], "upper": 0.5})
    z.requires_grad_(False)
    train(optimizer, lambda: x @ x + y @ y + z @ z, 150)
    assert [*x.tolist(), y.item(), z.item()] == pytest.approx([1.25, 1.25, 0.5, 1], abs=1e-2)


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_hooks(kind):
    task, seen = Regression(kind), []
    task.optimizer.register_step_pre_hook(lambda o, *_: seen.append(o.last_step))
    task.optimizer.register_step_post_hook(lambda o, *_: seen.append(o.last_step.step))
    task.optimizer.register_state_dict_post_hook(lambda _, saved: seen.append(saved["step"]))
    task.run(1).optimizer.state_dict()
    assert seen == [None, 1, 1]


def test_accumulation_and_clipping_act_on_the_gradient():
    whole, parts = Regression("adam"), Regression("adam")
    for task, pieces in ((whole, 1), (parts, 4)):
        for _ in range(10):
            task.optimizer.zero_grad()
            for x, y in zip(task.inputs.chunk(pieces), task.targets.chunk(pieces), strict=True):
                ((task.model(x)[:, 0] - y).square().mean() / pieces).backward()
            assert nn.utils.clip_grad_norm_(task.model.parameters(), 0.01) > 0.01
            task.optimizer.step()
    torch.testing.assert_close(parts.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize("kind", ["adam", "adaptive"])
def test_constraints_keep_full_precision_under_autocast(kind):
    task = Regression(kind, torch.float32)
    schedule = lr_scheduler.CosineAnnealingLR(task.optimizer, 80)
    for step in range(80):
        with torch.autocast("cpu", torch.bfloat16):
            task.run(step + 1, step)
            inside = task.optimizer.violation()
        schedule.step()
    assert inside == task.optimizer.violation() < 1e-4


def test_grad_scaler_equals_plain_training_and_skips_overflow():
    plain, scaled = Regression("adam", torch.float32).run(5), Regression("adam", torch.float32)
    scaler = torch.amp.GradScaler("cpu")
    for step, factor in [(0, 1), (1, 1), (2, 1e38), (2, 1), (3, 1), (4, 1)]:
        scaled.optimizer.zero_grad()
        errors = scaled.model(scaled.inputs[step % 2 :: 2])[:, 0] - scaled.targets[step % 2 :: 2]
        scaler.scale(factor * errors.square().mean()).backward()
        scaler.step(scaled.optimizer)
        scaler.update()
    assert_identical(scaled.snapshot(), plain.snapshot())


def test_a_compiled_model():
    model, inputs = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)), torch.randn(16, 3)
    compiled = torch.compile(model, backend="aot_eager")
    constraints = [
        Constraint(lambda m: m(inputs[:2]), compiled, equals=1),
        Constraint(lambda: compiled(inputs[2:4]), equals=-0.2),
    ]
    optimizer = SQPAdam(compiled.parameters(), 0.03, constraints=constraints)
    train(optimizer, lambda: compiled(inputs).square().mean(), 80, anneal=True)
    assert optimizer.violation() < 1e-4


def test_a_compiled_model_under_a_minibatch_constraint():
    model, inputs = torch.compile(nn.Linear(3, 1), backend="aot_eager"), torch.randn(16, 3)
    mean = BatchConstraint(upper=0.5)
    optimizer = SQPAdam(model.parameters(), 0.05, constraints=mean)

    def loss():
        outputs = model(inputs)
        mean.observe(outputs.mean())
        return (outputs - 1).square().mean()

    train(optimizer, loss, 400, anneal=True)
    assert model(inputs).mean().item() == pytest.approx(0.5, abs=5e-3)


def exercise(kind, solver, device):
    """Bounds, every sort of constraint and every public call."""
    groups = torch.arange(64, device="cpu") % 2
    extra = [
        lambda t: fairness.equalized_odds(t.model, t.inputs, t.targets > 1, groups, limit=0.2),
        lambda t: physics.normal_derivatives(t.model, t.inputs[:2], [1, 0, 0], 0.1),
        lambda t: Constraint(
            t.model, t.inputs.repeat(3 if kind == "adam" else 1, 1)[:130], upper=2
        ),
    ]
    task = Regression(
        kind,
        device=device,
        extra=extra[: 3 if solver == "auto" else 1],
        lower=-0.55,
        qp_solver=solver,
    )
    task.load(task.run(2).snapshot()).run(4, 2)
    optimizer = task.optimizer
    numbers = [*optimizer.kkt(task.closure()), optimizer.restore(max_steps=2).violation]
    return numbers, [
        tensor.cpu() for tensor in (*task.model.parameters(), optimizer.multipliers["pins"])
    ]


@pytest.mark.parametrize("solver", ["auto", "qpth"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_nothing_is_made_on_the_default_device(kind, solver):
    expected = exercise(kind, solver, "cpu")
    with torch.device("meta"):
        found = exercise(kind, solver, "cpu")
    assert_identical(found, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("solver", ["auto", "qpth"])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_cuda_matches_the_cpu(kind, solver):
    found, expected = (exercise(kind, solver, device) for device in ("cuda", "cpu"))
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["SQPAdam", "StochasticSQP", "Algorithm 1"])
def test_synchronisations_do_not_grow_with_the_model(name):
    few, many = count_synchronisations(name, 1000, 1), count_synchronisations(name, 100_000, 50)
    assert 0 < statistics.median(many) <= max(few) + 2  # Two more for a change of the active rows.


def test_checking_that_rows_are_disjoint_synchronises_once_for_all_tensors():
    few, many = (max(count_synchronisations("SQPAdam", 1000, tensors)) for tensors in (1, 50))
    assert many <= few + 2


@pytest.mark.parametrize("count", [1, 2])
def test_large_jacobians_are_freed_before_the_next_are_made(count, monkeypatch):
    model, inputs = nn.Linear(400_000, 1), torch.randn(count, 4, 400_000)
    pins = [Constraint(lambda m, x: m(x).tanh(), model, x, equals=0, refresh=1) for x in inputs]
    optimizer = SQPAdam(model.parameters(), constraints=pins)
    made, alive, finish = [], [], Assembly.finish

    def watched(assembly):
        alive.append(sum(each() is not None for each in made))
        jacobian = finish(assembly)
        made.append(weakref.ref(jacobian.tiles[0].values))
        return jacobian

    monkeypatch.setattr(Assembly, "finish", watched)
    train(optimizer, lambda: model.weight.square().sum(), 3)
    assert alive == [*range(count)] * 3


@pytest.mark.parametrize("kind", [SQPAdam, StochasticSQP])
def test_steps_leave_nothing_behind(kind):
    """The short form of `benchmarks.cost memory`, which takes 20,000 steps."""
    x, batch = vector(1, 2), BatchConstraint(upper=0)
    constraints = [Constraint(torch.norm, x, equals=1), *[batch] * (kind is SQPAdam)]
    optimizer = kind([x], 0.01, constraints=constraints)

    def loss():
        if kind is SQPAdam:
            batch.observe(x[0] * x[1])
        return (x - torch.randn(2)).square().sum()

    def held_after(steps):
        train(optimizer, loss, steps)
        gc.collect()
        return len(gc.get_objects())

    held_after(20)
    assert -held_after(20) + held_after(150) < 20
