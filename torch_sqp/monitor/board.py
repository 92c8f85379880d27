"""The TensorBoard view of a step."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torch_sqp.monitor.record import StepRecord

_TAGS = {
    "loss": "sqp/loss",
    "violation": "sqp/violation",
    "tau": "sqp_step/tau",
    "xi": "sqp_step/xi",
    "alpha": "sqp_step/alpha",
    "lipschitz_objective": "sqp_step/L",
    "lipschitz_constraints": "sqp_step/Gamma",
    "direction_norm": "sqp_step/direction_norm",
    "trust_radius": "sqp_step/trust_radius",
    "damping": "sqp_step/damping",
    "qp_iterations": "sqp_qp/iterations",
    "qp_residual": "sqp_qp/residual",
}
# A constraint with more entries than this logs only its largest multiplier.
_ENTRIES_SHOWN = 8


class Board:
    def __init__(self, writer: Any, interval: int) -> None:
        if not hasattr(writer, "add_scalar"):
            raise TypeError(
                f"writer must be a TensorBoard SummaryWriter, not {type(writer).__name__}. In "
                "Lightning, pass self.logger.experiment."
            )
        self._writer, self._interval = writer, interval
        self._laid_out = False
        self._worst: dict[str, float] = {}

    def note(self, violations: Mapping[str, float]) -> None:
        """Keep the worst since the last entry: a costly constraint's shows only at its checks."""
        self._worst = {name: max(v, self._worst.get(name, 0.0)) for name, v in violations.items()}

    def is_due(self, step: int) -> bool:
        return step == 1 or step % self._interval == 0

    def write(self, record: StepRecord, multipliers: Mapping[str, Tensor]) -> None:
        scalars = {tag: getattr(record, field) for field, tag in _TAGS.items()}
        scalars = {tag: value for tag, value in scalars.items() if value is not None}
        charts, violations, self._worst = {}, self._worst, {}
        for name, violation in violations.items():
            entries = multipliers[name].reshape(-1)
            if len(entries) > _ENTRIES_SHOWN:
                shown = {f"sqp_multiplier/{name}/largest": float(entries.abs().max())}
            else:
                shown = {f"sqp_multiplier/{name}/{i}": y for i, y in enumerate(entries.tolist())}
            scalars |= {f"sqp_violation/{name}": violation, **shown}
            if shown:
                charts[name] = _chart(*shown)
        if not self._laid_out:
            self._writer.add_custom_scalars(_layout(scalars, charts))
            self._laid_out = True
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, record.step)


def _chart(*tags: str) -> list[Any]:
    """TensorBoard reads the tags of a chart as regular expressions."""
    return ["Multiline", [f"^{re.escape(tag)}$" for tag in tags]]


def _layout(scalars: Mapping[str, float], multipliers: dict[str, Any]) -> dict[str, Any]:
    def under(prefix: str) -> list[str]:
        return [tag for tag in scalars if tag.startswith(prefix)]

    progress = {"loss": under("sqp/loss"), "violation by constraint": under("sqp_violation/")}
    layout = {
        "Progress": {title: _chart(*tags) for title, tags in progress.items() if tags},
        "Multipliers": multipliers,
        "Step": {tag.partition("/")[2]: _chart(tag) for tag in under("sqp_step/")},
        "QP effort": {tag.partition("/")[2]: _chart(tag) for tag in under("sqp_qp/")},
    }
    return {category: charts for category, charts in layout.items() if charts}
