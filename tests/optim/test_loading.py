"""A load is whole or changes nothing, and Constrained leaves it to the optimizers inside."""

import copy

import pytest
import torch
import torch.distributed as dist

from tests.optim.first_order.test_wrapper import Fit
from tests.support import OPTIMIZERS, Regression, assert_identical, through_disk, train, vector
from torch_sqp import Constrained, Constraint, SQPError


def refuse(*_):
    raise ValueError("refused")


DAMAGE = {
    "a setting too many": lambda saved, _: saved["settings"].update(unknown=1),
    "crossed bounds": lambda saved, _: saved["param_groups"][0].update(upper=-9.0),
    "a hook that raises": lambda _, opt: opt.register_load_state_dict_post_hook(refuse),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("kind", OPTIMIZERS)
def test_a_load_that_fails_changes_nothing(kind, damage):
    bound = torch.tensor(-0.6)
    task, plain = (Regression(kind, lower=each).run(2) for each in (bound, bound.clone()))
    saved = Regression(kind, lower=-0.7).run(1).snapshot()["optimizer"]
    DAMAGE[damage](saved, task.optimizer)
    with pytest.raises((TypeError, ValueError)):
        task.optimizer.load_state_dict(saved)
    assert task.optimizer.param_groups[0]["lower"] is bound
    assert_identical(task.run(4, 2).snapshot(), plain.run(4, 2).snapshot())


def test_a_constraints_missing_field_is_named_and_changes_nothing():
    task = Regression("adam").run(2)
    before, saved = task.snapshot(), Regression("adam").run(1).snapshot()["optimizer"]
    del saved["constraints"]["pins"]["values"]
    with pytest.raises(ValueError, match="lacks 'values'"):
        task.optimizer.load_state_dict(saved)
    assert_identical(task.snapshot(), before)


@pytest.mark.parametrize("size", [1, 77])  # One entry would be broadcast in silence.
def test_a_moment_of_the_wrong_shape_is_refused_at_load(size):
    task = Regression("adam").run(2)
    before, saved = task.snapshot(), Regression("adam").run(1).snapshot()["optimizer"]
    saved["state"][0]["exp_avg_sq"] = torch.ones(size)
    with pytest.raises(ValueError, match="exp_avg_sq has shape"):
        task.optimizer.load_state_dict(saved)
    assert_identical(task.snapshot(), before)


def test_when_the_second_optimizer_refuses_the_first_is_put_back():
    task = Fit("list").run(3)
    task.bases[1].register_load_state_dict_post_hook(refuse)
    with pytest.raises(ValueError, match="refused"):
        task.optimizer.load_state_dict(Fit("list").run(1).snapshot()[1])
    assert_identical(task.run(2).snapshot(), Fit("list").run(5).snapshot())


class Decaying(torch.optim.SGD):
    """Keeps one count in an attribute, and one in `state` under a key that is no parameter."""

    count = 0

    def step(self, closure=None):
        self.count += 1
        self.state["total"] = self.state.get("total", 0) + 1
        for parameter in self.param_groups[0]["params"]:
            parameter.data -= parameter.grad / (10 + self.count + self.state["total"])

    def state_dict(self):
        return super().state_dict() | {"count": self.count}

    def load_state_dict(self, saved):
        super().load_state_dict(saved)
        self.count = saved["count"]


class Sphere:
    def __init__(self, make):
        self.x = vector(0.6, 0.8)
        self.base = make([self.x])
        self.optimizer = Constrained(self.base, constraints=Constraint(torch.norm, self.x, upper=1))

    def run(self, steps):
        train(self.optimizer, lambda: (self.x - 2).square().sum(), steps)
        return self


@pytest.fixture(params=["own keys", "zero"])
def make(request, tmp_path, monkeypatch):
    if request.param == "own keys":
        yield lambda params: Decaying(params, 0.1)
        return
    from torch.distributed.optim import ZeroRedundancyOptimizer

    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    yield lambda params: ZeroRedundancyOptimizer(params, torch.optim.Adam, lr=0.01)
    dist.destroy_process_group()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_state_that_only_the_inner_optimizer_knows_of_is_resumed(make):
    whole, resumed = Sphere(make).run(3), Sphere(make)
    resumed.x.data.copy_(whole.x)
    resumed.optimizer.load_state_dict(through_disk(whole.optimizer.state_dict()))
    assert_identical(resumed.run(3).x, whole.run(3).x)


def test_such_state_is_put_back_when_a_step_fails(make):
    def fail(*_):
        raise SQPError("no answer")

    task = Sphere(make).run(2)
    with task.base.register_step_post_hook(fail), pytest.raises(SQPError):
        task.run(1)
    assert_identical(task.run(2).x, Sphere(make).run(4).x)


def test_the_wrapper_still_sets_lr_after_the_inner_optimizer_has_loaded_by_itself():
    task = Sphere(lambda params: torch.optim.SGD(params, 0.1))
    task.base.load_state_dict(copy.deepcopy(torch.optim.SGD([task.x], 0.01).state_dict()))
    assert task.run(1).optimizer.param_groups[0]["lr"] == 0.01
    task.optimizer.param_groups[0]["lr"] = 0.001
    assert task.base.param_groups[0]["lr"] == 0.001
