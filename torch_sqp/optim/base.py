"""What every optimizer here shares: a step that happens whole or not at all, and its reports.

A subclass implements `_advance`, which may move the parameters while it searches but changes no
state. It returns an `Outcome`, and only then is anything committed.
"""

import contextlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils._pytree import tree_leaves

from torch_sqp.common.tensors import largest, widened
from torch_sqp.distributed import replicas
from torch_sqp.errors import NonFiniteError, warn
from torch_sqp.evaluation.isolation import ModuleGuard, full_precision, in_ordinary_mode
from torch_sqp.evaluation.objective import Closure, Objective
from torch_sqp.evaluation.problem import Problem, named
from torch_sqp.monitor.board import Board
from torch_sqp.monitor.record import KKTErrors, Restoration, StepRecord
from torch_sqp.monitor.stall import StallWatch
from torch_sqp.optim import checks
from torch_sqp.optim.checkpoint.formats import Change
from torch_sqp.optim.checkpoint.saving import SavedOptimizer
from torch_sqp.optim.optimality import kkt_errors
from torch_sqp.optim.outcome import Outcome, review
from torch_sqp.optim.restoration.routine import Guidance, restore
from torch_sqp.problem import parameters
from torch_sqp.problem.constraint import BatchConstraint, Constraint
from torch_sqp.qp.solvers import SOLVERS


class ConstrainedOptimizer(SavedOptimizer):
    _takes_batches: ClassVar[bool] = False
    _takes_shards: ClassVar[bool] = False

    @in_ordinary_mode
    def __init__(
        self,
        params: ParamsT,
        defaults: dict[str, Any],
        constraints: Constraint | Iterable[Constraint],
        qp_solver: str,
        writer: Any,
        log_every: int,
        skip_nonfinite: bool,
        process_group: Any,
    ) -> None:
        self._constraints = named(constraints)
        for name, constraint in self._constraints.items():
            if isinstance(constraint, BatchConstraint) and not self._takes_batches:
                raise TypeError(
                    f"constraint {name!r} is a BatchConstraint, which needs SQPAdam or Constrained"
                )
        self._solver = checks.choice("qp_solver", qp_solver, SOLVERS)
        self._skip_nonfinite = skip_nonfinite
        self._last_step: StepRecord | None = None
        self._reset_attachments()
        log_every = checks.count("log_every", log_every)
        self._board = None if writer is None else Board(writer, log_every)
        self._group = process_group
        super().__init__(params, defaults)
        self._mark_state()
        self._enter_bounds(self._problem())
        self._listen(self._problem())

    def _reset_attachments(self) -> None:
        self._board, self._group = None, None
        self._attached: Problem | None = None
        self._closure_guard, self._stalls = ModuleGuard(), StallWatch()
        self._steps = 0
        # Whether the user has moved a bound since the last step, which explains a point outside.
        self._bounds_moved = False
        self._multipliers: dict[str, Tensor] = {}
        # The number of steps that had been taken at the last restoration, and what it left to know.
        self._restored_at, self._cuts_failed_at = -1, math.inf

    def _check_group(self, group: dict[str, Any]) -> None:
        """Check the subclass's own hyperparameters in a parameter group."""
        raise NotImplementedError

    def _advance(self, problem: Problem, point: Tensor, objective: Objective) -> Outcome:
        """The step from `point`."""
        raise NotImplementedError

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        group = self.param_groups[-1]
        try:
            if len(set(group["params"])) < len(group["params"]):  # Tied weights, listed twice.
                group["params"] = list(dict.fromkeys(group["params"]))
            parameters.check_group(self.param_groups, len(self.param_groups) - 1)
            for item in tree_leaves([value for key, value in group.items() if key != "params"]):
                if isinstance(item, Constraint) and item not in self._constraints.values():
                    raise ValueError(
                        f"{item!r} is in a parameter group, where it has no effect. Give every "
                        "constraint to constraints= when you make the optimizer."
                    )
            self._check_group(group)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def _shared_lr(self, interval: str) -> float:
        """The one lr of a method that takes one step size for all parameters."""
        rates = {checks.number("lr", group["lr"], interval) for group in self.param_groups}
        if len(rates) > 1:
            raise ValueError(
                f"{self._kind} takes one step size, so every group needs the same lr, not "
                f"{sorted(rates)}. SQPAdam takes one for each group."
            )
        return rates.pop()

    def _problem(self) -> Problem:
        """The problem, made anew whenever parameters were added, frozen, cast or moved."""
        old, fingerprint = self._attached, parameters.fingerprint(self.param_groups)
        if old is None or old.flat.fingerprint != fingerprint or old.is_provisional:
            flat = parameters.FlatParameters(self.param_groups)
            if flat.modules is not None and not self._takes_shards:
                raise TypeError(
                    f"{self._kind} needs whole parameters, but these are sharded. Use SQPAdam or "
                    "Constrained with fully_shard."
                )
            problem = Problem(self._constraints, flat, self._group)
            problem.follow_limits()
            problem.shapes = {name: each.shape for name, each in self._multipliers.items()}
            self._attached = problem
            if old is not None:
                same = (old.flat.trainable, old.flat.dtype) == (flat.trainable, flat.dtype)
                # What was measured on slices is not worth gathering.
                same &= flat.modules is None and old.flat.modules is None
                self._adopt(self._export(self._state), flat, same)
        assert self._attached is not None
        return self._attached

    def _current_problem(self) -> Problem:
        """The problem with its bounds, limits and data as they are now. All ranks must call it."""
        problem = self._problem()
        if problem.flat.follow_bounds(self.param_groups):
            self._bounds_moved = True
            self._state = self._state.invalidated(Change(self._constraints))  # The point will jump.
        for name in problem.ranks.together(problem.follow_limits) if self._constraints else ():
            self._stalls.forget(name)
            self._cuts_failed_at = math.inf
        self._follow_data(problem)
        return problem

    def _follow_data(self, problem: Problem) -> None:
        if changed := problem.follow_data():
            self._state = self._state.invalidated(Change(changed, has_new_data=True))

    def _enter_bounds(self, problem: Problem) -> None:
        flat = problem.flat
        if flat.bounds is not None:
            point = flat.read()
            inside = flat.clip(point)
            if not inside.equal(point) and ((inside != point) & point.isfinite()).any():
                # A start such as float32(0.1) under the bound 0.1 is outside by round-off alone.
                far = int(
                    ((inside - point).abs() > torch.finfo(flat.dtype).eps * point.abs()).sum()
                )
                if far and not self._bounds_moved:
                    warn(f"{far} parameter entries lay outside their bounds and were projected")
                flat.write(inside)

    def _starting_point(self, flat: parameters.FlatParameters) -> Tensor:
        """A copy of the parameters that lasts until the step ends."""
        return flat.read()

    @contextlib.contextmanager
    def _undone_on_error(self, problem: Problem, start: Tensor) -> Iterator[None]:
        """Puts the parameters back to `start` if the block raises."""
        try:
            yield
        except BaseException:
            problem.flat.write(start)
            raise

    @in_ordinary_mode
    def step(self, closure: Closure | None = None) -> Any:
        """Take one step and return the closure's loss. If this raises, nothing has changed."""
        if self._attached is not None:
            replicas.refuse_join(self._attached.wrappers)
            if closure is not None and not self._steps and self._problem().flat.has_lazy:
                Objective(closure, self._attached, ModuleGuard()).rehearse()
                self._forget_batches()
        problem = self._current_problem()
        objective = Objective(closure, problem, self._closure_guard)
        try:
            with (
                torch.no_grad(),
                self._undone_on_error(problem, point := self._starting_point(problem.flat)),
            ):
                if problem.flat.bounds is not None:
                    self._enter_bounds(problem)
                    point = problem.flat.read()
                with full_precision(problem.flat.device):
                    outcome = self._advance(problem, point, objective)
                record, violations = review(
                    outcome, self._steps + 1, objective.number, problem.flat
                )
                self._watch_stalls(problem, outcome, record.step, violations)
        except NonFiniteError as error:
            if not self._skip_nonfinite:
                raise
            warn(f"skipped a step: {error}")
            self._last_step = StepRecord(step=self._steps, skipped=True)
            return objective.loss
        finally:
            self._forget_batches()
        try:
            self._commit(problem, outcome, record)
        except KeyboardInterrupt:  # Half a commit cannot be undone, but it can be finished.
            self._commit(problem, outcome, record)
            raise
        if self._board is not None and problem.ranks.is_first:
            self._board.note(violations)
            if self._board.is_due(record.step):
                self._board.write(record, self._multipliers, outcome.readings, problem.labels)
        return objective.loss

    def _watch_stalls(
        self, problem: Problem, outcome: Outcome, step: int, violations: dict[str, float]
    ) -> None:
        def describe(name: str) -> str:
            values, limits, _ = outcome.readings[name]
            return problem.describe(name, limits.excess(values))

        firm = {n: v if outcome.readings[n].conclusive else None for n, v in violations.items()}
        for message in self._stalls.check(step, firm, describe):
            warn(message)

    def _commit(self, problem: Problem, outcome: Outcome, record: StepRecord) -> None:
        """Safe to repeat."""
        problem.flat.write(outcome.point)
        self._state, self._multipliers = outcome.state, outcome.multipliers
        self._steps, self._last_step, self._bounds_moved = record.step, record, False
        self._listen(problem)

    def _listen(self, problem: Problem) -> None:
        """Take the constraints' training batches from now on. By default they are ignored."""
        problem.mute()

    def _forget_batches(self) -> None:
        """Called at the end of every step, however it ended."""

    def _restore(
        self, problem: Problem, guidance: Guidance, tolerance: float | None, max_steps: int
    ) -> tuple[Restoration, Tensor]:
        """Its report, and the values (m,) that it leaves."""
        report, values, self._cuts_failed_at = restore(
            problem, self._solver, guidance, tolerance, max_steps, self._cuts_failed_at
        )
        self._restored_at = self._steps
        return report, values

    def _guidance(self, problem: Problem, state: Any) -> Guidance:
        return Guidance()

    @property
    def last_step(self) -> StepRecord | None:
        """The record of the latest step; None before the first."""
        return self._last_step

    @property
    @in_ordinary_mode
    def multipliers(self) -> dict[str, Tensor]:
        """The latest multipliers y by name, with ∇f + Σ y·∇fn = 0: positive at an upper limit."""
        if not self._multipliers:
            evaluators = self._problem().evaluators
            return {
                n: torch.zeros_like(e.limits.lower).view(e.shape) for n, e in evaluators.items()
            }
        return {name: multipliers.clone() for name, multipliers in self._multipliers.items()}

    @in_ordinary_mode
    def violation(self) -> float:
        """The largest violation of any constraint or bound, evaluated now; 0 when all hold."""
        problem = self._exact_problem("violation()")
        values, flat = problem.values(), problem.flat
        worst = float(largest(problem.limits.excess(values)))
        self._note_violation(problem, values)
        if flat.bounds is not None:
            excess = flat.bounds.excess(flat.read())  # NaN for infinity within an infinite bound.
            outside = widened(largest(excess.nan_to_num(0, torch.inf, torch.inf)))
            worst = max(worst, float(flat.shards.pooled(outside[None]).max()))
        return worst

    def _note_violation(self, problem: Problem, values: Tensor) -> None:
        """`violation` has found these `values` (m,)."""

    def _exact_problem(self, purpose: str) -> Problem:
        problem = self._current_problem()
        if problem.flat.has_lazy and not self._steps:
            raise ValueError(f"{purpose} needs the lazy layers' parameters: call the model first")
        if problem.flat.shards.sum(problem.flat.read().isnan().sum()):
            raise NonFiniteError(f"{purpose} cannot judge parameters that hold NaN")
        for name in self._constraints.keys() - problem.evaluators.keys():
            raise ValueError(
                f"{purpose} must evaluate constraint {name!r}: give it a function. The estimate "
                "from minibatches is in last_step.violation."
            )
        for evaluator in problem.evaluators.values():
            evaluator.read_args()  # A copy on another device misses writes through NumPy.
        return problem

    @in_ordinary_mode
    def kkt(self, closure: Closure) -> KKTErrors:
        """The paper's FeasErr and KKTErr here, for this closure's gradient. Changes nothing."""
        problem = self._exact_problem("kkt()")
        if problem.ranks.are_sharded:
            raise TypeError("kkt() needs whole parameters, but these are sharded: use violation()")
        point = problem.flat.read()
        problem.mute()
        try:
            gradient = Objective(closure, problem, ModuleGuard()).traceless_gradient()
        finally:
            self._listen(problem)
        with torch.no_grad(), full_precision(problem.flat.device):
            return kkt_errors(problem, point, gradient, self._solver)

    @in_ordinary_mode
    def restore(self, *, tolerance: float | None = None, max_steps: int = 20) -> Restoration:
        """Move to a nearby point whose violation is at most `tolerance`, ignoring the loss.

        Each step stays in a trust region and must lower the violation, so the model is never left
        less feasible or non-finite. The default tolerance is round-off, at each row's own scale.
        A group that `lr=0` has frozen stays where it is. It warns if it cannot reach feasibility.
        """
        problem, flat = self._exact_problem("restore()"), self._problem().flat
        if tolerance is not None:
            tolerance = checks.number("tolerance", tolerance, "[0, inf)")
        max_steps = checks.count("max_steps", max_steps)
        with (
            self._undone_on_error(problem, flat.read()),
            torch.no_grad(),
            full_precision(flat.device),
        ):
            self._enter_bounds(problem)
            guidance = self._guidance(problem, self._state)
            report, _ = self._restore(problem, guidance, tolerance, max_steps)
        if report.steps:
            self._state = self._state.invalidated(Change(self._constraints, moved=True))
            self._listen(problem)
        return report
