"""The Trainer, with a LoRA adapter under a limit on its divergence from the base model."""

import pytest
import torch

from tests.support import assert_identical
from torch_sqp import Constrained, Constraint, SQPAdam

transformers = pytest.importorskip("transformers")
peft = pytest.importorskip("peft")
accelerate = pytest.importorskip("accelerate")

from benchmarks.lora import PROMPTS, TEXTS, base_model, divergence, judged, tuned  # noqa: E402

LIMIT = 0.05
OPTIMIZERS = {
    "free": lambda p, _: torch.optim.AdamW(p, 1e-2),
    "constrained": lambda p, kl: Constrained(torch.optim.AdamW(p, 1e-2), constraints=kl),
    "adam": lambda p, kl: SQPAdam(p, 1e-2, constraints=kl),
}


def fit(kind, folder, resume=None, **options):
    accelerate.state.AcceleratorState._reset_state(True)
    adapter = peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"], lora_dropout=0.05)
    model = peft.get_peft_model(base_model(), adapter)
    kl = Constraint(divergence, model, data=PROMPTS, upper=LIMIT, name="kl")
    optimizer = OPTIMIZERS[kind](model.parameters(), kl)
    arguments = transformers.TrainingArguments(
        folder, max_steps=100, save_steps=80, use_cpu=True, report_to="none", **options
    )
    texts = [{"input_ids": text, "labels": text} for text in TEXTS]
    trainer = transformers.Trainer(
        model, arguments, train_dataset=texts, optimizers=(optimizer, None)
    )
    trainer.train(resume_from_checkpoint=resume)
    return model.eval(), optimizer


def test_without_the_limit_the_adapter_goes_far_beyond_it(tmp_path):
    assert judged(fit("free", tmp_path)[0])[0] > 4 * LIMIT


@pytest.mark.parametrize(
    ("kind", "options"), [("constrained", {}), ("adam", {"gradient_accumulation_steps": 2})]
)
def test_it_ends_on_the_limit_and_resumes_bit_for_bit(kind, options, tmp_path):
    model, optimizer = fit(kind, tmp_path, **options)
    kl, fall = judged(model)
    assert 0.9 * LIMIT < kl < LIMIT + 1e-5 and fall > 0.2
    columns = optimizer.state_dict()["constraints"]["kl"]["basis"].shape[1]
    assert columns == model.get_nb_trainable_parameters()[0] == 2 * (2 * 4 * 16)
    if torch.__version__ < "2.6":
        pytest.skip("Trainer loads an optimizer's checkpoint only from torch 2.6 on")
    resumed, _ = fit(kind, tmp_path, str(tmp_path / "checkpoint-80"), **options)
    assert_identical(resumed.state_dict(), model.state_dict())


@pytest.mark.parametrize(("lr", "limit"), [(1e-3, 0.005), (3e-3, 0.02), (3e-2, 0.005), (3e-2, 0.2)])
def test_it_gains_what_a_lagrangian_gains(lr, limit):
    kl, fall = tuned(lr, limit)
    assert kl < limit + 1e-5
    assert fall > 0.95 * max(tuned(lr, limit, dual_lr)[1] for dual_lr in (1e-3, 1e-2))
