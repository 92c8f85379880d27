"""Fairness constraints for binary classifiers, over any number of groups.

Each limits a statistic of the whole data set that it is given, streamed in chunks. That is no
guarantee on other data. The entries of a constraint follow the sorted group labels.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sqp.problem.constraint import Constraint
from torch_sqp.problem.ranks import Ranks
from torch_sqp.problem.samples import StratifiedSamples

__all__ = ["bounded_group_loss", "demographic_parity", "equal_opportunity", "equalized_odds"]

# A hard rate is differentiated as sigmoid(_SHARPNESS · logit): close to the step, but wide enough
# that many samples have a gradient.
_SHARPNESS = 2.0
_CHUNK_SIZE = 2048


def demographic_parity(
    model: nn.Module,
    inputs: Any,
    groups: Any,
    *,
    limit: Any,
    hard: bool = False,
    name: str = "demographic_parity",
) -> Constraint:
    """Each group's positive rate stays within `limit` of the overall rate. Shape (groups,).

    `model(inputs)` gives one logit a sample. The rate is the mean of sigmoid(logit), or with
    `hard` the share of logits above zero. `groups` holds one label a sample, of any sortable type.
    """
    return _rate_gaps(model, inputs, None, groups, (0,), limit, hard, name)


def equal_opportunity(
    model: nn.Module,
    inputs: Any,
    labels: Any,
    groups: Any,
    *,
    limit: Any,
    hard: bool = False,
    name: str = "equal_opportunity",
) -> Constraint:
    """Each group's true positive rate stays within `limit` of the overall one. Shape (groups,)."""
    return _rate_gaps(model, inputs, labels, groups, (1,), limit, hard, name)


def equalized_odds(
    model: nn.Module,
    inputs: Any,
    labels: Any,
    groups: Any,
    *,
    limit: Any,
    hard: bool = False,
    name: str = "equalized_odds",
) -> Constraint:
    """The same for the false (row 0) and the true (row 1) positive rates. Shape (2, groups)."""
    return _rate_gaps(model, inputs, labels, groups, (0, 1), limit, hard, name)


def bounded_group_loss(
    model: nn.Module,
    inputs: Any,
    labels: Any,
    groups: Any,
    *,
    limit: Any,
    loss: Callable[[Tensor, Tensor], Tensor] | None = None,
    name: str = "bounded_group_loss",
) -> Constraint:
    """Each group's mean loss stays at or below `limit`. Shape (groups,).

    `loss(outputs, labels)` gives one loss a sample; the default is binary cross-entropy on logits.
    Outputs and labels of shape (N, 1) reach it as (N,).
    """
    targets = _binary(labels, name) if loss is None else _tensor(labels, "labels", name).squeeze(-1)

    def losses(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
        if loss is None:
            logits = _logits(model, inputs, name)
            return nn.functional.binary_cross_entropy_with_logits(
                logits, targets.to(logits.dtype), reduction="none"
            )
        outputs = _outputs(model, inputs)
        result = loss(
            outputs, targets.to(outputs.dtype) if targets.is_floating_point() else targets
        )
        if result.shape != (len(inputs),):
            raise ValueError(
                f"{name}: loss must give one value a sample (reduction='none'), shape "
                f"({len(inputs)},), not {tuple(result.shape)}"
            )
        return result

    samples = _Cells((_tensor(inputs, "inputs", name), targets), groups, None, (0,), False, name)
    return _over(samples, Constraint(losses, model, upper=limit, name=name))


def _rate_gaps(
    model: nn.Module,
    inputs: Any,
    labels: Any,
    groups: Any,
    classes: tuple[int, ...],
    limit: Any,
    hard: bool,
    name: str,
) -> Constraint:
    def probabilities(model: nn.Module, inputs: Tensor) -> Tensor:
        logits = _logits(model, inputs, name)
        return (_SHARPNESS * logits if hard else logits).sigmoid()

    def decisions(model: nn.Module, inputs: Tensor) -> Tensor:
        logits = _logits(model, inputs, name)
        return torch.where(logits.isnan(), logits, logits > 0)

    width = _tensor(limit, "limit", name, torch.float64)
    if (width < 0).any():
        raise ValueError(f"{name}: limit is the largest gap allowed and cannot be negative")
    binary = None if labels is None else _binary(labels, name)
    samples = _Cells((_tensor(inputs, "inputs", name),), groups, binary, classes, True, name)
    fn, surrogate = (decisions, probabilities) if hard else (probabilities, None)
    return _over(
        samples, Constraint(fn, model, lower=-width, upper=width, name=name, surrogate=surrogate)
    )


def _over(samples: "_Cells", constraint: Constraint) -> Constraint:
    constraint._samples = samples
    return constraint


class _Cells(StratifiedSamples):
    """One stratum for each pair of a group and one of the label `classes`."""

    def __init__(
        self,
        data: Sequence[Tensor],
        groups: Any,
        labels: Tensor | None,
        classes: tuple[int, ...],
        gaps: bool,
        name: str,
    ) -> None:
        self._groups, self._members = _encode(groups, name)
        self._labels = torch.zeros_like(self._members) if labels is None else labels.long().cpu()
        lengths = {"inputs": len(data[0]), "groups": len(self._members)}
        lengths["labels"] = len(data[-1] if labels is None else labels)
        if len(set(lengths.values())) > 1:
            raise ValueError(
                f"{name}: every sample needs one entry of each, but there are {lengths}"
            )
        super().__init__(data, _CHUNK_SIZE, name)
        self._classes, self._gaps, self._name = classes, gaps, name
        self._weights: Tensor | None = None

    def prepare(self, ranks: Ranks, device: torch.device) -> None:
        if self._weights is not None:
            return
        groups = sorted({group for shard in ranks.gather(self._groups) for group in shard})
        numbers = {group: number for number, group in enumerate(groups)}
        members = self._members.new_tensor([numbers[group] for group in self._groups])[
            self._members
        ]
        cells = torch.full_like(members, -1)
        for row, label in enumerate(self._classes):
            cells = torch.where(self._labels == label, row * len(groups) + members, cells)
        counts = self.count(cells, len(self._classes) * len(groups), ranks, device).view(
            -1, len(groups)
        )
        for row, column in (counts == 0).nonzero().tolist():
            raise ValueError(
                f"{self._name}: group {groups[column]!r} has no sample with label "
                f"{self._classes[row]}, so its rate is undefined. Merge it with another group."
            )
        self.arrange(cells)
        self._weights = counts.double() / counts.sum(1, keepdim=True)

    def combine(self, means: Tensor) -> Tensor:
        assert self._weights is not None
        means = means.view(self._weights.shape)
        if self._gaps:
            means = means - (means * self._weights.to(means.device)).sum(1, keepdim=True)
        return means.squeeze(0)


def _encode(groups: Any, name: str) -> tuple[list[Any], Tensor]:
    """The sorted distinct labels, and each sample's index into them."""
    array = np.asarray(groups.detach().cpu() if isinstance(groups, Tensor) else groups)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise ValueError(
            f"{name}: groups must hold one label a sample, not shape {array.shape}. Join several "
            "attributes into one label, and turn a one-hot matrix into labels with argmax."
        )
    problem = (
        f"{name}: groups holds missing values, or labels of mixed types. Give each sample a label."
    )
    try:
        distinct, members = np.unique(array, return_inverse=True)
        complete = all(label is not None and label == label for label in distinct)
    except TypeError as error:
        raise ValueError(problem) from error
    if not complete:
        raise ValueError(problem)
    return distinct.tolist(), torch.from_numpy(members).long()


def _tensor(values: Any, what: str, name: str, dtype: torch.dtype | None = None) -> Tensor:
    if isinstance(values, Tensor):
        return values.detach().to(dtype)
    try:
        return torch.from_numpy(np.array(values)).to(dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name}: {what} must be numbers of one type, in a tensor or an array"
        ) from error


def _binary(labels: Any, name: str) -> Tensor:
    tensor = _tensor(labels, "labels", name)
    tensor = tensor[:, 0] if tensor.shape[1:] == (1,) else tensor
    if tensor.dim() != 1 or not ((tensor == 0) | (tensor == 1)).all():
        raise ValueError(f"{name}: labels must be 0 or 1 (or bool), with shape (N,) or (N, 1)")
    return tensor


def _outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    """The model's outputs, with a last dimension of 1 dropped."""
    weight = next(model.parameters(), inputs) if isinstance(model, nn.Module) else inputs
    outputs = model(inputs.to(weight.dtype) if inputs.is_floating_point() else inputs)
    return outputs[:, 0] if outputs.shape[1:] == (1,) else outputs


def _logits(model: nn.Module, inputs: Tensor, name: str) -> Tensor:
    logits = _outputs(model, inputs)
    if logits.shape != (len(inputs),):
        raise ValueError(
            f"{name}: the model must give one logit a sample, shape (N,) or (N, 1), not "
            f"{tuple(logits.shape)}. For two classes, wrap it to return out[:, 1] - out[:, 0]."
        )
    return logits
