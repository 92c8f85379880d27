"""What a first look at a constraint tells: its shape, limits and cost, and how to differentiate."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torch_sqp.common.graph import leaves, nodes
from torch_sqp.common.refusal import may_refuse
from torch_sqp.common.tensors import are_close
from torch_sqp.data.points import at_points, point_count
from torch_sqp.distributed.ranks import Ranks
from torch_sqp.evaluation.calling import Caller
from torch_sqp.evaluation.isolation import RandomState, uncompiled
from torch_sqp.evaluation.probing import WorkCounter, nudged
from torch_sqp.jacobians.autodiff import Differentiator
from torch_sqp.jacobians.sharded import ShardedDifferentiator
from torch_sqp.problem.limits import check_axis, spread
from torch_sqp.problem.parameters import FlatParameters
from torch_sqp.problem.statement import Statement
from torch_sqp.qp.projection import Box

# A minibatch of unstated size computes about this many tensor entries, within these sizes.
_BATCH_WORK, _LEAST_BATCH, _LARGEST_BATCH = 2**20, 32, 256
# A sample meets this many weights in the time that it computes one entry.
_WEIGHTS_AN_ENTRY = 8
# A pointwise function of more points than this is examined at so many of them.
EXAMINED_POINTS = 256


class Survey(Caller):
    """Calls the constraint once or twice when made, to learn its shape, cost and parameters.

    Attributes:
        shape, size: The shape of the user's values, and their number m.
        limits: Float64 (m,).
        work: Tensor entries computed by one evaluation.
        batch_size: The samples, or points, in a minibatch over all ranks.
        width: Entries of the parameters that the constraint depends on.
        is_provisional: Whether the values were not finite, which may have hidden its structure.
    """

    def __init__(self, statement: Statement, label: str, flat: FlatParameters, ranks: Ranks):
        super().__init__(statement, label, flat, ranks)
        self._differentiator: Differentiator | None = None
        self.work, self.width, self.is_provisional = 0, flat.total, False
        with uncompiled():
            self.shape = self._survey()
        self.is_provisional = any(ranks.gather(self.is_provisional))
        self.size = self.shape.numel()
        self.batch_size = statement.batch_size or self._default_batch_size()
        self.limits = flat_limits(statement, self.shape, label, flat.host)
        self._watch_data()

    @property
    def _ample_batch_size(self) -> int:
        return _LARGEST_BATCH

    def _default_batch_size(self) -> int:
        """As many samples as cost about `_BATCH_WORK`."""
        each = self.work / max(self.count, 1) + self.width / _WEIGHTS_AN_ENTRY
        size = min(max(int(_BATCH_WORK / max(each, 1)), _LEAST_BATCH), self._ample_batch_size)
        return max(size, self._ranks.size)

    @property
    def count(self) -> int:
        """The number of samples, or points."""
        return point_count(self._args)

    @property
    def is_pointwise(self) -> bool:
        """Whether each point has been seen to depend on its own data alone."""
        return self._differentiator is not None and self._differentiator.is_pointwise

    @property
    def touched(self) -> Sequence[int]:
        """The positions of the parameters that it depends on; empty with a given Jacobian."""
        return () if self._differentiator is None else self._differentiator.touched

    @property
    def reach(self) -> Sequence[int]:
        """The positions of the parameters that its Jacobian may span, alike on all ranks."""
        return (self._ranks.size == 1 and self.touched) or range(len(self._flat.tensors))

    def _survey(self) -> torch.Size:
        statement, count = self.statement, self.count
        if statement.pointwise and count > EXAMINED_POINTS:
            some = torch.arange(EXAMINED_POINTS, device="cpu") * count // EXAMINED_POINTS
            # It may need all of its points. A fault of its own shows again below.
            with may_refuse():
                shape = self._shape_at(at_points(self._args, some), EXAMINED_POINTS / count)
                if self.is_pointwise:
                    return torch.Size([count, *shape[1:]])
        self.statement = statement
        return self._shape_at(self._args, 1.0)

    def _shape_at(self, args: Sequence[Any], share: float) -> torch.Size:
        output = self._ranks.together(lambda: self._examine(args, share))
        if self._ranks.size > 1 and self._guard.running_norms():
            self._align_statistics()
            with self._isolated():
                output = self._call(args)
        others = self._ranks.gather(output.cpu())
        if not all(are_close([other], others[:1], strict=True, unit=1.0) for other in others[1:]):
            raise ValueError(
                f"{self.label} has different values on different ranks. Give every rank the "
                "same arguments, or pass each rank's shard as data=, whose mean is global."
            )
        return output.shape

    def _examine(self, args: Sequence[Any], share: float = 1.0) -> Tensor:
        """The values for `args`, once the function has proved deterministic and differentiable.

        `args` hold this `share` of the points.
        """
        random_state, counter = RandomState(self._flat.device), WorkCounter()
        try:
            with self._isolated():
                output = self._call(args)
            with self._isolated():
                self._needs_grad = False
                try:
                    again = self._call(args)
                except RuntimeError:  # It takes derivatives of its own.
                    self._needs_grad = True
                    again = self._call(args)
                if not are_close([again], [output], strict=random_state.has_moved(), unit=1.0):
                    raise ValueError(
                        f"{self.label} gave two different results at the same point. Dropout "
                        "modules are switched off for it, but not F.dropout(training=True), a "
                        "model traced in training mode, or random sampling. Make it "
                        "deterministic, or use a BatchConstraint."
                    )
                if self.statement.jacobian is None and output.numel():
                    with counter:
                        self._call(args)
                    self.work = round(counter.total / share)
                    self._refuse_stale(args, counter.read.values())
                    self._plan(args, output)
        finally:
            self._draws_numbers = random_state.has_moved()
            random_state.restore()
        self.is_provisional = not output.isfinite().all()
        others = set(map(id, tree_leaves(args)))  # A chunk is not the user's own.
        self._captured = [t for key, t in counter.read.items() if key not in others and t.is_leaf]
        return output

    def _refuse_stale(self, args: Sequence[Any], read: Iterable[Tensor]) -> None:
        """A view follows the parameters, but anything else that was computed from them does not."""
        bases = (each if each._base is None else each._base for each in read)
        computed = (each for each in bases if each.grad_fn is not None)
        stale = {each.grad_fn for each in computed if self._flat.positions_of(leaves(each))}
        if stale and stale.intersection(nodes(self._forward(args)[1])):
            raise ValueError(
                f"{self.label} reads a tensor that was computed from the parameters before the "
                "call. Compute it inside the function, or detach it. The weight of a module under "
                "prune, or the older weight_norm or spectral_norm, is such a tensor: call the "
                "module first, or use torch.nn.utils.parametrizations."
            )

    def _plan(self, args: Sequence[Any], output: Tensor) -> None:
        statement = self.statement
        if statement.pointwise and output.shape[:1] != (point_count(args),):
            raise ValueError(
                f"{self.label} is pointwise, so the first data tensor among its arguments and its "
                f"values need one row a point, but they have {point_count(args)} rows "
                f"and shape {tuple(output.shape)}"
            )
        if statement.surrogate is not None:
            with torch.enable_grad():
                shape = getattr(self._smooth_fn(*args), "shape", None)
            if shape != output.shape:
                raise ValueError(
                    f"{self.label} has shape {tuple(output.shape)}, but its surrogate has {shape}"
                )
        modules = list(self._guard.modules.values())
        inner = {id(child) for module in modules for child in module.children()}
        roots = [module for module in modules if id(module) not in inner]
        if self._ranks.are_sharded:
            label = self.label if statement.is_per_sample else None
            differentiator: Differentiator = ShardedDifferentiator(
                self._smooth_fn, roots, self._flat, label
            )
        else:
            differentiator = Differentiator(self._smooth_fn, roots, self._flat)
        is_planned = False
        if statement.pointwise and not self._ranks.are_sharded:
            with may_refuse(), nudged(self._flat.tensors):  # That may leave the function's domain.
                if self._call(args).isfinite().all():
                    is_planned = differentiator.plan(args, self.work, pointwise=True)
        if not (is_planned or differentiator.plan(args, self.work, statement.pointwise)):
            raise ValueError(
                f"{self.label} is cut off from the optimizer's trainable parameters. "
                "torch.tensor([a, b]), .item(), .detach(), .numpy() and comparisons all do that: "
                "use torch.stack, or give surrogate= or jacobian=. If requires_grad=False has "
                "frozen its parameters, drop the constraint, or freeze their group by lr=0."
            )
        differentiator.looks_linear &= statement.surrogate is None
        self._differentiator = differentiator
        self.width = sum(self._flat.tensors[p].numel() for p in differentiator.touched)

    def _planned(self, args: Sequence[Any]) -> Differentiator:
        if self._differentiator is None or not self._differentiator.methods:
            self._plan(args, self._call(args))
        assert self._differentiator is not None
        return self._differentiator


def flat_limits(statement: Statement, shape: torch.Size, label: str, device: torch.device) -> Box:
    """The limits as float64 (m,) on `device`."""
    box = statement.limits.box()
    if len(shape) > 1 and statement.samples is None and shape[0] == point_count(statement.args):
        check_axis(box, shape, label)
    return Box(*(limit.reshape(-1).to(device) for limit in spread(box, shape, label)))
