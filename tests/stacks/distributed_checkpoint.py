"""Saving and loading a model and its optimizer through torch.distributed.checkpoint."""

from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict


def _state_of(task):
    task.optimizer.zero_grad()
    model, optimizer = get_state_dict(task.model, task.optimizer)
    return {"model_state_dict": model, "optim_state_dict": optimizer}


def save(task, folder):
    checkpoint.save(_state_of(task), checkpoint_id=folder)
    return task


def load(task, folder):
    state = _state_of(task)
    checkpoint.load(state, checkpoint_id=folder)
    set_state_dict(task.model, task.optimizer, **state)
    return task
