"""A DeepXDE model's losses as functions with one row a point, from which a step can draw.

For an operator, a point is a pair of an input function and a place.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
import torch
from torch import Tensor, nn

from torch_sqp.common.refusal import may_refuse
from torch_sqp.common.tensors import are_close
from torch_sqp.data.sources import own_randomness
from torch_sqp.evaluation.probing import nudged
from torch_sqp.evaluation.survey import EXAMINED_POINTS
from torch_sqp.integrations.deepxde_conditions import (
    OBSERVATIONS,
    at_rows,
    follow_unknowns,
    lacks_normal,
    warn_of_broadcasting,
    warn_of_zero_normals,
)
from torch_sqp.integrations.deepxde_targets import paired, weights_of
from torch_sqp.problem.least_squares import LeastSquares

# These lay the images of their points out after the points.
_TWO_SIDED = (dde.icbc.PeriodicBC, dde.icbc.Interface2DBC)
# These are any function of the inputs and outputs.
_FREE_FORM = (dde.icbc.OperatorBC, dde.icbc.PointSetOperatorBC)
# The most fresh points in a step.
_MOST_FRESH = 4096
# The points at which a condition's shape is checked.
_FEW_POINTS = 32


class _Points(NamedTuple):
    """Places (p, D), their auxiliary variables, and the numbers (p,) of their input functions."""

    places: Tensor
    auxiliary: Tensor | None
    owners: Tensor | None

    def at(self, rows: Any) -> "_Points":
        parts: list[Any] = [None if each is None else each[rows] for each in self]
        return _Points(*parts)


class Terms:
    """The model's equation and conditions, each evaluated at its own training points alone.

    DeepXDE hands a user's function those of all terms. So does this, if the function can tell.
    """

    def __init__(
        self,
        model: Any,
        parameters: Sequence[Tensor],
        bcs: Sequence[Any],
        hard: Sequence[Any],
        weights: Sequence[float] | None,
    ) -> None:
        self._net, self.data, self._parameters = model.net, model.data, parameters
        self._like = next(model.net.parameters())
        self._functions: Tensor | None = None
        self._is_product = isinstance(self.data, dde.data.PDEOperatorCartesianProd)
        self._pde = self.data.pde if isinstance(self.data, dde.data.PDE) else self.data.pde.pde
        # Kept alive for the sake of DeepXDE's reported losses: see `_Condition`.
        self._seen: list[Any] = []
        self.conditions = [
            _Condition(self, self._repeated(bc), f"{type(bc).__name__}_{number}", bc in hard)
            for number, bc in enumerate(bcs)
        ]
        self._follow_points()
        self.equations, self._is_pointwise = 0, True
        if self._pde is not None:
            self._is_pointwise = self.is_pointwise(functools.partial(self._errors, self._net))
            some = self.points.at(slice(2)) if self._is_pointwise else self.points
            self.equations = len(errors := self._errors(self._net, some))
            warn_of_broadcasting("the equation", errors)
        self._take_weights(weights)

    def _take_weights(self, weights: Sequence[float] | None) -> None:
        expected = f"there are {self.equations} equations and {len(self.conditions)} conditions"
        self._weights = weights_of(weights, self.equations + len(self.conditions), expected)

    def is_pointwise(self, errors: Callable[[_Points], Sequence[Tensor]]) -> bool:
        """Whether a point has the same `errors` in another place, and beside other points."""
        last = len(self.points.places) - 1
        rows = np.linspace(0, last, EXAMINED_POINTS // 4).astype(int).tolist()
        with may_refuse(), nudged(self._parameters):
            first, second = errors(self.points.at(rows[:-1])), errors(self.points.at(rows[:0:-1]))
            return are_close([each.flip(0)[:-1] for each in second], [each[1:] for each in first])
        return False

    def _repeated(self, bc: Any) -> Any:
        """`bc`, with any observed values once for each function of a Cartesian product."""
        if not (self._is_product and isinstance(bc, OBSERVATIONS)):
            return bc
        if bc.batch_size is not None:
            raise ValueError("build an operator's observations without batch_size: a step draws")
        bc = copy.copy(bc)
        if torch.is_tensor(bc.values) and bc.values.dim():
            bc.values = bc.values.expand(len(bc.points), -1).repeat(self.data.num_func, 1)
        return bc

    def _at(self, start: int, stop: int | None, sides: int = 1) -> _Points:
        """These training points. Those of a product are laid out as (sides, functions, places)."""
        data, tensor, span = self.data, self._like.new_tensor, slice(start, stop)
        if self._functions is None:
            auxiliary = None if data.train_aux_vars is None else tensor(data.train_aux_vars[span])
            return _Points(tensor(data.train_x[span]), auxiliary, None)
        places, auxiliary = tensor(data.train_x[1]), tensor(data.train_aux_vars)
        numbers = torch.arange(len(places), device=places.device)[span]
        if not self._is_product:
            return _Points(places[span], auxiliary[span], numbers)
        owners = torch.arange(data.num_func, device=places.device)[:, None]
        grids = torch.broadcast_tensors(owners, numbers.view(sides, 1, len(numbers) // sides))
        owners, numbers = (each.flatten() for each in grids)
        return _Points(places[numbers], auxiliary[owners, numbers, None], owners)

    def _follow_points(self) -> None:
        """Take up the points that a callback has resampled or added."""
        data = self.data
        if self._seen and data.train_x is self._seen[-1]:
            return
        if isinstance(data.train_x, tuple):
            self._functions = _renewed(self._functions, self._like.new_tensor(data.train_x[0]))
        ends = np.cumsum([0, *(data.pde if self._is_product else data).num_bcs])
        # The equation's points begin at `_first`. An operator's functions never see the others.
        self._first = ends[-1] if self._functions is None else 0
        self.points = self._at(ends[-1] - self._first, None)
        for condition, start, stop in zip(self.conditions, ends, ends[1:], strict=False):
            condition.move_to(self._net, self._at(start, stop, condition.sides), start)
        self._seen.append(data.train_x)

    def takes_fresh_points(self) -> bool:
        """Whether the equation is stated on a geometry, and has a value at any point of it."""
        data, places = self.data, self.points.places
        is_plain = self._functions is None and self.points.auxiliary is None
        if not (is_plain and self._is_pointwise and self.equations and data.num_domain):
            return False
        with may_refuse():
            # A table of the training points would know neither fresh ones nor their neighbours.
            some, fresh = places[-2:], self._fresh_places(0)[:EXAMINED_POINTS]
            both = torch.cat([some, some.nextafter(places.mean(0)), fresh])
            found = self._residuals(self._net, both, None, None)
            return are_close([found[2:4]], [found[:2]]) and bool(found.isfinite().all())
        return False

    def _fresh_places(self, seed: int) -> Tensor:
        with own_randomness(seed):
            fresh = self.data.geom.random_points(min(self.data.num_domain, _MOST_FRESH), "pseudo")
        return self._like.new_tensor(fresh)

    def objective(self, seed: int | None, weights: Sequence[float] | None) -> LeastSquares:
        """Given a `seed`, the equation gets fresh points, unless anchors have replaced its own."""
        self._follow_points()
        self._take_weights(weights)
        points = self.points.at(slice(self._first, None)) if self._is_pointwise else self.points
        if seed is not None and self.data.train_x_all is not self.data.anchors:
            points = points._replace(places=torch.cat([points.places, self._fresh_places(seed)]))
        pairs = zip(self._weights[self.equations :], self.conditions, strict=True)
        blocks = [w * LeastSquares(c, self._net, c.numbers) for w, c in pairs if not c.is_hard]
        if self.equations:
            equations = LeastSquares(self._residuals, self._net, *points)
            blocks.insert(0, self.equations * equations)
        if not blocks:
            raise ValueError("the model has no equation and no observations: nothing to minimise")
        return sum(blocks[1:], blocks[0])

    def _errors(self, net: nn.Module, points: _Points) -> Sequence[Tensor]:
        takes_auxiliary = points.auxiliary is not None and dde.utils.get_num_args(self._pde) == 3
        with self.forward(net, points) as (inputs, outputs):
            errors = self._pde(inputs, outputs, *[points.auxiliary] * takes_auxiliary)
        return errors if isinstance(errors, list | tuple) else [errors]

    def _residuals(self, net: nn.Module, *points: Any) -> Tensor:
        """Columns whose mean square is the mean of the equations' weighted losses."""
        errors = self._errors(net, _Points(*points))
        first = 0 if self._is_pointwise else self._first
        parts = [error.reshape(len(points[0]), -1)[first:] for error in errors]
        share = sum(part.shape[1] for part in parts) / len(parts)
        pairs = zip(parts, self._weights, strict=False)
        return torch.cat([part * (w * share / part.shape[1]) ** 0.5 for part, w in pairs], dim=1)

    @contextlib.contextmanager
    def forward(self, net: Any, points: _Points) -> Iterator[tuple[Tensor, Tensor]]:
        """Inputs and outputs as DeepXDE's functions expect them."""
        net.auxiliary_vars = points.auxiliary
        try:
            with torch.enable_grad():
                inputs = points.places.detach().requires_grad_()
                if self._functions is None or points.owners is None:
                    yield inputs, net(inputs)
                elif self._is_product:
                    yield inputs, paired(net, [self._functions[points.owners]], inputs)
                else:
                    yield inputs, net((self._functions[points.owners], inputs))
        finally:
            dde.grad.clear()


def _renewed(old: Tensor | None, new: Tensor) -> Tensor:
    """`new`, in the memory of `old`. An optimizer watches a constraint's data for such changes."""
    if old is None or old.shape != new.shape:
        return new
    return old if torch.equal(old, new) else old.copy_(new)


class _Condition:
    """One condition's errors, as a function of the network and of some of their `numbers`."""

    _points: _Points

    def __init__(self, terms: Terms, bc: Any, name: str, is_hard: bool) -> None:
        self._terms, self.bc, self.name, self.is_hard = terms, bc, name, is_hard
        # DeepXDE caches targets by the id of the array, so no array may be freed or overwritten.
        self._arrays: list[np.ndarray] = []
        self.sides = 2 if isinstance(bc, _TWO_SIDED) else 1
        follow_unknowns(bc)

    def move_to(self, net: nn.Module, points: _Points, start: int) -> None:
        """Its `points` begin at `start` among the model's."""
        places, old = points.places, self._points.places if self._arrays else None
        if self.is_hard and not len(places):
            raise ValueError(
                f"{self.name} has no training points, so it would not hold. Raise num_boundary "
                "or num_initial, or check its on_boundary function."
            )
        if self.is_hard and old is not None and len(places) != len(old):
            raise ValueError(f"{self.name} is hard, so resampling must keep its number of points")
        has_moved = old is None or not torch.equal(places, old)
        self._points, self._start = points._replace(places=_renewed(old, places)), start
        if old is None:
            is_free = isinstance(self.bc, _FREE_FORM) and points.owners is None
            errors = functools.partial(self._free_form, net)
            self._sees_all = is_free and not self._terms.is_pointwise(errors)
        if has_moved:
            self._arrays.append(places.cpu().numpy().copy())
            self._is_void = torch.from_numpy(lacks_normal(self.bc, self._arrays[-1]))
            self.numbers = torch.arange(self._count_errors(net), device=places.device)
        if old is None and len(places):
            warn_of_zero_normals(self.name, self.bc, self._arrays[-1][~self._is_void.numpy()])
            warn_of_broadcasting(self.name, [self(net, self.numbers[:_FEW_POINTS])])

    def _free_form(self, net: nn.Module, points: _Points) -> list[Tensor]:
        with self._terms.forward(net, points) as (inputs, outputs):
            return [self.bc.func(inputs, outputs, points.places.cpu().numpy())]

    def _count_errors(self, net: nn.Module) -> int:
        """From two points. Only a condition that needs all of its points is given them."""
        count = len(self._arrays[-1]) // self.sides
        with may_refuse():
            if len(self._errors(net, torch.arange(2, device=self._points.places.device))) == 2:
                return count
        return len(self._errors(net, None))

    def __call__(self, net: nn.Module, numbers: Tensor) -> Tensor:
        with torch.enable_grad():
            if len(numbers) < len(self.numbers) == len(self._arrays[-1]) // self.sides:
                errors = self._errors(net, numbers)
            else:
                errors = self._errors(net, None)[numbers]
            if self._is_void.any():
                errors = errors * ~self._is_void.to(errors.device)[numbers, None]
            return errors

    def _errors(self, net: nn.Module, numbers: Tensor | None) -> Tensor:
        bc, array, points, further = self.bc, self._arrays[-1], self._points, {}
        if self._sees_all:
            with self._terms.forward(net, self._terms.points) as (inputs, outputs):
                span = self._start, self._start + len(array)
                errors = bc.error(self._terms.data.train_x, inputs, outputs, *span)
            return errors if numbers is None else errors[numbers]
        if numbers is not None:
            rows = torch.cat([numbers + i * len(array) // self.sides for i in range(self.sides)])
            bc, points, array = at_rows(bc, array, rows), points.at(rows), array[rows.cpu().numpy()]
        if points.owners is not None and points.auxiliary is not None:
            is_array = isinstance(self._terms.data, dde.data.PDEOperator)
            further["aux_var"] = points.auxiliary.cpu().numpy() if is_array else points.auxiliary
        with self._terms.forward(net, points) as (inputs, outputs):
            return torch.atleast_1d(bc.error(array, inputs, outputs, 0, len(array), **further))
