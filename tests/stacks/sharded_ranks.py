"""What each rank of test_sharded.py runs. It also runs as one process, for the reference."""

import sys
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from tests.stacks import distributed_checkpoint
from tests.stacks.boxed import COLUMNS, boxed_step
from tests.stacks.launch import finish
from tests.stacks.ranks import failure
from tests.support import OPTIMIZERS, outputs, through_disk
from torch_sqp import BatchConstraint, Constrained, Constraint, SQPAdam, fairness
from torch_sqp.distributed.sharding import MeshShards, local, own_part, whole
from torch_sqp.optim.checkpoint import columns

BASES = {
    "adam": lambda p, **options: SQPAdam(p, 0.02, weight_decay=0.1, **options),
    "sgd": lambda p, **options: Constrained(torch.optim.SGD(p, 0.02, 0.9), **options),
    "rmsprop": lambda p, **options: Constrained(torch.optim.RMSprop(p, 0.01), **options),
}
CASES = [
    ("adam", "none"),
    ("adam", "exact"),
    ("adam", "bounds"),
    ("adam", "data"),
    ("adam", "shared"),
    ("adam", "points"),
    ("adam", "observed"),
    ("sgd", "data"),
    ("rmsprop", "bounds"),
]
STEPS = 14


def sharded(net):
    mesh = init_device_mesh("cpu", (dist.get_world_size(),))
    fully_shard(net[0], mesh=mesh)
    return fully_shard(net, mesh=mesh)


class Job:
    """Five rows fall unevenly on two ranks, and the last layer's one row on the first alone."""

    def __init__(self, base, kind, **options):
        self.rank, self.ranks = (0, 1)
        torch.manual_seed(0)
        self.inputs, self.groups = torch.randn(12_000, 3).double(), torch.arange(12_000) % 2
        self.inputs[:, 0] += self.groups
        self.model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1, bias=False)).double()
        if dist.is_initialized():
            self.rank, self.ranks = dist.get_rank(), dist.get_world_size()
            sharded(self.model)
        self.kind, self.spoil, self.constraints = kind, 1.0, self._constraints(kind)
        first, *rest = self.model.parameters()
        groups = [{"params": [first]}, {"params": rest}]
        self.optimizer = BASES[base](groups, constraints=self.constraints, **options)
        if kind == "bounds":
            self.optimizer.param_groups[0]["lower"] = torch.linspace(-0.4, -0.1, 15).view(5, 3)
            self.optimizer.param_groups[1]["upper"] = 0.3

    def _constraints(self, kind):
        model, x = self.model, self.inputs
        # The ranks' shares of the data take different numbers of chunks.
        ends = [0, *range(300, 300 * self.ranks, 300), None]
        mine = slice(ends[self.rank], ends[self.rank + 1])
        exact = [
            Constraint(lambda: outputs(model, x[:2]) * self.spoil, equals=0.3, name="pins"),
            Constraint(lambda w: w.square().sum(), model[0].weight, upper=1.2, name="norm"),
            Constraint(lambda w: whole(w)[:3].norm(), model[0].weight, upper=0.8, name="gathered"),
            Constraint(torch.sum, model[0].bias, equals=0.1, jacobian=lambda _: torch.ones(1, 5)),
            Constraint(outputs, model, data=x[:600][mine], chunk_size=128, upper=0.1),
        ]
        parity = fairness.demographic_parity(model, x[mine], self.groups[mine], limit=0.005)
        return {
            "none": [],
            "exact": exact,
            "bounds": exact[:2],
            "data": [
                parity,
                Constraint(lambda m, p: m(p) * p, model, data=x[mine], upper=0.2, refresh=1),
            ],
            "shared": [fairness.demographic_parity(model, x, self.groups, limit=0.005)],
            "points": [Constraint(outputs, model, x[:1100], upper=0.6, pointwise=True)],
            "observed": [BatchConstraint(lambda m: (m(x) * x).mean(0), model, upper=0.1)],
        }[kind]

    def _accumulate(self, indices, factor):
        x = self.inputs[indices]
        found, term = outputs(self.model, x), 0
        if self.kind == "observed":
            self.constraints[0].observe((found[:, None] * x).mean(0))
        elif self.kind == "shared":
            term = self.constraints[0].batch_term(found, indices)
        ((factor * (found - x[:, 0]).square().mean() + term) / 2).backward()

    def run(self, start, stop, factor=1.0):
        """Each step accumulates two batches, and the last step restores feasibility."""
        for step in range(start, stop):
            self.optimizer.zero_grad()
            for number, batch in enumerate(torch.arange(96 * step, 96 * step + 96).chunk(2)):
                if self.ranks > 1:
                    self.model.set_requires_gradient_sync(bool(number))
                self._accumulate(batch[self.rank :: self.ranks], factor)
            for group in self.optimizer.param_groups if step == STEPS - 1 else ():
                group["lr"] = 1e-6
            self.optimizer.step()
        return self

    def point(self):
        return torch.cat([whole(p.detach()).flatten() for p in self.model.parameters()])

    def restored(self):
        with torch.no_grad():
            self.model(self.inputs[:2])  # As in validation, which leaves the root gathered.
        self.optimizer.restore()
        return self.point(), self.optimizer.violation()

    save, load = distributed_checkpoint.save, distributed_checkpoint.load


def across_kinks_and_bounds():
    """Where `restore` goes from a corner of an L1 ball, inside a box that it runs into."""
    job = Job("adam", "none")
    weight = job.model[0].weight
    start = 3 * torch.eye(5, 3).double() + 1e-4 * torch.randn(5, 3).double()
    local(weight).detach().copy_(own_part(start, weight))
    ball = Constraint(lambda w: w.abs().sum(), weight, upper=8.4)
    lower = start - torch.linspace(0.01, 1, 15).view(5, 3)
    assert SQPAdam([weight], constraints=ball, lower=lower).restore().feasible
    return job.point()


def boxed_on_ranks():
    """This rank's part of the step, the multipliers, and whether the ranks pooled their kinks."""
    like = distribute_tensor(torch.ones(COLUMNS), init_device_mesh("cpu", (2,)), [Shard(0)])
    shards = MeshShards([like])
    with mock.patch.object(shards, "pooled", wraps=shards.pooled) as pooled:
        return *boxed_step(lambda tensor: own_part(tensor, like), shards), pooled.called


def largest_exchange(job):
    """The most numbers that the optimizer has summed over the ranks at once."""
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as all_reduce:
        job.run(0, STEPS)
    return max(call.args[0].numel() for call in all_reduce.call_args_list)


def faults(rank):
    found, job = {}, Job("adam", "exact").run(0, 7)
    found["loss"] = failure(lambda: job.run(7, 8, torch.nan if rank else 1.0))
    job.spoil = torch.nan if rank else 1.0
    found["constraint"] = failure(lambda: job.run(7, 8))
    job.spoil = 1.0
    misfit = Constraint(job.model, job.inputs[:2, :2], upper=0)
    try:
        SQPAdam(job.model.parameters(), constraints=misfit).violation()
    except RuntimeError as error:
        found["forward"] = str(error)
    job.optimizer.load_state_dict(through_disk(job.optimizer.state_dict()))
    found["after faults"] = job.run(7, STEPS).point()
    return found


def refusals():
    job = Job("adam", "bounds", qp_solver="qpth")
    model, x = job.model, job.inputs
    direct = Constraint(lambda w, p: p @ w.full_tensor().T, model[0].weight, data=x, upper=0)
    slope = Constraint(
        lambda p: torch.autograd.grad(model(p).sum(), p, create_graph=True)[0],
        x[:2].clone().requires_grad_(),
        upper=0,
    )
    mesh = model[0].weight.device_mesh
    parallel = nn.Parameter(distribute_tensor(torch.ones(4), mesh, [Shard(0)]))
    return {
        "qpth": failure(lambda: job.run(0, 1)),
        "kkt": failure(lambda: job.optimizer.kkt(lambda: None)),
        "adaptive": failure(lambda: OPTIMIZERS["adaptive"](model.parameters())),
        "mixed": failure(lambda: SQPAdam([*model.parameters(), nn.Parameter(torch.ones(1))])),
        "local": failure(lambda: SQPAdam(model.parameters(), process_group="local")),
        "parallel": failure(lambda: SQPAdam([parallel])),
        "direct": failure(SQPAdam(model.parameters(), constraints=direct).violation),
        "slope": failure(SQPAdam(model.parameters(), constraints=slope).restore),
    }


def main(folder):
    dist.init_process_group("gloo")
    rank, found = dist.get_rank(), {}
    for case in CASES:
        name = "-".join(case)
        job = Job(*case).run(0, 7).save(folder / f"{name}-many").run(7, STEPS)
        found[case] = job.point()
        found[case, "restored"] = job.restored()
        found[case, "resumed"] = Job(*case).load(folder / f"{name}-one").run(7, STEPS).point()
    job = Job("adam", "bounds").run(0, 1)
    found["columns"] = [each.jacobian.n for each in job.optimizer._state.constraints.values()]
    found["kinks"] = across_kinks_and_bounds()
    found["boxed"] = boxed_on_ranks()
    found["exchange"] = largest_exchange(Job("adam", "observed"))
    with mock.patch.object(columns, "MOST_ENTRIES", 0):
        for case in (("adam", "exact"), ("sgd", "data"), ("adam", "observed")):
            place = folder / "-".join((*case, "bare"))
            Job(*case).run(0, 7).save(place)
            job = Job(*case).load(place)
            states = job.optimizer._state.export()["constraints"].values()
            stored = [each.get("jacobian", each.get("basis")) for each in states]
            found[case, "bare"] = stored, *job.run(7, STEPS).restored()
    found |= faults(rank) | refusals()
    finish(folder, found)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
