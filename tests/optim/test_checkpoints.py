import copy
import pickle
from pathlib import Path

import pytest
import torch

from tests.support import OPTIMIZERS, Regression, assert_identical, mean_output, through_disk
from torch_sqp import BatchConstraint, Constraint, SQPAdam, fairness

FIXTURES = Path(__file__).parent / "format1"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("pause", [0, 7])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_resuming_is_bit_for_bit(kind, pause, dtype):
    whole = Regression(kind, dtype, lower=-0.6).run(20)
    saved = through_disk(Regression(kind, dtype, lower=-0.6).run(pause).snapshot())
    resumed = Regression(kind, dtype).load(saved).run(20, pause)
    assert_identical(resumed.snapshot(), whole.snapshot())


def test_resuming_with_sampled_linear_screened_and_minibatch_constraints():
    inputs, groups = torch.randn(5000, 3), torch.arange(5000) % 2
    inputs[:, 0] += groups

    def run(start, stop, saved=None):
        batch = BatchConstraint(upper=0.3)
        extra = [
            lambda task: fairness.demographic_parity(task.model, inputs, groups, limit=0.01),
            lambda task: Constraint(torch.sum, task.model[2].weight, equals=0.3),
            lambda task: Constraint(task.model, inputs[:300], upper=0.9),
            lambda task: batch,
        ]
        task = Regression("adam", torch.float32, extra=extra)
        task = task.load(saved) if saved else task
        for step in range(start, stop):
            batch.observe(task.model(inputs[step::100]).mean())
            task.run(step + 1, step)
        return task.snapshot()

    assert_identical(run(23, 50, through_disk(run(0, 23))), run(0, 50))


@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_format_1_still_loads_whole(kind):
    """The fixtures are `Regression(kind).run(5).snapshot()`. Never write them again."""
    saved = torch.load(FIXTURES / f"{kind}.pt", weights_only=True)
    assert saved["optimizer"]["format_version"] == 1
    task = Regression(kind).load(saved)
    assert_identical(task.snapshot(), saved)
    before = task.optimizer.violation()
    assert task.run(60, 5).optimizer.last_step.step == 60
    assert task.optimizer.violation() < max(before, 1e-3)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_copy_goes_on_alike_and_apart(kind, duplicate):
    task = Regression(kind).run(4)
    twin, before = duplicate(task), task.snapshot()
    twin.run(9, 4)
    assert_identical(task.snapshot(), before)
    assert_identical(task.run(9, 4).snapshot(), twin.snapshot())


def test_a_tiny_tau_survives_a_float32_model():
    saved = through_disk(Regression("paper", torch.float32, tau=1e-60).run(1).snapshot())
    assert Regression("paper", torch.float32).load(saved).optimizer.state_dict()["tau"] == 1e-60


def test_foreign_checkpoints_are_refused_and_change_nothing():
    task = Regression("adam").run(2)
    before = task.snapshot()
    ours = before["optimizer"]
    extra = [lambda task: Constraint(mean_output, task.model, task.inputs, upper=3)]
    foreign = {
        "has optimizer": Regression("paper").optimizer.state_dict(),
        "has constraint names": Regression("adam", extra=extra).optimizer.state_dict(),
        "has parameter shapes": SQPAdam(torch.nn.Linear(2, 2).parameters()).state_dict(),
        "no format_version": torch.optim.Adam(task.model.parameters()).state_dict(),
        "Upgrade": ours | {"format_version": 2},
        "lacks": {key: value for key, value in ours.items() if key != "tracks"},
    }
    for message, saved in foreign.items():
        with pytest.raises(ValueError, match=message):
            task.optimizer.load_state_dict(saved)
        assert_identical(task.snapshot(), before)
