"""What a DeepXDE condition needs before it can be held at every point."""

from typing import Any

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np

# These cache their values, if those are a function of the places alone.
_CACHING = (dde.icbc.DirichletBC, dde.icbc.NeumannBC, dde.icbc.IC, dde.icbc.Interface2DBC)


def lacks_normal(bc: Any, places: np.ndarray) -> np.ndarray:
    """A mask (p,) of the `places` (p, D) where `bc` needs a normal, but two faces meet.

    DeepXDE takes the mean of their normals there, or either one. As a constraint, one such wrong
    row spoils the whole solution.
    """
    uses_normal = isinstance(bc, dde.icbc.NeumannBC | dde.icbc.RobinBC)
    return _is_corner(bc.geom if uses_normal else None, places)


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


def follow_unknowns(bc: Any) -> None:
    """Have `bc` compute trainable target values anew each time. DeepXDE keeps the first ones."""
    if not (isinstance(bc, _CACHING) and hasattr(bc.func, "__wrapped__")):
        return
    cached, function = bc.func, bc.func.__wrapped__

    def targets(places: np.ndarray, start: int, stop: int, auxiliary: Any) -> Any:
        first = cached(places, start, stop, auxiliary)
        is_stale = first.requires_grad and dde.utils.get_num_args(function) == 1
        return function(places[start:stop]) if is_stale else first

    bc.func = targets
