"""Measuring a model's rates and gaps on any data, with confidence intervals.

A mean's interval is that of Clopper and Pearson, extended to weights and to any bounded statistic.
Those of gaps are put together from the groups' own, as in Newcombe's interval for a difference.
"""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_sqp.common.tensors import copied_to
from torch_sqp.data.chunks import map_tensors
from torch_sqp.evaluation.isolation import RandomState, unwrap
from torch_sqp.fairness.data import Data, group_name
from torch_sqp.fairness.outputs import Reader

Array = np.ndarray
_UNSEEN = "The intervals are too narrow if a group has rare {} far beyond those of its samples."


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.value:.4f} [{self.low:.4f}, {self.high:.4f}]"


class GroupRate(NamedTuple):
    """`size` counts the samples behind the rate, and `gap` is to the overall rate."""

    size: int
    rate: Estimate
    gap: Estimate


@dataclass(frozen=True, repr=False)
class Audit:
    """What `audit` returns. All is by the name of the measure, such as "selection rate".

    Attributes:
        groups: By group label, each with intervals of its own.
        difference: The greatest difference between two groups. Its interval allows for the search
            among all pairs.
        ratio: The least rate over the greatest, likewise; not for a regressor's values.
        caveats: Sentences on where these figures may mislead. They are printed with them.
    """

    confidence: float
    groups: dict[str, dict[Any, GroupRate]]
    difference: dict[str, Estimate]
    ratio: dict[str, Estimate]
    caveats: list[str] = field(default_factory=list)

    def to_frame(self) -> Any:
        """A pandas DataFrame with one row for each measure and group."""
        import pandas as pd

        rows = [
            (measure, group, each.size, *each.rate, *each.gap)
            for measure, groups in self.groups.items()
            for group, each in groups.items()
        ]
        numbers = ["size", "rate", "rate_low", "rate_high", "gap", "gap_low", "gap_high"]
        frame = pd.DataFrame(rows, columns=["measure", "group", *numbers])
        frame.attrs["caveats"] = self.caveats
        return frame.set_index(["measure", "group"])

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = []
        for measure, groups in self.groups.items():
            rows.append((measure, "size", f"rate [{100 * self.confidence:g}%]", "gap to overall"))
            for group, each in groups.items():
                rows.append((f"  {group_name(group)}", *map(str, each)))
            rows.append(("  greatest difference", "", str(self.difference[measure]), ""))
            if measure in self.ratio:
                rows.append(("  least over greatest", "", str(self.ratio[measure]), ""))
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ([row[0].ljust(first), *map(str.rjust, row[1:], widths)] for row in rows)
        return "\n".join([*("  ".join(line).rstrip() for line in lines), *self.caveats])


def audit(
    model: nn.Module,
    inputs: Any,
    groups: Any,
    labels: Any = None,
    *,
    confidence: float = 0.95,
    hard: bool | None = None,
    threshold: float | None = None,
    outputs: str | None = None,
    weights: Any = None,
) -> Audit:
    """Each group's size, rates and gaps, with two-sided intervals at this `confidence`.

    The arguments are those of `demographic_parity`, but rates are of decisions unless `hard` is
    False, or the outputs are values without a threshold. The model runs in evaluation mode. The
    intervals hold for independent samples that had no part in making or choosing the model.
    """
    if not isinstance(confidence, Real) or not 0 < confidence < 1:
        raise ValueError(f"audit: confidence must be between 0 and 1, not {confidence!r}")
    hard = (outputs != "values" or threshold is not None) if hard is None else hard
    data = Data(inputs, groups, labels, weights, "audit")
    reader = Reader(outputs, hard, threshold, "audit")
    (names, members), weights = data.groups(), data.checked_weights().numpy()
    if not weights.any():
        raise ValueError("audit: all weights are zero")
    found = _outputs(model, data, reader)
    report, miss = Audit(float(confidence), {}, {}, {}, reader.doubts), 1 - confidence
    declared = getattr(getattr(groups, "dtype", None), "categories", ())  # As pandas has them.
    if absent := [each for each in declared if each not in names]:
        report.caveats.append(f"Nothing is known of groups {absent}: they have no samples.")
    is_bounded = hard or reader.kind != "values"
    if not is_bounded:
        report.caveats.append(_UNSEEN.format("values"))
    if np.ptp(weights):
        report.caveats.append(_UNSEEN.format("weights"))
    for measure, statistic, chosen in _measures(found, data, reader):
        if not statistic.isfinite().all():
            raise ValueError(f"audit: the {measure} is undefined: the outputs hold NaN or infinity")
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = _Rates(statistic.double().numpy(), members, weights, chosen, is_bounded)
            report.groups[measure] = dict(zip(names, rates.by_group(miss), strict=True))
            report.difference[measure] = rates.difference(miss)
            if is_bounded:
                report.ratio[measure] = rates.ratio(miss)
        if empty := [names[group] for group in np.flatnonzero(rates.totals == 0)]:
            report.caveats.append(f"The {measure} is unknown in groups {empty}: no sample counts.")
    return report


def _outputs(model: Any, data: Data, reader: Reader) -> Tensor:
    """All outputs, on the CPU. The model runs in evaluation mode, on copies of its buffers."""
    tree = nn.ModuleList([model] if isinstance(model, nn.Module) else [])
    if any(hasattr(each, "_initialize_hook") for each in tree.modules()):  # Lazy: run a copy.
        unset: list[Any] = list(filter(is_lazy, tree.buffers()))  # These cannot be copied.
        tree = copy.deepcopy(tree, {id(b): type(b)(False, b.device, b.dtype) for b in unset})
    if tree:
        model = unwrap(tree[0])
    device = next((each.device for each in tree.parameters()), None)
    size, parts = data.inputs.chunk_size, []
    with contextlib.ExitStack() as undo, torch.no_grad(), reader.whole_pass():
        undo.callback(RandomState(device or torch.device("cpu")).restore)
        for module in tree.modules():
            for key, buffer in module._buffers.items():
                undo.callback(setattr, module, key, buffer)
                if buffer is not None and not is_lazy(buffer):
                    setattr(module, key, buffer.clone())
            if getattr(module, "training", False):  # A frozen TorchScript module has no mode.
                undo.callback(setattr, module, "training", True)
                module.training = False
        for place, (inputs,) in enumerate(data.inputs.chunks()):
            inputs = map_tensors(lambda t: copied_to(t, device or t.device), inputs)
            count = min(size, len(data) - place * size)
            parts.append(reader.predict(model, inputs, count, count < len(data)).detach().cpu())
    return torch.cat(parts).to(torch.promote_types(parts[0].dtype, torch.float32))


def _measures(outputs: Tensor, data: Data, reader: Reader) -> Iterator[tuple[str, Tensor, Tensor]]:
    """Each measure's name, its statistic (N,), and which samples it is averaged over."""
    scores = reader.scores(outputs)
    everyone = torch.ones(len(scores), dtype=torch.bool, device="cpu")
    if reader.kind == "values" and not reader.hard:
        yield "mean prediction", scores, everyone
        if data.labels is not None:
            yield "squared error", reader.losses(outputs, data.labels.cpu()), everyone
        return
    if scores.dim() == 1:
        yield "selection rate", scores, everyone
    else:
        for each, column in enumerate(scores.T):
            yield f"selection rate of class {each}", column, everyone
    if data.labels is None:
        return
    labels = data.classes()
    if labels.max() > 1:
        reader.check_classes(outputs, int(labels.max()) + 1)
    if scores.dim() == 1:
        yield "true positive rate", scores, labels == 1
        yield "false positive rate", scores, labels == 0
        yield "accuracy", torch.where(labels == 1, scores, 1 - scores), everyone
    else:
        for each, column in enumerate(scores.T):
            yield f"recall of class {each}", column, labels == each
        yield "accuracy", scores.gather(1, labels[:, None])[:, 0], everyone


class _Rates:
    """The groups' weighted means over the `chosen` samples. An interval fails with chance `miss`.

    As in fairlearn, a group with no chosen sample has the rate 0, and one of no weight is left out.
    """

    def __init__(
        self, statistic: Array, members: Tensor, weights: Array, chosen: Tensor, is_bounded: bool
    ) -> None:
        self._statistic, self._members = statistic, members.numpy()
        self._sum = partial(np.bincount, self._members)
        self._is_present, self._counts = self._sum(weights) > 0, self._sum(chosen.numpy())
        self._weights = weights * chosen.numpy()
        self.totals = self._sum(self._weights)
        self._rates = np.nan_to_num(self._sum(self._weights * statistic) / self.totals)
        self._range = (0.0, 1.0) if is_bounded else (statistic.min(), statistic.max())
        # A group may have missed samples as heavy, for its own scale, as any group has shown.
        # Values seldom lie at the ends of their range, as decisions do, so for them half serves.
        scales = self.totals / self._sum(self._weights > 0)
        heaviest = np.fmax.reduce(self._weights / scales[self._members])
        self._added = scales * heaviest * (1 if is_bounded else 0.5)

    def _end(self, extreme: float, level: float) -> Array:
        """A quantile of each group's mean, had it one more heavy sample, at `extreme`.

        The beta distribution has the mean and the variance of the Bayesian bootstrap.
        """
        from scipy import stats  # It takes a second to import.

        (least, most), weights, added = self._range, self._weights, self._added
        totals = self.totals + added
        means = (self._rates * self.totals + extreme * added) / totals
        residuals = weights * (self._statistic - means[self._members])
        squares = self._sum(residuals**2) + (added * (extreme - means)) ** 2
        variances = squares / (totals**2 + self._sum(weights**2) + added**2)
        place = (means - least) / (most - least)
        sizes = (means - least) * (most - means) / variances - 1
        shares = stats.beta.ppf(level, place * sizes, (1 - place) * sizes)
        # That is NaN if the group has no samples, or only some at the extreme.
        return np.where(np.isnan(shares), extreme, least + (most - least) * shares)

    def _reach(self, miss: float) -> tuple[Array, Array]:
        """How far each group's interval goes below its rate, and above it."""
        low, high = map(self._end, self._range, (miss / 2, 1 - miss / 2))
        return (self._rates - low).clip(min=0), (high - self._rates).clip(min=0)

    def by_group(self, miss: float) -> Iterator[GroupRate]:
        (below, above), rates = self._reach(miss), self._rates
        shares = self.totals / self.totals.sum()
        gaps = rates - np.nan_to_num(shares @ rates)
        # The shares are estimates too. Their errors move the overall rate, and go with the rates'.
        by_sample = self._weights / self.totals.sum() * gaps[self._members]
        residuals = self._weights * (self._statistic - rates[self._members])
        joint = np.nan_to_num(self._sum(by_sample * residuals) / self.totals)
        variances = by_sample @ by_sample - 2 * (joint - shares @ joint)
        mixing = NormalDist().inv_cdf(miss / 2) ** 2 * variances.clip(min=0)
        own, others = np.diag(1 - shares) ** 2, (shares - np.diag(shares)) ** 2
        down = np.sqrt(own @ below**2 + others @ above**2 + mixing)
        up = np.sqrt(own @ above**2 + others @ below**2 + mixing)
        ends = np.array([[rates, rates - below, rates + above], [gaps, gaps - down, gaps + up]])
        ends[..., ~self._is_present] = np.nan
        for count, (rate, gap) in zip(self._counts, ends.transpose(2, 0, 1).tolist(), strict=True):
            yield GroupRate(int(count), Estimate(*rate), Estimate(*gap))

    def _pairs(self, miss: float) -> tuple[Array, ...]:
        """For all ordered pairs, the rates and their reaches below and above, each (2, pairs)."""
        present = np.flatnonzero(self._is_present)
        pairs = present[np.array(np.nonzero(~np.eye(len(present), dtype=bool)))]
        below, above = self._reach(miss / max(pairs.shape[1] / 2, 1))
        return self._rates[pairs], below[pairs], above[pairs]

    def difference(self, miss: float) -> Estimate:
        rates, below, above = self._pairs(miss)
        gaps = rates[0] - rates[1]
        low, high = gaps - np.hypot(below[0], above[1]), gaps + np.hypot(above[0], below[1])
        return Estimate(*(float(each.max(initial=0)) for each in (gaps, low, high)))

    def ratio(self, miss: float) -> Estimate:
        """As `difference`, on the scale of logarithms."""
        rates, below, above = self._pairs(miss)
        lows, highs, ratios = rates - below, rates + above, rates[0] / rates[1]
        down, up = np.log(rates / lows), np.log(highs / rates)
        # A rate of zero has no logarithm, and the ends of the two intervals serve.
        low = np.fmax(ratios / np.exp(np.hypot(down[0], up[1])), lows[0] / highs[1])
        high = np.fmin(ratios * np.exp(np.hypot(up[0], down[1])), highs[0] / lows[1])
        present = self._rates[self._is_present]
        least = float(present.min() / present.max())
        return Estimate(least, float(low.min(initial=1)), float(high.min(initial=1)))
