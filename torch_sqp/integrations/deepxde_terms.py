"""A DeepXDE model's losses as functions with one row a point, from which a step can draw.

For an operator, a point is a pair of an input function and a place.
"""

import contextlib
import copy
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import deepxde as dde  # type: ignore[import-untyped, import-not-found, unused-ignore]
import numpy as np
import torch
from torch import Tensor, nn

from torch_sqp.common.tensors import are_close
from torch_sqp.data.sources import own_randomness
from torch_sqp.integrations.deepxde_conditions import (
    OBSERVATIONS,
    at_rows,
    follow_unknowns,
    lacks_normal,
)
from torch_sqp.jacobians.autodiff import may_refuse
from torch_sqp.problem.least_squares import LeastSquares

# The kinds of data that state an equation, and those that give the outputs themselves.
EQUATIONS = (dde.data.PDE, dde.data.PDEOperator, dde.data.PDEOperatorCartesianProd)
_PRODUCTS = (dde.data.TripleCartesianProd, dde.data.QuadrupleCartesianProd)
TARGETS = (dde.data.Function, dde.data.DataSet, dde.data.Triple, dde.data.Quadruple, *_PRODUCTS)
# These lay the images of their points out after the points.
_TWO_SIDED = (dde.icbc.PeriodicBC, dde.icbc.Interface2DBC)
# The pairs that are read from the diagonal of one Cartesian product.
_DIAGONAL = 1024
# The most fresh points in a step, and the training points at which an equation is examined.
_MOST_FRESH, _EXAMINED = 4096, 2


def is_one_of(data: Any, kinds: Sequence[type]) -> bool:
    """Subclasses with other losses, such as integral equations, lay their points out otherwise."""
    methods = ("losses", "losses_train", "train_next_batch")
    return any(
        all(getattr(type(data), name, None) is getattr(kind, name) for name in methods)
        for kind in kinds
    )


def fit(model: Any, inputs: Any, targets: np.ndarray) -> LeastSquares:
    """The weighted mean square error on one batch of data that has targets."""
    like = next(model.net.parameters())
    is_operator = isinstance(inputs, tuple)
    *functions, places, values = (
        torch.as_tensor(each).to(like) for each in (*(inputs if is_operator else [inputs]), targets)
    )

    def misfit(net: nn.Module, values: Tensor, *inputs: Tensor) -> Tensor:
        return net(inputs if is_operator else inputs[0]).reshape(values.shape) - values

    def paired_misfit(net: nn.Module, values: Tensor, pairs: Tensor) -> Tensor:
        own = [each[pairs // len(places)] for each in functions]
        return _paired(net, own, places[pairs % len(places)]).reshape(values.shape) - values

    if isinstance(model.data, _PRODUCTS):
        values = values.flatten(0, 1)
        pairs = torch.arange(len(values), device=like.device)
        loss = LeastSquares(paired_misfit, model.net, values, pairs)
    else:
        loss = LeastSquares(misfit, model.net, values, *functions, places)
    return _weights(model.loss_weights, 1, "the data have one loss")[0] * loss


def _weights(given: Sequence[float] | None, count: int, expected: str) -> list[float]:
    weights = [1.0] * count if given is None else [float(each) for each in given]
    if len(weights) != count:
        raise ValueError(f"loss_weights has {len(weights)} entries, but {expected}")
    return weights


def _paired(net: Any, functions: Sequence[Tensor], places: Tensor) -> Tensor:
    """The outputs (p, k) of a network for Cartesian products, for function i at place i alone."""
    if type(net) is dde.nn.DeepONetCartesianProd and net._output_transform is None:
        net.merge_branch_trunk = lambda a, b, i: (a * b).sum(1, keepdim=True) + net.b[i]
        try:
            return net((*functions, places)).flatten(1)
        finally:
            del net.merge_branch_trunk
    chunks = zip(*(each.split(_DIAGONAL) for each in (*functions, places)), strict=True)
    diagonals = [net(chunk).diagonal().movedim(-1, 0) for chunk in chunks]
    return torch.cat([each.reshape(len(each), -1) for each in diagonals])


@torch.no_grad()
def check_pairs(net: nn.Module, data: Any) -> None:
    """Refuse a network whose outputs on a Cartesian product are not those of its pairs."""
    if not isinstance(data, (dde.data.PDEOperatorCartesianProd, *_PRODUCTS)):
        return
    tensor = next(net.parameters()).new_tensor
    functions, places = [tensor(each[:2]) for each in data.train_x[:-1]], tensor(data.train_x[-1])
    whole = net((*functions, places))
    some = torch.arange(len(places) - 1, -1, -2, device=places.device)[:_DIAGONAL]
    owners = torch.arange(len(some), device=places.device) % len(whole)
    with may_refuse():
        found = _paired(net, [each[owners] for each in functions], places[some])
        if are_close([found], [whole[owners, some].reshape(len(some), -1)]):
            return
    raise TypeError(
        f"this {type(net).__name__} cannot be evaluated for one function at one point, as a "
        "step needs. A fixed basis or a transform that mixes points prevents that."
    )


class _Points(NamedTuple):
    """Places (p, D), their auxiliary variables, and the numbers (p,) of their input functions."""

    places: Tensor
    auxiliary: Tensor | None
    owners: Tensor | None


class Terms:
    """The model's equation and conditions, each evaluated at its own training points alone."""

    def __init__(
        self, model: Any, bcs: Sequence[Any], hard: Sequence[Any], weights: Sequence[float] | None
    ) -> None:
        self._net, self.data = model.net, model.data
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
        self.equations = 0 if self._pde is None else self._count_equations()
        expected = f"there are {self.equations} equations and {len(bcs)} conditions"
        self._weights = _weights(weights, self.equations + len(bcs), expected)

    def _count_equations(self) -> int:
        """From two points. Only a function that needs all of its points is given them."""
        some: list[Any] = [None if each is None else each[:_EXAMINED] for each in self._inside]
        with may_refuse():
            return len(self._errors(self._net, _Points(*some)))
        return len(self._errors(self._net, self._inside))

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
        for condition, start, stop in zip(self.conditions, ends, ends[1:], strict=False):
            condition.move_to(self._net, self._at(start, stop, condition.sides))
        self._inside = self._at(ends[-1], None)
        self._seen.append(data.train_x)

    @functools.cached_property
    def takes_fresh_points(self) -> bool:
        """Whether the equation is stated on a geometry, and for each of its points alone."""
        if not (type(self.data.train_x) is np.ndarray and self.equations and self.data.num_domain):
            return False
        some = self._inside.places[:_EXAMINED]
        with may_refuse():
            alone, joined = (
                self._residuals(self._net, *points)[: len(some)]
                for points in (_Points(some, None, None), self._with_fresh(some, 0, _EXAMINED))
            )
            return self._inside.auxiliary is None and are_close([joined], [alone])
        return False

    def _with_fresh(self, places: Tensor, seed: int, most: int = _MOST_FRESH) -> _Points:
        with own_randomness(seed):
            fresh = self.data.geom.random_points(min(self.data.num_domain, most), "pseudo")
        return _Points(torch.cat([places, places.new_tensor(fresh)]), None, None)

    def objective(self, seed: int | None) -> LeastSquares:
        """Given a `seed`, the equation gets fresh points beside its training points."""
        self._follow_points()
        inside = self._inside if seed is None else self._with_fresh(self._inside.places, seed)
        pairs = zip(self._weights[self.equations :], self.conditions, strict=True)
        blocks = [w * LeastSquares(c, self._net, c.numbers) for w, c in pairs if not c.is_hard]
        if self.equations:
            equations = LeastSquares(self._residuals, self._net, *inside)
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
        parts = [error.reshape(len(points[0]), -1) for error in self._errors(net, _Points(*points))]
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
                    yield inputs, _paired(net, [self._functions[points.owners]], inputs)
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

    def move_to(self, net: nn.Module, points: _Points) -> None:
        places, old = points.places, self._points.places if self._arrays else None
        if self.is_hard and not len(places):
            raise ValueError(
                f"{self.name} has no training points, so it would not hold. Raise num_boundary "
                "or num_initial, or check its on_boundary function."
            )
        if self.is_hard and old is not None and len(places) != len(old):
            raise ValueError(f"{self.name} is hard, so resampling must keep its number of points")
        has_moved = old is None or not torch.equal(places, old)
        self._points = points._replace(places=_renewed(old, places))
        if has_moved:
            self._arrays.append(places.cpu().numpy().copy())
            self._is_void = torch.from_numpy(lacks_normal(self.bc, self._arrays[-1]))
            self.numbers = torch.arange(self._count_errors(net), device=places.device)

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
        if numbers is not None:
            rows = torch.cat([numbers + i * len(array) // self.sides for i in range(self.sides)])
            some: list[Any] = [None if each is None else each[rows] for each in points]
            bc, points = at_rows(bc, array, rows), _Points(*some)
            array = array[rows.cpu().numpy()]
        if points.owners is not None and points.auxiliary is not None:
            is_array = isinstance(self._terms.data, dde.data.PDEOperator)
            further["aux_var"] = points.auxiliary.cpu().numpy() if is_array else points.auxiliary
        with self._terms.forward(net, points) as (inputs, outputs):
            return torch.atleast_1d(bc.error(array, inputs, outputs, 0, len(array), **further))
