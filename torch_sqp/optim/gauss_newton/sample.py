"""The points that one step sees: new ones of each resampled condition, and a draw from each pool.

A *pool* is a pointwise block of residuals or constraint with more rows than a step has room for.

Random points seldom fall where a condition is hardest to meet, such as in a corner. One that has
is kept for as long as it matters, as in the exchange method for infinitely many constraints.
"""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from torch_sqp.evaluation.evaluator import Evaluator
from torch_sqp.evaluation.problem import Problem
from torch_sqp.evaluation.residuals import check_rows
from torch_sqp.optim.gauss_newton.matrix import LEAST_DAMPING
from torch_sqp.optim.gauss_newton.retention import Block
from torch_sqp.optim.gauss_newton.state import State
from torch_sqp.problem.resampled import ResampledConstraint

# The share of a condition's points that stay.
_KEPT = 0.25
# The rows of a step, and the constraints' share if both they and the residuals could fill it.
ROWS, _CONSTRAINT_SHARE = 1024, 3 / 8
# In parameter space m residuals cost m n². A step takes as many as cost about what `ROWS` do in
# sample space, up to a number at which evaluating them is the greater cost.
_WORK, _MOST_RESIDUALS = ROWS**3, 2**17
# Far from a solution a few residuals show the way as well as many, and cost much less. So a draw
# begins at this share of its room, and fills it after so many steps.
_FIRST_SHARE, _GROWING_STEPS = 1 / 3, 200
# Beyond so many parameters a row's cost follows the network's width, and the room itself begins
# smaller in proportion.
_NARROW = 2**12
# With this many residuals a parameter, the two spaces cost the same.
TALL = 2


class Sample:
    """`problem` and `blocks` are those given, at the points that are drawn for this `step`.

    `lateness` rises from 0 to 1, which it is once steps have their full size and least damping.
    """

    def __init__(
        self,
        whole: Problem,
        blocks: list[tuple[float, Evaluator]],
        state: State,
        max_rows: int | None,
        step: int,
    ) -> None:
        self._whole, self.problem, self._earlier = whole, copy.copy(whole), state.retained
        n, generator = whole.flat.n, torch.Generator().manual_seed(step)
        first, progress = min(_NARROW / n, 1) ** 0.5, step / _GROWING_STEPS
        undamped = max(math.log(state.damping, LEAST_DAMPING), 0)
        self.lateness = min(progress, 1) * undamped
        # Without damping a wide network fits any draw exactly, and a small one misleads it.
        progress += (1 - first) * undamped
        rows = max_rows or int(ROWS * first ** max(1 - progress, 0))
        residuals = [each for _, each in blocks]
        room = max(rows - sum(each.size for each in residuals), int(_CONSTRAINT_SHARE * rows))
        # By name, the new points (k, D) of a resampled condition, or their numbers (k,) in a pool.
        self._points: dict[str, Tensor] = {}
        self._choose_points(_draws(list(whole.evaluators.values()), room, generator), state.kept)

        taken = len(self.problem.limits.lower)
        room = rows - min(taken, room)
        if max_rows is None and _WORK // n**2 > TALL * n:
            room = min(_WORK // n**2, _MOST_RESIDUALS)
        elif max_rows is None and sum(each.size for each in residuals) > room:
            room = int(room * min(_FIRST_SHARE + (1 - _FIRST_SHARE) * progress, 1))
        # Retained points take their room from pools, but never make a pool of a block that fits.
        spare = room - sum(each.size for each in residuals)
        retained = [state.retained.get(number, (0, None))[1] for number in range(len(blocks))]
        for number, (each, points) in enumerate(zip(residuals, retained, strict=True)):
            if points is not None:
                width = each.shape[1:].numel()
                retained[number] = points = points if spare < 0 else points[: spare // width]
                room, spare = room - len(points) * width, spare - len(points) * width
        triples = zip(blocks, _draws(residuals, room, generator), retained, strict=True)
        self.blocks = [
            Block.of(factor, each, drawn, points) for (factor, each), drawn, points in triples
        ]
        count = sum(block.evaluator.size for block in self.blocks)
        check_rows("the residuals and constraints", taken + (n if count > TALL * n else count))

    def _choose_points(self, draws: list[Tensor | None], kept: dict[str, Any]) -> None:
        """Put each condition at its new points, but for those that are `kept`."""
        whole, constraints = self._whole, dict(self._whole.evaluators)
        for (name, constraint), drawn in zip(whole.constraints.items(), draws, strict=True):
            if isinstance(constraint, ResampledConstraint):
                constraint.resample()
                self._points[name] = points = whole.statements[name].args[1].detach()
                if name in kept:
                    points[kept[name][0].cpu()] = kept[name][1].to(points)
            elif drawn is not None:
                if name in kept:
                    places, earlier = (each.cpu() for each in kept[name])
                    is_free = (places < len(drawn)) & ~torch.isin(earlier, drawn)
                    drawn[places[is_free]] = earlier[is_free]
                self._points[name], constraints[name] = drawn, constraints[name].at(drawn)
        self.problem.evaluators = constraints
        self.problem.limits = whole.join_limits([each.limits for each in constraints.values()])

    def kept(self, distances: Tensor, seed: int) -> dict[str, tuple[Tensor, Tensor]]:
        """Points drawn in proportion to their rows' `distances` (m,) from the limits."""
        parts, kept = self.problem.split(distances.cpu()), {}
        generator = torch.Generator().manual_seed(seed)
        for name, points in self._points.items():
            sizes = parts[name].reshape(len(parts[name]), -1).norm(dim=1)
            if count := min(int(_KEPT * len(sizes)), int(sizes.count_nonzero())):
                places = torch.multinomial(sizes, count, generator=generator)
                kept[name] = places, points[places]
        return kept

    def retained(
        self, residuals: list[Tensor], seed: int
    ) -> dict[int, tuple[float, Tensor | None]]:
        """The next `State.retained`. Points stay only from blocks whose own have changed."""
        generator, found = torch.Generator().manual_seed(seed), {}
        for number, (block, values) in enumerate(zip(self.blocks, residuals, strict=True)):
            # With more residuals than parameters, a step leaves nothing open for them to decide.
            if block.points is not None and block.own.size < self.problem.flat.n:
                checksum = float(block.points[: block.own.shape[0]].sum())
                is_fresh = self._earlier.get(number, (checksum,))[0] != checksum
                found[number] = checksum, block.retained(values, generator) if is_fresh else None
        return found

    def lasting(self, vector: Tensor) -> Tensor:
        """`vector` (m,) with zeros for the rows whose points the next step may replace."""
        parts = self.problem.split(vector.clone())
        for name in self._points:
            parts[name].zero_()
        return self.problem.join([part.flatten() for part in parts.values()])

    def spread(self, vector: Tensor) -> dict[str, Tensor]:
        """`vector` (m,) by name and in the whole constraints' shapes, with zeros if not drawn."""
        parts = self.problem.split(vector)
        for name, whole in self._whole.evaluators.items():
            if whole is not self.problem.evaluators[name]:
                drawn, parts[name] = parts[name], vector.new_zeros(whole.shape)
                parts[name][self._points[name]] = drawn
        return parts


def _draws(parts: list[Evaluator], room: int, generator: torch.Generator) -> list[Tensor | None]:
    """The numbers of each part's points, or None for all. Pools share what the small ones leave."""
    draws: list[Tensor | None] = [None] * len(parts)
    for done, index in enumerate(sorted(range(len(parts)), key=lambda i: parts[i].size)):
        part, rows = parts[index], room // (len(parts) - done)
        if part.size > rows and part.is_pointwise:
            points = part.shape[0]
            count = max(rows * points // part.size, 1)
            # One from each of `count` runs of points. The turn makes all points equally likely.
            edges = torch.arange(count + 1, device="cpu") * points // count
            offsets = torch.randint(2**62, (count + 1,), generator=generator, device="cpu")
            turn = offsets[-1] % points
            draws[index] = (edges[:-1] + offsets[:-1] % edges.diff() + turn) % points
        room -= min(part.size, rows)
    return draws
