import copy
import re
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support import assert_identical, mean_output
from torch_sqp import Constrained, Constraint, SQPAdam, StochasticSQP, fairness

lightning = pytest.importorskip("lightning")
accelerate = pytest.importorskip("accelerate")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")

INPUTS = torch.randn(64, 3, generator=torch.Generator().manual_seed(0))
LOADER = DataLoader(TensorDataset(INPUTS, INPUTS[:, :1] + 1), 16)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))


class Task(lightning.LightningModule):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.net = kind, network()
        # Made before the trainer moves or casts the module.
        self.constraints = [
            Constraint(lambda net: net(INPUTS.to(net[0].weight)).mean(), self.net, upper=0.5),
            fairness.demographic_parity(self.net, INPUTS, INPUTS[:, 0] > 0, limit=0.1),
        ]

    def training_step(self, batch, _):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def configure_optimizers(self):
        lr = 0.03 if self.kind is SQPAdam else 1
        optimizer = self.kind(
            self.parameters(), lr, constraints=self.constraints, writer=self.logger.experiment
        )
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.92)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def fit(kind, folder, epochs, resume=None, **options):
    trainer = lightning.Trainer(
        max_epochs=epochs,
        accelerator="cpu",
        logger=lightning.pytorch.loggers.TensorBoardLogger(folder),
        enable_progress_bar=False,
        enable_model_summary=False,
        **options,
    )
    trainer.fit(Task(kind), LOADER, ckpt_path=resume)
    return trainer


@pytest.mark.parametrize("kind", [SQPAdam, StochasticSQP])
def test_lightning_trains_logs_and_resumes(kind, tmp_path):
    whole, half = fit(kind, tmp_path, 15), fit(kind, tmp_path, 5)
    resumed = fit(kind, tmp_path, 15, half.checkpoint_callback.best_model_path)
    assert whole.optimizers[0].violation() < 1e-4
    assert_identical(resumed.model.state_dict(), whole.model.state_dict())
    events = EventAccumulator(whole.logger.log_dir).Reload()
    assert events.Scalars("sqp_violation/demographic_parity")[-1].step == 60


@pytest.mark.parametrize(
    "options",
    [
        {"precision": "64-true"},
        {"precision": "bf16-mixed"},
        {"accumulate_grad_batches": 2, "gradient_clip_val": 0.5},
    ],
)
def test_lightning_options(options, tmp_path):
    optimizer = fit(SQPAdam, tmp_path, 30, **options).optimizers[0]
    assert optimizer.violation() < 1e-4 and optimizer.multipliers["constraint"] > 0


class Finetuned(lightning.LightningModule):
    """Its mean output starts far above the limit of 0.5, and the loss holds it up."""

    def __init__(self):
        super().__init__()
        self.net = network()
        self.backbone = self.net[0]
        self.net[2].bias.data.fill_(3.0)

    def training_step(self, batch, _):
        return nn.functional.mse_loss(self.net(batch[0]), batch[1])

    def validation_step(self, *_):
        pass

    def configure_optimizers(self):
        adam = torch.optim.Adam([p for p in self.parameters() if p.requires_grad], 0.03)
        return Constrained(adam, constraints=Constraint(mean_output, self.net, INPUTS, upper=0.5))


def finetune(folder, epochs, callbacks, resume=None):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        default_root_dir=folder, max_epochs=epochs, accelerator="cpu", callbacks=callbacks, **quiet
    )
    trainer.fit(Finetuned(), LOADER, LOADER, ckpt_path=resume)
    return trainer


def test_constrained_resumes_after_lightning_has_unfrozen_a_backbone(tmp_path):
    def run(epochs, resume=None):
        unfreezing = lightning.pytorch.callbacks.BackboneFinetuning(1)
        return finetune(tmp_path, epochs, [unfreezing], resume)

    resumed = run(4, run(2).checkpoint_callback.best_model_path)
    net, optimizer = resumed.model.net, resumed.optimizers[0]
    assert optimizer.state[net[2].bias]["step"] == 4 * len(LOADER)
    assert optimizer.state[net[0].bias]["step"] >= len(LOADER)
    assert optimizer.violation() < 0.01


def test_the_documented_callback_restores_averaged_weights(tmp_path):
    if not hasattr(lightning.pytorch.callbacks, "WeightAveraging"):
        pytest.skip("this Lightning cannot average weights")
    page, names = Path(__file__).parents[2] / "docs" / "recipes.md", {"lightning": lightning}
    exec(re.search(r"class Restore\(.*?\n\n\n", page.read_text("utf-8"), re.DOTALL)[0], names)
    average = torch.optim.swa_utils.get_ema_avg_fn(0.99)
    callbacks = [lightning.pytorch.callbacks.WeightAveraging(avg_fn=average), names["Restore"]()]
    trainer = finetune(tmp_path, 2, callbacks)
    saved = Finetuned.load_from_checkpoint(trainer.checkpoint_callback.best_model_path)
    for module in (trainer.model, saved):
        assert mean_output(module.net, INPUTS) <= 0.5 + 1e-6


def test_a_module_cast_after_the_optimizer_was_used():
    model = network()
    optimizer = SQPAdam(
        model.parameters(),
        0.03,
        constraints=Constraint(lambda m: m[2].bias.sin(), model, equals=0.5),
    )
    for dtype in (torch.float32, torch.float64):
        model.to(dtype)
        for _ in range(15):
            optimizer.zero_grad()
            model(INPUTS.to(dtype)).square().mean().backward()
            optimizer.step()
    assert optimizer.violation() < 1e-9 and optimizer.state[model[0].bias]["step"] == 30


@pytest.mark.parametrize("precision", ["no", "bf16"])
def test_accelerate(precision, tmp_path):
    accelerate.state.AcceleratorState._reset_state(True)
    accelerator = accelerate.Accelerator(
        cpu=True, mixed_precision=precision, gradient_accumulation_steps=2
    )
    net = network()
    inner = SQPAdam(
        net.parameters(), 0.03, constraints=Constraint(mean_output, net, INPUTS, upper=0.5)
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(inner, 60)
    model, optimizer, loader, schedule = accelerator.prepare(net, inner, LOADER, schedule)
    for epoch in range(32):  # Two of them are undone by the checkpoint.
        for x, y in loader:
            with accelerator.accumulate(model):
                accelerator.backward(nn.functional.mse_loss(model(x), y))
                optimizer.step()
                schedule.step()
                optimizer.zero_grad()
        if epoch == 10:
            saved = copy.deepcopy(inner.state_dict())
            accelerator.save_state(str(tmp_path))
        elif epoch == 12:
            accelerator.load_state(str(tmp_path))
            assert_identical(inner.state_dict(), saved)
    assert inner.last_step.step == 60
    exact = net[2](net[1](net[0](INPUTS))).mean().item()
    assert exact == pytest.approx(0.5, abs=1e-5) and inner.violation() < 1e-5
