"""Calling a constraint's function: on the parameters' device, and without a trace on the model."""

import contextlib
import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_sqp.common.overrides import Overrides
from torch_sqp.common.tensors import copied_to
from torch_sqp.data.watch import Watch
from torch_sqp.distributed.ranks import Ranks
from torch_sqp.evaluation.isolation import ConstraintGuard, RandomState, full_precision, unwrap
from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.problem.statement import Statement

# The buffer of spectral_norm's power iteration, in its new and its old form.
_ITERATED = {"_u", "weight_u"}


def _entries(container: Any) -> list[Any]:
    return [*container, *container.values()] if isinstance(container, dict) else list(container)


class Caller:
    def __init__(self, statement: Statement, label: str, flat: FlatParameters, ranks: Ranks):
        self.statement, self.label, self._flat, self._ranks = statement, label, flat, ranks
        self._guard = ConstraintGuard(statement.is_per_sample)
        self._needs_grad, self._draws_numbers = True, False
        # The tensors in the function's closure.
        self._captured: list[Tensor] = []
        self.read_args()
        self._watch_data()

    @property
    def _fn(self) -> Callable[..., Any]:
        return self._adapted(self.statement.fn)

    @property
    def _smooth_fn(self) -> Callable[..., Any]:
        """The function that is differentiated."""
        surrogate = self.statement.surrogate
        return self._fn if surrogate is None else self._adapted(surrogate)

    def _adapted(self, fn: Any) -> Callable[..., Any]:
        return fn if self._flat.modules is None else self._flat.modules.calling(fn)

    def read_args(self) -> None:
        """Take the arguments as they are now: modules unwrapped, data on the parameters' device."""
        nodes: list[Any] = []  # Flattening shows `is_leaf` every container on its way.
        leaves, spec = tree_flatten(self.statement.args, is_leaf=cast(Any, nodes.append))
        self._containers = [(n, _entries(n)) for n in nodes if isinstance(n, list | dict | deque)]
        self._guard.roots.update((id(each), each) for each in leaves if isinstance(each, nn.Module))
        self._args: tuple[Any, ...] = tree_unflatten(map(self._usable, leaves), spec)

    def _watch_data(self) -> None:
        """Watches the tensors among the arguments, in `data=`, and in the function's closure."""
        samples, trained = self.statement.samples, self._flat.positions
        given = [*tree_leaves(self.statement.args), *(() if samples is None else samples.tensors())]
        self._watch = Watch(each for each in (*given, *self._captured) if id(each) not in trained)

    def data_has_changed(self) -> bool:
        for container, earlier in self._containers:
            entries = _entries(container)
            if len(entries) != len(earlier) or any(map(operator.is_not, entries, earlier)):
                return True
        return self._watch.sees_change()

    def _usable(self, arg: Any) -> Any:
        """Data is copied if it is on another device, or if autograd could not save it."""
        if not isinstance(arg, Tensor):
            return unwrap(arg) if isinstance(arg, nn.Module) else arg
        if arg.device == self._flat.device and not arg.is_inference():
            return arg
        return copied_to(arg.detach(), self._flat.device).requires_grad_(arg.requires_grad)

    @contextlib.contextmanager
    def _isolated(self) -> Iterator[None]:
        flat = self._flat
        with Overrides() as overrides, full_precision(flat.device):
            if flat.modules is not None:
                overrides.callback(flat.modules.reshard)
            if self._draws_numbers:
                overrides.callback(RandomState(flat.device).restore)
            self._guard.shield(overrides)
            yield
        self._guard.has_watched = True

    def _call(self, args: Sequence[Any]) -> Tensor:
        with torch.set_grad_enabled(self._needs_grad):
            output = self._fn(*args)
        if self.statement.jacobian is not None and isinstance(output, np.ndarray | float):
            output = torch.as_tensor(np.array(output), device=self._flat.host)
        if not isinstance(output, Tensor) or output.is_complex():
            found = output.dtype if isinstance(output, Tensor) else type(output).__name__
            raise TypeError(
                f"{self.label} must return one real tensor, not {found}. Join several values "
                "with torch.stack or torch.cat, and do not call .item()."
            )
        return output.detach()

    def _forward(self, args: Sequence[Any]) -> tuple[Tensor, Tensor]:
        """fn's result, and the same or its surrogate's with a graph. Call it isolated."""
        statement = self.statement
        with torch.enable_grad():
            if statement.surrogate is None or statement.straight_through:
                smooth = self._fn(*args)
                return smooth.detach(), smooth
            return self._call(args), self._smooth_fn(*args)

    def update_spectral_norms(self) -> None:
        """Let their power iterations go on, as an ordinary call in training mode would."""
        modules = self._guard.modules.values()
        if any(_ITERATED & set(each._buffers.keys()) and each.training for each in modules):
            with Overrides() as overrides:
                for norm in self._guard.running_norms():  # The steps take these as constants.
                    overrides.attribute(norm, "training", False)
                self._call(self._args)

    def moving_norms(self) -> Sequence[nn.Module]:
        """The layers whose running statistics the values depend on, and training changes."""
        return [norm for norm in self._guard.running_norms() if norm.training]

    def following(self) -> Overrides:
        """Inside, derivatives allow for BatchNorm's running statistics following the parameters."""
        overrides = Overrides()
        overrides.attribute(self._guard, "following", bool(self.moving_norms()))
        return overrides

    def _align_statistics(self) -> None:
        """Each rank's forward pass moves its own running statistics, but there is one model."""
        if self._ranks.size > 1:
            for norm in self._guard.running_norms():
                self._ranks.mean(norm.running_mean)
                self._ranks.mean(norm.running_var)
