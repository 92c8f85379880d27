"""Limits as people write them, checked and turned into float64 tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sqp.qp.projection import Box


def as_limit(value: Any, what: str) -> Tensor:
    """A private float64 copy, on the CPU, of a number, list, array or tensor."""
    try:
        if isinstance(value, Tensor):
            limit = value.detach().cpu()
        else:
            limit = torch.from_numpy(np.array(value))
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
