"""Checks of hyperparameters, with one wording for all of them."""

import math
from typing import Any


def number(name: str, value: Any, interval: str) -> float:
    """`value` as a float, if it lies in `interval`, written as in "(0, 1]"."""
    try:
        if isinstance(value, str | bool):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number in {interval}, not {value!r}") from None
    low, high = map(float, interval[1:-1].split(","))
    on_closed_end = (result == low and interval[0] == "[") or (
        result == high and interval[-1] == "]"
    )
    if not (low < result < high or on_closed_end) or math.isnan(result):
        raise ValueError(f"{name} must lie in {interval}, not {value!r}")
    return result


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    return int(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value
