"""Limits as people write them, checked and turned into float64 tensors."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sqp.data.watch import Watch, shares_memory
from torch_sqp.distributed.sharding import whole
from torch_sqp.qp.projection import Box

# Limits of up to this many entries are compared by value in every step, in about a microsecond.
COMPARED_UP_TO = 1024
_TRAINABLE = (
    "To train it, move it into a constraint's function, as in Constraint(lambda m, c: fn(m) - c, "
    "model, c, equals=0). To keep its present value, pass it with .detach().clone()."
)


def as_limit(value: Any, what: str) -> Tensor:
    """A private float64 copy, on the CPU, of a number, list, array or tensor."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"{what} requires a gradient, but limits get none. {_TRAINABLE}")
    try:
        if isinstance(value, Tensor):
            limit = whole(value.detach()).cpu()
        else:
            limit = torch.from_numpy(np.array(value))
    except RuntimeError as error:  # NumPy was refused a listed tensor that requires a gradient.
        raise ValueError(f"{what} cannot be read: {error} {_TRAINABLE}") from error
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a number or an array of numbers, not {value!r}") from error
    if limit.is_complex():
        raise TypeError(f"{what} must be real, not {limit.dtype}")
    if limit.isnan().any():
        raise ValueError(f"{what} holds NaN; use None or infinity for no limit")
    return limit.to(torch.float64, copy=True)


def as_box(lower: Any, upper: Any, owner: str) -> Box:
    """Checked limits, with None for no limit. `owner` names them in errors."""
    lower = as_limit(-np.inf if lower is None else lower, f"lower of {owner}")
    upper = as_limit(np.inf if upper is None else upper, f"upper of {owner}")
    try:
        crossed = lower > upper
    except RuntimeError as error:
        raise ValueError(
            f"{owner}: lower has shape {tuple(lower.shape)} and upper {tuple(upper.shape)}, "
            "which do not broadcast"
        ) from error
    if crossed.any():
        low, high = (float(limit.expand_as(crossed)[crossed][0]) for limit in (lower, upper))
        raise ValueError(f"{owner}: lower ({low:g}) is above upper ({high:g})")
    if lower.isposinf().any() or upper.isneginf().any():
        raise ValueError(
            f"{owner}: no value can reach a lower limit of inf or an upper one of -inf"
        )
    return Box(lower, upper)


def spread(box: Box, shape: torch.Size, owner: str) -> Box:
    """Views of the limits in `shape`. Limits never enlarge the thing that they limit."""
    try:
        return Box(box.lower.expand(shape), box.upper.expand(shape))
    except RuntimeError as error:
        raise ValueError(
            f"{owner} has shape {tuple(shape)}, to which its limits, of shapes "
            f"{tuple(box.lower.shape)} and {tuple(box.upper.shape)}, do not broadcast"
        ) from error


def check_axis(limits: Iterable[Tensor], shape: torch.Size, owner: str) -> None:
    """Refuse limits that may be meant one a point, for values of this `shape` with a row a point.

    Broadcasting aligns the last axes, and so would read them as one a column.
    """
    for limit in limits:
        if not 0 < limit.dim() < len(shape) or len(limit) != shape[0] or not limit.numel():
            continue
        fits = all(size in (1, full) for size, full in zip(limit.shape, shape, strict=False))
        if fits and limit.min() < limit.max():
            ones = (1,) * (len(shape) - limit.dim())
            raise ValueError(
                f"{owner} has shape {tuple(shape)}, so its limits of shape {tuple(limit.shape)} "
                f"could run along either axis. Give them shape {(*limit.shape, *ones)} for one "
                f"limit a point, or {(*ones, *limit.shape)} for the same limits at every point."
            )


class Limits:
    """A constraint's `equals`, or its `lower` and `upper`, which may change between steps."""

    def __init__(self, equals: Any, lower: Any, upper: Any, owner: str) -> None:
        if (equals is None) == (lower is None and upper is None):
            raise ValueError(f"{owner}: give either equals, or lower and/or upper")
        self._owner = owner
        given = {"lower": lower, "upper": upper} if equals is None else {"equals": equals}
        self.given: dict[str, Any] = dict.fromkeys(given)
        # The values at the time of assignment.
        self._assigned: dict[str, Tensor | None] = {}
        self._box: Box | None = None
        for key, value in given.items():
            self.assign(key, value)
        self.box()

    def assign(self, key: str, value: Any) -> None:
        """Whether `lower` is above `upper` is left to `box`, so that either can be moved first."""
        if key not in self.given or (key == "equals" and value is None):
            raise ValueError(
                f"{self._owner} was made with {' and '.join(self.given)}, so {key} cannot be set "
                f"to {value!r}. For another kind of limit, make a new constraint."
            )
        copy = None if value is None else as_limit(value, f"{key} of {self._owner}")
        if copy is not None and not isinstance(value, Tensor):
            value = copy.clone() if copy.dim() else float(copy)
        self.given[key], self._assigned[key], self._box = value, copy, None

    def part_from(self, parameters: Sequence[Tensor]) -> None:
        """`parameter.detach()` as a limit means its value then: it must not follow training."""
        for key, value in self.given.items():
            if shares_memory(value, parameters) and not value.requires_grad:
                self.assign(key, self._assigned[key])

    def is_read_as(self, box: Box | None) -> bool:
        """Whether `box`, an earlier result of `box()`, is still right."""
        return box is not None and box is self._box and not self._watch.sees_change()

    def box(self) -> Box:
        """The checked limits. It is the same object for as long as they stay the same."""
        if self._box is None or self._watch.sees_change():
            if "equals" in self.given:
                value = as_limit(self.given["equals"], f"equals of {self._owner}")
                self._box = as_box(value, value, self._owner)
            else:
                self._box = as_box(self.given["lower"], self.given["upper"], self._owner)
            self.is_equality = bool((self._box.lower == self._box.upper).all())
            self._watch: Watch = Watch(self.given.values(), COMPARED_UP_TO)
        return self._box
