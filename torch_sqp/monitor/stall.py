"""Noticing a violation that has stopped falling."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

_WINDOW = 100
# Over a window the least violation must fall to this share of the previous window's.
_PROGRESS = 0.9
# Violations below this share of the largest seen, or below the floor, are step noise or round-off.
_NOISE_SHARE, _FLOOR = 1e-2, 1e-4


@dataclass
class _History:
    peak: float = 0.0
    previous: float = math.inf
    least: float = math.inf
    most: float = 0.0
    reported: bool = False


class StallWatch:
    def __init__(self, window: int = _WINDOW) -> None:
        self.window = window
        self._histories: dict[str, _History] = {}

    def forget(self, name: str) -> None:
        """The constraint's limits have moved, so its earlier violations say nothing."""
        self._histories.pop(name, None)

    def check(
        self, step: int, violations: Mapping[str, float], describe: Callable[[str], str] = repr
    ) -> list[str]:
        """One message for each constraint that has now stalled for the first time."""
        messages = []
        for name, violation in violations.items():
            history = self._histories.get(name) or self._histories.setdefault(name, _History())
            history.least, history.most = (
                min(history.least, violation),
                max(history.most, violation),
            )
            if step % self.window:
                continue
            history.peak = max(history.peak, history.most)
            # After a feasible start, the first window only says where the fall begins.
            large = min(history.least, history.previous) > max(_NOISE_SHARE * history.peak, _FLOOR)
            if large and history.least > _PROGRESS * history.previous and not history.reported:
                history.reported = True
                messages.append(
                    f"the violation of constraint {describe(name)} has stopped falling: it stayed "
                    f"above {history.least:.3g} for {self.window} steps, and fell by less than a "
                    "tenth. It may contradict another constraint or a bound, have no gradient "
                    "here, or need a lower lr. If it began far off, and is no limit that training "
                    "itself should reach, call restore() before training."
                )
            history.previous, history.least, history.most = history.least, math.inf, 0.0
        return messages
