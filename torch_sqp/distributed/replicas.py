"""The check that all ranks hold the same model and limits, on which every mean over them rests."""

import gc
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from torch_sqp.common.overrides import Overrides
from torch_sqp.common.tensors import widened
from torch_sqp.distributed.ranks import Ranks

# Parameter entries that are compared one by one. The others count through their sum and norm.
_COMPARED = 256
_INDEPENDENT = 'To train a separate model on each rank, pass process_group="local".'


def compare(
    ranks: Ranks,
    point: Tensor | None,
    limits: Mapping[str, Iterable[Tensor]],
    flags: Sequence[bool],
) -> list[bool]:
    """Raise on all ranks if their `point` (n,) or limits differ. Says which `flags` any has set."""
    point_type = torch.float32 if point is None else point.dtype
    model = widened(torch.zeros(1, device=ranks.device)) if point is None else _model_marks(point)
    sums = [sum(map(_checksum, box)) for box in limits.values()]
    own = torch.cat([model, model.new_tensor(sums)])
    most, negated, raised = ranks.max(torch.cat([own, -own, own.new_tensor(flags)])).split(
        [len(own), len(own), len(flags)]
    )
    # Unlike devices may round a step differently, so half the digits must agree.
    slack = torch.finfo(point_type).eps ** 0.5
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


def _model_marks(point: Tensor) -> Tensor:
    """The parameters' norm, then other numbers of that size. As many even if the models differ."""
    picks = torch.arange(_COMPARED, device=point.device) * len(point) // _COMPARED
    sums = widened(torch.stack([torch.linalg.vector_norm(point), point.sum()]))
    return torch.cat([sums, widened(point[picks]) * len(point) ** 0.5]).nan_to_num_(0, 0, 0)


def compare_gradients(ranks: Ranks, squared_norm: Tensor, dtype: torch.dtype) -> None:
    """Raise before the step in which the ranks would part, or search along different lines."""
    if not ranks.are_sharded:
        most, negated = ranks.max(torch.stack([squared_norm, -squared_norm])).tolist()
        if most + negated > torch.finfo(dtype).eps ** 0.5 * most:
            raise _apart("gradients")


def _apart(what: str) -> ValueError:
    return ValueError(
        f"the ranks hold different {what}, so a constraint's mean over them would describe no "
        "model. Wrap the model in DistributedDataParallel, keep every trained parameter inside it, "
        f"and step only after a backward pass that averages the gradients. {_INDEPENDENT}"
    )


def wrappers(ids: Container[int]) -> list[DistributedDataParallel]:
    """The wrappers around the parameters with these `ids`. Only a search can find them."""
    found = (each for each in gc.get_objects() if issubclass(type(each), DistributedDataParallel))
    built = (each for each in found if hasattr(each, "reducer"))
    return [each for each in built if any(id(p) in ids for p in each.parameters())]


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


def hide_from_ddp(graph_nodes: Iterable[Any], overrides: Overrides) -> None:
    """With static_graph=True, DDP would spend its first all-reduce on any backward pass at all."""
    for node in graph_nodes:
        if type(node).__name__ == "_DDPSinkBackward" and node.ddp_weakref().static_graph:
            overrides.item(vars(node.ddp_weakref()), "_static_graph_delay_allreduce_enqueued", True)
