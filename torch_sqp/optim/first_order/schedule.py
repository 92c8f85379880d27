"""What a parameter group's learning rate says about the stage of its schedule."""

from collections.abc import Sequence
from typing import NamedTuple

# Below this share of its peak, lr has run down.
_RUN_DOWN = 0.1


class Stage(NamedTuple):
    """A group's lr: in the last step that moved anything, at its peak, at the last restoration."""

    lr: float = 0.0
    peak: float = 0.0
    restored: float = 0.0

    @property
    def ratio(self) -> float:
        return self.lr / self.peak if self.peak else 1.0

    @property
    def has_restored(self) -> bool:
        return self.restored < self.peak / 100

    def has_run_down(self, lr: float) -> bool:
        return lr < _RUN_DOWN * self.peak

    def then(self, lr: float) -> tuple["Stage", bool]:
        """The stage of a step at `lr`, and whether that step restores feasibility.

        It does once lr has run down and halves, as in the last step of any schedule that reaches
        zero. For those that only approach it, it does at 1/1000 of the peak, 1/10,000 and so on.
        """
        peak = max(lr, self.peak)
        restored = self.restored if self.has_run_down(lr) else peak / 100
        is_due = self.has_run_down(lr) and 0 < lr <= max(0.51 * self.lr, restored / 10)
        return Stage(lr, peak, min(lr, restored) if is_due else restored), is_due


def restoration_lrs(stages: Sequence[Stage], lrs: Sequence[float]) -> list[float]:
    """How freely restoration may move each group, whose present learning rates are `lrs`.

    A group at 0 is frozen, unless its schedule has just taken it there or all groups are at 0.
    """
    if not any(stage.peak for stage in stages):
        return list(lrs) if any(lrs) else [1.0] * len(lrs)
    result = []
    for stage, lr in zip(stages, lrs, strict=True):
        has_ended = stage.lr > 0 and (stage.has_run_down(stage.lr) or not any(lrs))
        result.append(max(stage.peak, lr) if lr or has_ended else 0.0)
    return result
