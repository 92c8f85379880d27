"""What a user states: a function of the parameters, and limits on its values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_sqp.data.points import checked_indices, point_count
from torch_sqp.data.samples import Samples
from torch_sqp.problem.limits import Limits
from torch_sqp.problem.statement import Batch, Statement


def _limit(key: str) -> Any:
    def read(self: "Constraint") -> Any:
        return self._statement.limits.given.get(key)

    def assign(self: "Constraint", value: Any) -> None:
        self._statement.limits.assign(key, value)

    return property(read, assign, doc=f"The limit `{key}`, or None. The next step obeys a new one.")


class Constraint:
    """Keeps `fn(*args)`, a tensor of any shape, equal to a value or within limits.

    Args:
        fn: A deterministic function of the parameters.
        *args: Its modules, parameters and data; or nothing, if `fn` is a closure.
        equals, lower, upper: Numbers or arrays that broadcast to the shape of the values. Give
            `equals`, or one or both of the others. Infinite limits are allowed. They are also
            attributes, which may be assigned between steps; a tensor may be changed in place.
        name: For errors, `opt.multipliers` and TensorBoard. The default is the name of `fn`.
        jacobian: `jacobian(*args)` returns the derivative as a (values, entries) matrix over the
            flattened trainable parameters among `args`, in order, or over all of the optimizer's
            if `args` has none. `fn` then need not use autograd.
        surrogate: A smooth stand-in for `fn`, with the same arguments and shape. The values come
            from `fn` and the Jacobian from the surrogate.
        pointwise: Promises that entry i along the first dimension depends on entry i of the data
            tensors alone, which makes the Jacobian's cost linear in the number of points.
        data: Tensors with one sample a row, or a `DataLoader`. Then `fn(*args, *chunk)` returns
            one entry a sample, and the limits apply to their mean. `SQPAdam` draws minibatches.
        combine: With `data`, a function from that mean to the values that the limits apply to.
        chunk_size: With `data` given as tensors, the most samples in one call of `fn`.
        refresh: For `SQPAdam`, the number of steps between exact evaluations. By default it
            follows their cost.
        batch_size: With `data` or `pointwise`, the samples that `SQPAdam` draws for a step, over
            all ranks. The default is from 32 to 256: the costlier a sample, the fewer. Points
            with large multipliers are drawn again, which adds up to about as many.
    """

    equals, lower, upper = _limit("equals"), _limit("lower"), _limit("upper")

    def __init__(
        self,
        fn: Callable[..., Any],
        *args: Any,
        equals: Any = None,
        lower: Any = None,
        upper: Any = None,
        name: str | None = None,
        jacobian: Callable[..., Any] | None = None,
        surrogate: Callable[..., Tensor] | None = None,
        pointwise: bool = False,
        data: Tensor | Sequence[Tensor] | Iterable[Any] | None = None,
        combine: Callable[[Tensor], Tensor] | None = None,
        chunk_size: int = 2048,
        refresh: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        if name is None:
            name = getattr(fn, "__name__", "constraint").replace("<lambda>", "constraint")
        if not isinstance(name, str) or not name:
            raise TypeError(f"a constraint's name must be a non-empty string, not {name!r}")
        label = f"constraint {name!r}"
        if not callable(fn):
            raise TypeError(
                f"{label}: fn must be a function that computes the values anew, not a "
                f"{type(fn).__name__}. Write Constraint(lambda: ..., ...)."
            )
        extras = {"jacobian": jacobian, "surrogate": surrogate, "combine": combine}
        for key, extra in extras.items():
            if extra is not None and not callable(extra):
                raise TypeError(f"{label}: {key} must be callable, not {type(extra).__name__}")
        if any(isinstance(arg, Tensor) and arg.grad_fn is not None for arg in tree_leaves(args)):
            raise ValueError(
                f"{label}: an argument was computed from parameters and would not follow them. "
                "Pass the parameter or module and compute it inside fn, or detach it if it is data."
            )
        if jacobian is not None and (surrogate is not None or data is not None or pointwise):
            raise ValueError(f"{label}: jacobian cannot go with surrogate, pointwise or data")
        if data is not None and pointwise:
            raise ValueError(
                f"{label}: data limits a mean and pointwise each point; choose one. A pointwise "
                "constraint takes its tensors after the model: Constraint(fn, model, x, ...)."
            )
        if combine is not None and data is None:
            raise ValueError(f"{label}: combine needs data")
        if batch_size is not None and data is None and not pointwise:
            raise ValueError(f"{label}: batch_size needs data or pointwise=True")
        counts = {"chunk_size": chunk_size, "refresh": refresh, "batch_size": batch_size}
        for key, count in counts.items():
            if (count is not None or key == "chunk_size") and (
                not isinstance(count, int) or count < 1
            ):
                raise ValueError(f"{label}: {key} must be a positive integer, not {count!r}")
        limits = Limits(equals, lower, upper, label)
        self.name = name
        samples = None if data is None else Samples(data, chunk_size, combine, label)
        self._statement = Statement(
            fn, args, limits, jacobian, surrogate, pointwise, samples, refresh, batch_size
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r})"

    def batch_term(
        self, outputs: Tensor, indices: Any = None, *, surrogate: Tensor | None = None
    ) -> Tensor:
        """An optional term to add to a batch's loss. It is worth 0, and has a gradient.

        `SQPAdam` then takes the constraint's gradient from the loss's own forward pass, and draws
        no minibatch for it. The batch must be drawn uniformly from the constraint's samples.

        Args:
            outputs: What `fn` would return for the batch, still attached to the graph.
            indices: For a pointwise constraint, the numbers of the batch's points.
            surrogate: For a constraint that has one, what it would return for the batch.
        """
        statement, label = self._statement, f"constraint {self.name!r}"
        if statement.observed or not statement.is_per_sample:
            raise TypeError(
                f"{label}: batch_term is for a Constraint with data= or pointwise=True"
                + "; a BatchConstraint has observe" * statement.observed
            )
        if (surrogate is None) != (statement.surrogate is None):
            raise ValueError(f"{label}: give batch_term surrogate= if the constraint has one")
        smooth = outputs if surrogate is None else surrogate
        if not all(isinstance(each, Tensor) and each.dim() for each in (outputs, smooth)):
            raise TypeError(f"{label}: batch_term needs a tensor with one entry a sample")
        if smooth.shape != outputs.shape:
            raise ValueError(
                f"{label}: batch_term got outputs of shape {tuple(outputs.shape)}, but a surrogate "
                f"of shape {tuple(smooth.shape)}"
            )
        if statement.pointwise:
            indices = checked_indices(indices, point_count(statement.args), outputs, label)
        return self._term(Batch(outputs, smooth, indices))

    def _term(self, batch: Batch) -> Tensor:
        term = self._statement.pending.send(batch)
        return batch.smooth.new_zeros(()) if term is None else term


class BatchConstraint(Constraint):
    """A constraint that `SQPAdam` sees on each minibatch, through `observe`.

    The noise of the batches is averaged across steps. Without `fn` that estimate is all there
    is. With it, `fn(*args)` gives the exact values from time to time and as lr vanishes, and serves
    `opt.violation()` and `opt.restore()`. The other arguments are those of `Constraint`.
    """

    def __init__(self, fn: Callable[..., Any] | None = None, *args: Any, **options: Any) -> None:
        if fn is None and (args or set(options) - {"equals", "lower", "upper", "name"}):
            raise ValueError("a BatchConstraint without fn takes only its limits and a name")
        options.setdefault("name", "constraint" if fn is None else None)
        super().__init__(torch.empty if fn is None else fn, *args, **options)
        self._statement = replace(self._statement, fn=fn, observed=True)

    def observe(self, values: Tensor) -> None:
        """Report this batch's values, still attached to the graph, before `loss.backward()`.

        NaN marks an entry that the batch says nothing about, such as the mean of a missing group.
        Several calls before one step are averaged. An entry must mean the same in every batch: for
        a limit on each sample, use `Constraint(..., pointwise=True)`.
        """
        if not isinstance(values, Tensor):
            raise TypeError(
                f"constraint {self.name!r}: observe takes a tensor, not {type(values).__name__}"
            )
        self._statement.pending.send(Batch(values, values))


def statement_of(constraint: Constraint) -> Statement:
    return constraint._statement
