"""What a DeepXDE condition needs before it can be held at every point, or at a draw of them."""

import copy
import inspect
from collections.abc import Sequence
from typing import Any

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
from torch import Tensor

from torch_sqp.errors import warn

OBSERVATIONS = (dde.icbc.PointSetBC, dde.icbc.PointSetOperatorBC)
_WITH_NORMALS = (dde.icbc.NeumannBC, dde.icbc.RobinBC)
# Errors of shape (N, N) may be meant if N is no more than a system's number of components.
_MOST_COMPONENTS = 9


def lacks_normal(bc: Any, places: np.ndarray) -> np.ndarray:
    """A mask (p,) of the `places` (p, D) where `bc` needs a normal, but two faces meet.

    DeepXDE takes the mean of their normals there, or either one. As a constraint, one such wrong
    row spoils the whole solution.
    """
    return _is_corner(bc.geom if isinstance(bc, _WITH_NORMALS) else None, places)


def warn_of_zero_normals(name: str, bc: Any, places: np.ndarray) -> None:
    if isinstance(bc, _WITH_NORMALS) and len(places):
        normals = bc.geom.boundary_normal(places[:: 1 + len(places) // 100])
        if normals.any(1).mean() < 0.5:
            warn(
                f"{name} limits no derivative, since the normal is zero at most of its points, as "
                "it is at the initial time. State an initial velocity with an OperatorBC."
            )


def warn_of_broadcasting(name: str, errors: Sequence[Tensor]) -> None:
    for each in errors:
        if each.shape[1:] == each.shape[:1] and each.numel() > _MOST_COMPONENTS**2:
            warn(
                f"{name} has an error for each pair of its points. A term of shape (N,) has "
                "probably met one of shape (N, 1): give every term the shape (N, 1)."
            )


def _is_corner(shape: Any, places: np.ndarray) -> np.ndarray:
    is_close = dde.utils.isclose
    if isinstance(shape, dde.geometry.GeometryXTime):
        return _is_corner(shape.geometry, places[:, :-1])
    if isinstance(shape, dde.geometry.Hypercube):
        return (is_close(places, shape.xmin) | is_close(places, shape.xmax)).sum(1) > 1
    if isinstance(shape, dde.geometry.Polygon):
        return is_close(places[:, None], shape.vertices).all(2).any(1)
    if hasattr(shape, "geom2"):  # A union, difference or intersection.
        return _is_corner(shape.geom1, places) | _is_corner(shape.geom2, places)
    return np.zeros(len(places), dtype=bool)


class _Cached:
    """A function of a condition's places, such as its target values, that DeepXDE has cached.

    The cache goes by the id of the array of all `places`, out of which a draw takes `rows`.
    """

    def __init__(self, function: Any, places: Any = None, rows: Any = None) -> None:
        self.function, self._places, self._rows = function, places, rows

    def __call__(self, places: np.ndarray, start: int, stop: int, _: Any) -> Tensor:
        if self._rows is None:
            values = self.function(places, start, stop, None)
        else:
            first, last = (each * len(self._places) // len(places) for each in (start, stop))
            values = self.function(self._places, first, last, None)
        if values.requires_grad:  # It holds an unknown, which has moved since.
            return self.function.__wrapped__(places[start:stop])
        return values if self._rows is None else _picked(values, self._rows[start:stop] - first)


def _picked(values: Tensor, rows: Tensor) -> Tensor:
    return values[rows] if values.dim() and len(values) > 1 else values


def follow_unknowns(bc: Any) -> None:
    """Have `bc` compute trainable target values anew each time. DeepXDE keeps the first ones."""
    for name, value in vars(bc).items():
        if inspect.isfunction(value) and value.__code__.co_name == "wrapper_cache":
            setattr(bc, name, _Cached(value))


def at_rows(bc: Any, places: np.ndarray, rows: Tensor) -> Any:
    """A copy of `bc` for these `rows` of its `places` alone. It needs `follow_unknowns` first."""
    part = copy.copy(bc)
    for name, value in vars(bc).items():
        if isinstance(value, _Cached):
            setattr(part, name, _Cached(value.function, places, rows))
    if isinstance(bc, OBSERVATIONS) and bc.batch_size is not None:
        part.batch_indices = bc.batch_indices[rows.cpu().numpy()]
    elif isinstance(bc, OBSERVATIONS):
        part.values = _picked(bc.values, rows)
    return part
