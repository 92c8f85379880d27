"""The check that all ranks hold the same model and limits, on which every mean over them rests."""

import gc
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.problem.ranks import Ranks
from torch_sqp.qp.projection import Box
from torch_sqp.qp.shards import widened

# Parameter entries that are compared one by one. The others count through their sum and norm.
_COMPARED = 256
_INDEPENDENT = 'To train a separate model on each rank, pass process_group="local".'


def compare(
    ranks: Ranks, flat: FlatParameters, limits: Mapping[str, Box], flags: Sequence[bool]
) -> list[bool]:
    """Raise on all ranks if they disagree. Also returns which `flags` any rank has set."""
    model = _model_marks(flat)
    sums = [sum(map(_checksum, box)) for box in limits.values()]
    own = torch.cat([model, model.new_tensor(sums)])
    most, negated, raised = ranks.max(torch.cat([own, -own, own.new_tensor(flags)])).split(
        [len(own), len(own), len(flags)]
    )
    # Unlike devices may round a step differently, so half the digits must agree.
    slack = torch.finfo(flat.dtype).eps ** 0.5
    gaps = most + negated
    if gaps[: len(model)].max() > slack * most[0]:
        raise _apart("parameters")
    for name, differs in zip(limits, (gaps > slack * most.abs())[len(model) :], strict=True):
        if differs:
            raise ValueError(
                f"constraint {name!r} has different limits on different ranks: set them alike on "
                f"every rank. {_INDEPENDENT}"
            )
    return raised.bool().tolist()


def _model_marks(flat: FlatParameters) -> Tensor:
    """The parameters' norm, then other numbers of that size. As many even if the models differ."""
    if flat.modules is not None:  # Slices have no copies that could differ.
        return torch.zeros(1, dtype=torch.float64, device=flat.host)
    point = flat.read()
    picks = torch.arange(_COMPARED, device=flat.device) * flat.n // _COMPARED
    sums = widened(torch.stack([torch.linalg.vector_norm(point), point.sum()]))
    return torch.cat([sums, widened(point[picks]) * flat.n**0.5]).nan_to_num_(0, 0, 0)


def compare_gradients(ranks: Ranks, squared_norm: Tensor, dtype: torch.dtype) -> None:
    """Raise before the step in which the ranks would part, or search along different lines."""
    if ranks.size > 1 and not ranks.are_sharded:
        most, negated = ranks.max(torch.stack([squared_norm, -squared_norm])).tolist()
        if most + negated > torch.finfo(dtype).eps ** 0.5 * most:
            raise _apart("gradients")


def _apart(what: str) -> ValueError:
    return ValueError(
        f"the ranks hold different {what}, so a constraint's mean over them would describe no "
        "model. Wrap the model in DistributedDataParallel, keep every trained parameter inside it, "
        f"and step only after a backward pass that averages the gradients. {_INDEPENDENT}"
    )


def wrappers(flat: FlatParameters) -> list[DistributedDataParallel]:
    """The wrappers around these parameters. Nothing leads from a parameter to them but a search."""
    found = (each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel))
    built = (each for each in found if hasattr(each, "reducer"))
    return [each for each in built if any(id(p) in flat.positions for p in each.parameters())]


def refuse_join(models: Sequence[DistributedDataParallel]) -> None:
    """A rank that has joined stands in for DDP's exchanges only; one of ours would abort it."""
    for model in models:
        if model._join_config.enable and not model._join_config.throw_on_early_termination:
            raise ValueError(
                "the model has entered join(), but every rank must take every step. Give all "
                "ranks the same number of batches and leave join() out, or use "
                "join(throw_on_early_termination=True)."
            )


def _checksum(limit: Tensor) -> float:
    return float(limit.reshape(-1)[:: 1 + limit.numel() // _COMPARED].nan_to_num(0, 0, 0).sum())
