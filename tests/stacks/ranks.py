"""What each rank of test_distributed.py runs. It also runs as one process, for the reference."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from tests.stacks import distributed_checkpoint
from tests.stacks.launch import finish
from tests.support import OPTIMIZERS, closure_of, outputs, train, vector
from torch_sqp import BatchConstraint, Constraint, SQPError, fairness

CASES = [("adam", "replicated"), ("adam", "sharded"), ("adaptive", "sharded"), ("paper", "sharded")]


class Job:
    def __init__(self, kind, layout, **options):
        self.rank, self.ranks = (dist.get_rank(), 2) if dist.is_initialized() else (0, 1)
        torch.manual_seed(0)
        self.inputs, groups = torch.randn(24_000, 3).double(), torch.arange(24_000) % 2
        groups[20_000:] = 2  # Absent from the first shard.
        self.inputs[:, 0] += groups
        self.net = net = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1)).double()
        self.model = nn.parallel.DistributedDataParallel(net) if self.ranks > 1 else net
        mine = slice(None)
        if layout == "sharded" and self.ranks > 1:
            mine = (slice(0, 1300), slice(1300, None))[self.rank]
        self.batch = BatchConstraint(upper=0.1) if kind == "adam" else None
        self.spoil = 1.0
        self.parity = fairness.demographic_parity(
            self.model, self.inputs[mine], groups[mine], limit=0.02
        )
        self.shares_batches = layout == "replicated"
        constraints = [
            self.parity,
            Constraint(lambda m, x: m(x).square(), self.model, data=self.inputs[mine], upper=0.2),
            Constraint(lambda: outputs(self.model, self.inputs[:1]) * self.spoil, equals=0.3),
            *[Constraint(outputs, self.model, self.inputs[:1100], upper=0.6, pointwise=True)]
            * (kind == "adam"),
            *filter(None, [self.batch]),
        ]
        self.optimizer = OPTIMIZERS[kind](net.parameters(), constraints=constraints, **options)

    def run(self, start, stop, factor=1.0):
        def loss():
            indices = torch.arange(32 * step, 32 * step + 32)[self.rank :: self.ranks]
            x = self.inputs[indices]
            predictions = outputs(self.model, x)
            if self.batch:
                self.batch.observe(predictions.mean())
            term = self.parity.batch_term(predictions, indices) if self.shares_batches else 0
            return factor * (predictions - x[:, 0]).square().mean() + term

        for step in range(start, stop):  # noqa: B007
            self.optimizer.step(closure_of(self.optimizer, loss))
        return self

    def point(self):
        return nn.utils.parameters_to_vector(self.net.parameters()).detach()

    def save(self, path):
        torch.save([self.net.state_dict(), self.optimizer.state_dict()], path)

    def load(self, path):
        for owner, saved in zip(
            (self.net, self.optimizer), torch.load(path, weights_only=True), strict=True
        ):
            owner.load_state_dict(saved)
        return self


def batch_norm(rank):
    """The violation in evaluation mode of a constraint on means and of one at many points."""
    torch.manual_seed(0)
    inputs = torch.randn(2000, 3)
    net = nn.Sequential(nn.Linear(3, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, 1))
    model, own = nn.parallel.DistributedDataParallel(net), inputs[rank::2]
    constraints = [
        fairness.demographic_parity(model, own, own[:, 0] > 0, limit=0.02),
        Constraint(outputs, model, inputs, upper=1.0, pointwise=True),
    ]

    def loss():
        batch = own[torch.randint(len(own), (64,))]
        return (outputs(model, batch) - batch.sum(1)).square().mean()

    train(OPTIMIZERS["adam"](net.parameters(), constraints=constraints), loss, 100, anneal=True)
    logits = outputs(net.eval(), inputs).detach()
    rates = logits.sigmoid().double()
    gaps = [(rates[(inputs[:, 0] > 0) == side].mean() - rates.mean()).abs() for side in (0, 1)]
    return [float(max(gaps)) - 0.02, float(logits.max()) - 1]


def static_graph(rank):
    """The weights after steps that observe a constraint, on different data."""
    torch.manual_seed(0)
    net, inputs, mean = nn.Linear(3, 1), torch.randn(32, 3)[rank::2], BatchConstraint(upper=0.5)
    model = nn.parallel.DistributedDataParallel(net, static_graph=True)

    def loss():
        predictions = outputs(model, inputs)
        mean.observe(predictions.mean())
        return (predictions - inputs[:, 0]).square().mean()

    train(OPTIMIZERS["adam"](net.parameters(), constraints=mean), loss, 3)
    return net.weight.detach()


def own_model(rank, start, limit, **options):
    """Rank 1 pulls against the limit, and rank 0 away from it."""
    x = vector(start)
    constraint = Constraint(torch.mul, x, data=torch.ones(4), upper=limit)
    optimizer = OPTIMIZERS["adaptive"]([x], constraints=constraint, **options)
    train(optimizer, lambda: (x - 2 * rank).square().sum(), 10)
    return x.item()


def data_changed_on_one_rank(rank):
    x, samples = vector(1), torch.ones(4).double()
    constraint = Constraint(torch.mul, x, data=samples, upper=2, refresh=50)
    optimizer = OPTIMIZERS["adam"]([x], 0.0, constraints=constraint)
    train(optimizer, lambda: x @ x, 2)
    if rank:
        samples.fill_(9)
    train(optimizer, lambda: x @ x, 1)
    return optimizer.last_step.violation


def joined():
    model = nn.parallel.DistributedDataParallel(nn.Linear(3, 1))
    optimizer = OPTIMIZERS["adam"](model.parameters())
    with model.join():
        train(optimizer, lambda: model(torch.ones(3)).sum(), 1)


def failure(work):
    try:
        work()
    except (SQPError, ValueError, TypeError) as error:
        return f"{type(error).__name__}: {error}"
    return "none"


def main(folder):
    dist.init_process_group("gloo")
    rank, found = dist.get_rank(), {}
    for kind, layout in CASES:
        job = Job(kind, layout).run(0, 8)
        job.save(folder / f"{kind}-{layout}-{rank}.pt")
        distributed_checkpoint.save(job, folder / f"{kind}-{layout}")
        found[kind, layout] = job.run(8, 16).point()
    found["from one rank"] = Job("adam", "sharded").load(folder / "single.pt").run(8, 16).point()

    found["batch norm"] = batch_norm(rank)

    with SummaryWriter(folder / f"log{rank}") as writer:
        job = Job("adam", "sharded", writer=writer).run(0, 8)
    found["loss"] = failure(lambda: job.run(8, 9, torch.nan if rank else 1.0))
    job.spoil = torch.nan if rank else 1.0
    found["constraint"] = failure(lambda: job.run(8, 9))
    job.spoil = "text" if rank else 1.0
    found["exception"] = failure(lambda: job.run(8, 9))
    job.spoil = 1.0
    found["after faults"] = job.run(8, 16).point()

    job = Job("adam", "sharded", skip_nonfinite=True).run(0, 1, torch.nan if rank else 1.0)
    found["skipped"] = job.optimizer.last_step.skipped
    unequal = Constraint(outputs, job.net, job.inputs[rank : rank + 1], upper=0)
    found["unequal"] = failure(
        OPTIMIZERS["adam"](job.net.parameters(), constraints=unequal).violation
    )
    found["static graph"] = static_graph(rank)
    found["drifting"] = failure(lambda: own_model(rank, 0.25, 1))
    found["apart"] = failure(lambda: own_model(rank, rank / 2, 1))
    found["limits"] = failure(lambda: own_model(rank, 0.25, 1 + rank))
    found["local"] = own_model(rank, rank / 2, 1, process_group="local")
    found["changed data"] = data_changed_on_one_rank(rank)
    found["join"] = failure(joined)
    found["gauss_newton"] = failure(lambda: Job("gauss_newton", "sharded"))
    finish(folder, found)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
