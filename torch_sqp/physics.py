"""Constraints for physics-informed networks, and the derivatives that they and their losses need.

A field `u` is a module or function from points (N, D) to values (N,) or (N, K), where row i of the
output depends on point i alone. A last dimension of 1 is dropped, so a scalar field has shape (N,)
throughout. Time is one of the coordinates. The derivatives use torch.func, so they work inside
pointwise constraints and `LeastSquares`, and the points need no `requires_grad`.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp

from torch_sqp.problem.constraint import Constraint
from torch_sqp.problem.limits import as_limit

__all__ = [
    "boundary_values",
    "conserved_integral",
    "gradient",
    "initial_values",
    "laplacian",
    "normal_derivatives",
    "partial",
]

Field = Callable[[Tensor], Tensor]


def gradient(u: Field, points: Tensor) -> Tensor:
    """The gradient (N, D) of a scalar field."""
    values, pull_back = vjp(lambda x: _scalar(u, x), points)[:2]
    return pull_back(torch.ones_like(values))[0]


def partial(u: Field, points: Tensor, *coordinates: int) -> Tensor:
    """A derivative (N,) of a scalar field: `partial(u, points, 0, 0)` is ∂²u/∂x₀²."""
    if not coordinates:
        return _scalar(u, points)
    return gradient(lambda x: partial(u, x, *coordinates[1:]), points)[:, coordinates[0]]


def laplacian(u: Field, points: Tensor) -> Tensor:
    """The sum (N,) of a scalar field's second derivatives in all coordinates."""
    _, pull_back = vjp(lambda x: gradient(u, x), points)[:2]
    axes = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    terms = [pull_back(axis.expand_as(points))[0][:, i] for i, axis in enumerate(axes)]
    return torch.stack(terms).sum(0)


def boundary_values(u: Field, points: Tensor, values: Any, *, name: str = "boundary") -> Constraint:
    """u equals `values` at `points` (N, D): a number, an array, or a function of the points."""
    _check_points(points, name)
    return Constraint(
        _values, u, points, equals=_targets(values, points, name), name=name, pointwise=True
    )


def initial_values(
    u: Field, points: Tensor, values: Any, *, time: float = 0.0, name: str = "initial"
) -> Constraint:
    """u(t, x) equals `values` at t = `time` and x in `points` (N, D - 1). Time is coordinate 0."""
    _check_points(points, name)
    return boundary_values(
        u, _at_times(points.new_tensor([time]), points), _targets(values, points, name), name=name
    )


def normal_derivatives(
    u: Field, points: Tensor, normals: Tensor, values: Any, *, name: str = "normal_derivative"
) -> Constraint:
    """∇u · normal equals `values` at `points` (N, D), for unit `normals` (N, D) or (D,)."""
    _check_points(points, name)
    normals = torch.as_tensor(normals, dtype=points.dtype, device=points.device)
    if normals.shape not in (points.shape, points.shape[1:]):
        raise ValueError(
            f"{name}: normals must have shape {tuple(points.shape)} or {tuple(points.shape[1:])}, "
            f"not {tuple(normals.shape)}"
        )
    targets = _targets(values, points, name)
    return Constraint(
        _flux, u, points, normals.expand_as(points), equals=targets, name=name, pointwise=True
    )


def conserved_integral(
    u: Field,
    times: Tensor,
    points: Tensor,
    weights: Any,
    value: Any,
    *,
    density: Callable[[Field, Tensor], Tensor] | None = None,
    name: str = "conserved",
) -> Constraint:
    """Σᵢ weightsᵢ u(t, pointsᵢ) equals `value` at each t in `times` (T,). Time is coordinate 0.

    `points` (N, D - 1) and `weights`, (N,) or one number, are a quadrature rule in space.
    `density(u, points)` gives another integrand than u, such as an energy.
    """
    _check_points(points, name)
    times = torch.as_tensor(times, dtype=points.dtype, device=points.device).reshape(-1)
    weights = as_limit(weights, f"weights of {name}").to(points).reshape(-1)
    if len(weights) not in (1, len(points)):
        raise ValueError(f"{name}: {len(points)} points need as many weights, not {len(weights)}")

    def integrals(u: Field, grid: Tensor) -> Tensor:
        integrand = _scalar(u if density is None else lambda x: density(u, x), grid.flatten(0, 1))
        return (integrand.view(grid.shape[:2]) * weights.to(integrand)).sum(1)

    grid = _at_times(times, points).unflatten(0, (len(times), len(points)))
    return Constraint(integrals, u, grid, equals=value, name=name, pointwise=True)


def _values(u: Field, points: Tensor) -> Tensor:
    values = u(points)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _scalar(u: Field, points: Tensor) -> Tensor:
    values = _values(u, points)
    if values.shape != points.shape[:1]:
        raise ValueError(
            f"a scalar field must give shape (N,) or (N, 1) for N = {len(points)} points, not "
            f"{tuple(values.shape)}. Pick a component: lambda x: u(x)[:, 0]."
        )
    return values


def _flux(u: Field, points: Tensor, normals: Tensor) -> Tensor:
    return (gradient(u, points) * normals).sum(1)


def _at_times(times: Tensor, points: Tensor) -> Tensor:
    """Every pair (T·N, D) of a time and a point, time first."""
    column = times.repeat_interleave(len(points))[:, None]
    return torch.cat([column, points.repeat(len(times), 1)], dim=1)


def _targets(values: Any, points: Tensor, name: str) -> Tensor:
    targets = as_limit(values(points) if callable(values) else values, f"values of {name}")
    return targets[:, 0] if targets.shape[1:] == (1,) else targets


def _check_points(points: Tensor, name: str) -> None:
    if not isinstance(points, Tensor) or points.dim() != 2:
        found = tuple(points.shape) if isinstance(points, Tensor) else type(points).__name__
        raise ValueError(f"{name}: points must be a tensor of shape (N, D), not {found}")
