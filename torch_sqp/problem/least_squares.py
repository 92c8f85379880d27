"""A least-squares objective, stated by its residuals so that Gauss-Newton can see each one."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_sqp.problem import graph
from torch_sqp.problem.constraint import Constraint
from torch_sqp.problem.evaluator import Evaluator
from torch_sqp.problem.problem import Problem


class LeastSquares:
    """The loss mean(fn(*args)²), as the closure for `SQPGaussNewton.step`.

    `args` holds modules, parameters and data, as for a pointwise `Constraint`: entry i along the
    first dimension of the residuals depends on row i of the data tensors alone. It is an ordinary
    closure too, which any optimizer and `opt.kkt` accept.
    """

    def __init__(self, fn: Callable[..., Tensor], *args: Any) -> None:
        self._residuals = Constraint(fn, *args, equals=0.0, name="residuals", pointwise=True)

    def __call__(self) -> Tensor:
        """Set `.grad` to the loss's gradient, and return the loss."""
        loss = self._residuals._fn(*self._residuals._args).square().mean()
        for leaf in graph.leaves(loss):
            leaf.grad = None
        loss.backward()
        return loss


class ResidualEvaluators:
    """Hands out an evaluator for each step's residuals, and examines a function only once."""

    def __init__(self) -> None:
        self._key: Any = None
        self._evaluator: Evaluator | None = None

    def of(self, objective: LeastSquares, problem: Problem) -> Evaluator:
        residuals = objective._residuals
        key = [problem, getattr(residuals._fn, "__code__", residuals._fn)]
        for arg in tree_leaves(residuals._args):
            is_data = isinstance(arg, Tensor) and not isinstance(arg, nn.Parameter)
            key.append((arg.shape, arg.dtype) if is_data else id(arg))
        if self._evaluator is None or key != self._key:
            self._evaluator = Evaluator(
                residuals, "the residual function", problem.flat, problem.ranks
            )
            self._key = key
        self._evaluator.rebind(residuals)
        return self._evaluator
