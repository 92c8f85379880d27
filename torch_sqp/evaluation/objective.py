"""The closure of one step: its gradient here, and its gradient elsewhere on the same minibatch."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sqp.common.overrides import gradients_set_aside
from torch_sqp.common.tensors import widened
from torch_sqp.distributed import replicas
from torch_sqp.distributed.sharding import whole
from torch_sqp.errors import NonFiniteError
from torch_sqp.evaluation.isolation import ModuleGuard, RandomState
from torch_sqp.evaluation.problem import Problem
from torch_sqp.problem.parameters import Buffer

Closure = Callable[[], Any]


class Objective:
    """Calls `closure` under the autocast setting that held when this was made.

    Attributes:
        loss: What the closure returned.
        number: The same as a float averaged over the ranks, or None if it is no number.
        gradient_norm: The Euclidean norm of the step's gradient.
    """

    def __init__(self, closure: Closure | None, problem: Problem, guard: ModuleGuard) -> None:
        if closure is not None and not callable(closure):
            raise TypeError(
                f"closure must be a function that computes the loss and calls backward(), not a "
                f"{type(closure).__name__}"
            )
        self.closure, self._problem, self._guard = closure, problem, guard
        self.loss: Any = None
        self.number: float | None = None
        self.gradient_norm = 0.0
        self._random_state: RandomState | None = None
        self.is_autocast = torch.is_autocast_enabled(problem.flat.device.type)
        self._precision: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
        if self.is_autocast:  # Cached casts would outlive a move of the parameters.
            self._precision = torch.autocast(problem.flat.device.type, cache_enabled=False)

    def _call(self) -> Any:
        assert self.closure is not None
        with torch.enable_grad(), self._precision:
            return self._problem.ranks.together(self.closure)

    def gradient(self, replayable: bool = False, out: Buffer | None = None) -> Tensor:
        """The step's own gradient (n,), once every rank has found it and the loss finite."""
        flat = self._problem.flat
        if replayable:
            self._random_state = RandomState(flat.device)
        if self.closure is not None:
            self.loss = self._call()
        elif all(p.grad is None for p in flat.tensors):
            raise ValueError(
                "no parameter has a gradient: call backward() first, or pass a closure"
            )
        gradient = flat.gradient(out)
        self.check(self.loss, gradient)
        return gradient

    def check(self, loss: Any, gradient: Tensor) -> None:
        """Record `loss`, and raise on every rank if it or `gradient` is not finite on any."""
        flat = self._problem.flat
        checksum, ranks = flat.shards.sum(gradient @ gradient), self._problem.ranks
        if isinstance(loss, Tensor) and self.closure is not None:
            if loss.requires_grad and all(p.grad is None for p in flat.tensors) and not checksum:
                raise ValueError("the closure left no gradient: it must call loss.backward()")
            mean = float(widened(whole(loss.detach())).mean())
        else:
            mean = loss if isinstance(loss, float) else 0.0
        total = float(checksum)
        if is_shared := ranks.size > 1:
            mean, total = ranks.mean(checksum.new_tensor([mean, total])).tolist()
        if not math.isfinite(mean):
            raise NonFiniteError(f"the loss is {mean}")
        if not math.isfinite(total):
            culprits = (
                f" for a parameter of shape {tuple(part.shape)} in group {group}"
                for part, group in zip(flat.split(gradient), flat.group_numbers, strict=True)
                if not part.square().isfinite().all()
            )
            raise NonFiniteError(
                f"the gradient of the loss holds NaN or infinity{next(culprits, '')}"
            )
        if is_shared and self._problem.statements:
            replicas.compare_gradients(ranks, checksum, flat.dtype)
        self.gradient_norm = math.sqrt(total)
        self.number = mean if isinstance(loss, Tensor | float) else None

    def _traceless(self, work: Callable[[], Any]) -> Any:
        """Do `work`, and leave `.grad`, buffers and the random state as they were."""
        flat = self._problem.flat
        with gradients_set_aside(flat.everything) as overrides:
            overrides.callback(RandomState(flat.device).restore)
            self._guard.shield(overrides)
            result = work()
        self._guard.has_watched = True
        return result

    def rehearse(self) -> None:
        """Call the closure only so that lazy layers make their parameters."""
        self._traceless(self._call)

    def traceless_gradient(self) -> Tensor:
        if self.closure is None:
            raise TypeError("a closure is needed, to compute the gradient")
        return self._traceless(self.gradient)

    def gradient_at(self, point: Tensor) -> Tensor:
        """Move the parameters to `point` and replay the step's closure. May be non-finite."""
        self._problem.flat.write(point)
        return self._traceless(self._replay)

    def _replay(self) -> Tensor:
        assert self._random_state is not None
        self._random_state.restore()
        self._call()
        return self._problem.flat.gradient()
