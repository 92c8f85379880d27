"""An income classifier whose mean prediction is nearly the same for four groups, beside Adam.

Afterwards, `tensorboard --logdir runs` shows the violation and the multipliers.
"""

from typing import Any

import torch
from census import Split, load_adult
from matplotlib import pyplot as plt
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from torch_sqp import SQPAdam, fairness

LIMIT, STEPS, BATCH = 0.02, 1400, 256
train, test = load_adult()
names = sorted(set(train.groups))


def network() -> nn.Module:
    torch.manual_seed(0)
    width = train.inputs.shape[1]
    return nn.Sequential(
        nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 1)
    )


def fit(model: nn.Module, opt: torch.optim.Optimizer, title: str, parity: Any = None) -> None:
    def closure() -> torch.Tensor:
        opt.zero_grad()
        logits = model(train.inputs[batch])[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, train.labels[batch])
        if parity is not None:  # Optional: the constraint holds without it, at a higher loss.
            loss = loss + parity.batch_term(logits, batch)
        loss.backward()
        return loss

    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, STEPS)
    for _ in trange(STEPS, desc=title):
        batch = torch.randint(len(train.labels), (BATCH,))
        opt.step(closure)
        schedule.step()


def gaps(model: nn.Module, data: Split, hard: bool) -> list[float]:
    """Each group's positive rate, less the overall rate."""
    logits = model(data.inputs)[:, 0].detach()
    rates = (logits > 0).float() if hard else logits.sigmoid()
    return [float(rates[data.groups == name].mean() - rates.mean()) for name in names]


models = {"Adam": network()}
fit(models["Adam"], torch.optim.Adam(models["Adam"].parameters(), lr=3e-3), "Adam")
for kind in ("soft", "hard"):
    title = f"SQPAdam, {kind}"
    model = models[title] = network()
    parity = fairness.demographic_parity(
        model, train.inputs, train.groups, limit=LIMIT, hard=kind == "hard"
    )
    with SummaryWriter(f"runs/fair_classifier/{kind}") as writer:
        opt = SQPAdam(model.parameters(), lr=3e-3, constraints=parity, writer=writer)
        fit(model, opt, title, parity)

views = {
    "train, soft": (train, False),
    "test, soft": (test, False),
    "train, hard": (train, True),
    "test, hard": (test, True),
}
print(f"\nLargest gap in mean probability (soft) and in decisions (hard); the limit is {LIMIT}.")
print(f"{'':14}{'test accuracy':>14}" + "".join(f"{view:>13}" for view in views))
for title, model in models.items():
    accuracy = ((model(test.inputs)[:, 0] > 0) == test.labels).float().mean()
    largest = [max(map(abs, gaps(model, *view))) for view in views.values()]
    print(f"{title:14}{accuracy:14.2%}" + "".join(f"{gap:13.4f}" for gap in largest))
print("Each constraint holds for its own measure on the training data, and promises no more.")

figure, axes = plt.subplots(1, 4, figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained")
for axis, (label, view) in zip(axes, views.items(), strict=True):
    axis.axvspan(-LIMIT, LIMIT, color="0.9", label="allowed")
    for (title, model), marker in zip(models.items(), "so^", strict=True):
        axis.plot(gaps(model, *view), names, marker, label=title)
    axis.set(title=label, xlabel="gap to the overall rate")
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
figure.savefig("runs/fair_classifier.png")
print("Saved runs/fair_classifier.png")
