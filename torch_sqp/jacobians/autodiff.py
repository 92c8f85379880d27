"""Jacobians of a user's function: torch.func first, checked once, with autograd to fall back on.

torch.func is fast but sees only the parameters that it is handed, and refuses much ordinary code.
So the first call builds a plain autograd graph, which says which parameters matter and gives a
reference product. The first method of the chain that reproduces this product is remembered.
Where each value has its own rows of the network's layers, `layers.py` goes before them all.

A method that raises is passed over, which hides no fault of the function: the chain ends in plain
autograd, whose errors reach the user, and running out of memory is never put down to a method.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap
from torch.utils._pytree import tree_flatten, tree_unflatten

from torch_sqp.common.graph import leaves as graph_leaves
from torch_sqp.common.overrides import Overrides
from torch_sqp.common.refusal import REFUSALS, is_out_of_memory, may_refuse
from torch_sqp.common.tensors import are_close, irregular
from torch_sqp.data.points import at_points, point_count, point_positions
from torch_sqp.jacobians import backward
from torch_sqp.jacobians.assembly import Assembly
from torch_sqp.jacobians.layers import LayerJacobian
from torch_sqp.jacobians.norms import PlainLayerNorms, has_layer_norms
from torch_sqp.problem.parameters import FlatParameters

# Entries of J, and of batched activations, that one chunk of rows may hold.
_CHUNK_ENTRIES = 2**22
_CHUNK_ACTIVATIONS = 2**24
# With fewer values than this, a pass for each costs no more than reading the graph.
_MANY_VALUES = 32

Piece = tuple[slice, Sequence[int], Sequence[Tensor]]
Select = Callable[[Tensor], Tensor]


class _Captured(Exception):
    """The function reached a parameter by a route that torch.func was not watching."""


class _Holder(nn.Module):
    """Lets one `functional_call` swap the parameters of several modules around any function."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        super().__init__()
        self.called = nn.ModuleList(modules)

    def forward(self, fn: Callable[..., Tensor], args: Sequence[Any]) -> Tensor:
        return fn(*args)


class Differentiator:
    """Differentiates `fn` with respect to the flat parameters. `modules` are those it calls."""

    def __init__(
        self, fn: Callable[..., Tensor], modules: Sequence[nn.Module], flat: FlatParameters
    ) -> None:
        self.fn, self._flat = fn, flat
        self._holder = _Holder(modules)
        self._names = {id(p): name for name, p in self._holder.named_parameters()}
        self.methods: list[str] = []
        self.touched: list[int] = []
        self.looks_linear = False
        self.rows_at_once = 1
        self.by_layers = False
        self._is_separable = self._has_norms = False
        # From the end, the arguments that are no points' data. A draw may have their length.
        self._constants: set[int] = set()

    def plan(self, args: Sequence[Any], work: int, pointwise: bool) -> bool:
        """Find the parameters that matter and the method to use; False if there are none.

        `work` is the number of tensor entries that one call computes.
        """
        flat = self._flat
        with torch.enable_grad():
            shaped = self._evaluate(*args)
            if not self._has_norms and has_layer_norms(shaped, only_differentiated=not pointwise):
                self._has_norms = True
                shaped = self._evaluate(*args)
            output = shaped.reshape(-1)
        self.by_layers = self._is_separable = False
        hidden = backward.hides_leaves(output)
        self.touched = list(range(len(flat.tensors))) if hidden else self._reached(output)
        if not self.touched:
            return False
        self.rows_at_once = max(_CHUNK_ACTIVATIONS // max(work, 1), 1)
        self.methods = ["backward"]
        if hidden:
            return True
        seed = irregular(len(output), output)
        inputs = [flat.tensors[position] for position in self.touched]
        reference = [block[0] for block in backward.vjp(output, inputs, seed[None], "loop")]
        if pointwise or (shaped.dim() and len(shaped) >= _MANY_VALUES):
            self.by_layers = self._layers_agree(shaped, seed, reference)
        self._is_separable = pointwise and self.by_layers and self._separates(args, shaped)
        by_vmap, given = pointwise and not self._is_separable, tree_flatten(tuple(args))[0]
        mapped = point_positions(given, point_count(given))
        self._constants = {i - len(given) for i in range(len(given)) if i not in mapped}
        self.methods = [*["vmap"] * by_vmap, "jacrev", *backward.METHODS]
        if self.by_layers and not by_vmap:  # Checking torch.func would cost more than it can save.
            self.methods = list(backward.METHODS)
        while self.methods[0] not in backward.METHODS and not self._agrees(args, seed, reference):
            del self.methods[0]
        self.looks_linear = backward.has_constant_gradient(output, inputs, seed)
        return True

    def _evaluate(self, *args: Any) -> Tensor:
        with PlainLayerNorms() if self._has_norms else contextlib.nullcontext():
            return self.fn(*args)

    @property
    def is_pointwise(self) -> bool:
        """Whether each point has been seen to depend on its own data alone."""
        return self._is_separable or self.methods[:1] == ["vmap"]

    def _reached(self, output: Tensor) -> list[int]:
        return self._flat.positions_of(graph_leaves(output))

    def _agrees(self, args: Sequence[Any], seed: Tensor, reference: Sequence[Tensor]) -> bool:
        with may_refuse(_Captured, *REFUSALS):
            if self.methods[0] == "vmap":
                found = [torch.zeros_like(block) for block in reference]
                for rows, _, blocks in self._by_vmap(args, len(seed)):
                    for total, block in zip(found, blocks, strict=True):
                        total += torch.tensordot(seed[rows].to(block.dtype), block.detach(), dims=1)
                return are_close(found, reference)
            # Two rows at once, since a batching rule can be wrong, as that of cdist is.
            seeds = torch.stack([seed, -seed])
            pieces = self._by_jacrev(args, [slice(0, 2)], lambda values: seeds @ values.flatten())
            both = next(pieces)[2]
            return are_close(both, [torch.stack([block, -block]) for block in reference])
        return False

    def layers(self, args: Sequence[Any]) -> LayerJacobian | None:
        """The Jacobian for the `touched` parameters, if it can be read from the layers."""
        with torch.enable_grad():
            return self._layers(self._evaluate(*args)) if self.by_layers else None

    def _layers(self, output: Tensor) -> LayerJacobian | None:
        with torch.enable_grad():
            output = output.reshape(len(output), -1)
        # `touched` may be out of date if the function branches.
        if self._reached(output) != self.touched:
            return None
        with may_refuse(RuntimeError):  # Such as an operation without a second derivative.
            return LayerJacobian.of(output, [self._flat.tensors[p] for p in self.touched])
        return None

    def _layers_agree(self, output: Tensor, seed: Tensor, reference: Sequence[Tensor]) -> bool:
        if (layers := self._layers(output)) is not None:
            with may_refuse(RuntimeError):  # A weight may be made in a way that vmap cannot follow.
                return are_close(layers.vjp(seed.view(len(output), -1)), reference)
        return False

    def _separates(self, args: Sequence[Any], output: Tensor) -> bool:
        """Whether some of the points, in another order, give the values that they gave with all."""
        some = torch.arange(len(output) - 1, -1, -2, device=output.device)[:_MANY_VALUES]
        with may_refuse(), torch.enable_grad():
            draws = (some, some.flip(0))  # The second shows a cache that goes by their number.
            found = [self._evaluate(*at_points(args, each)) for each in draws]
            return are_close(found, [output[each] for each in draws])
        return False

    def add_rows(
        self,
        assembly: Assembly,
        args: Sequence[Any],
        count: int,
        select: Select | None = None,
        first: int = 0,
    ) -> None:
        """Add the `count` rows of select(fn(*args)), flattened, to `assembly` from row `first`."""
        if select in (None, torch.flatten) and (layers := self.layers(args)) is not None:
            for points in self._chunks(layers.points, layers.each):
                start, stop = (first + end * layers.each for end in (points.start, points.stop))
                assembly.add(slice(start, stop), self.touched, layers.blocks(points))
            return
        done = 0
        while True:
            method = self.methods[0]
            try:
                if method == "vmap" and select is None:
                    pieces = self._by_vmap(args, count)
                elif method in ("vmap", "jacrev"):
                    pieces = self._by_jacrev(args, self._chunks(count), select)
                else:
                    pieces = self._by_autograd(args, count, select, method)
                for rows, positions, blocks in pieces:
                    if rows.stop > done:  # An earlier method may have got part of the way.
                        blocks = [block[done - rows.start :] for block in blocks]
                        assembly.add(slice(first + done, first + rows.stop), positions, blocks)
                        done = rows.stop
                    del blocks
                return
            except _Captured:
                self.methods = list(backward.METHODS)
            except RuntimeError as error:
                if is_out_of_memory(error):
                    raise
                if len(self.methods) == 1:
                    self.methods = []  # The fault is the function's own: plan afresh next time.
                    raise
                del self.methods[0]

    def add_points(self, assembly: Assembly, args: Sequence[Any], entries: Tensor | None) -> None:
        """Add one row for each point of `args`: that of its only entry, or of number `entries`."""
        if entries is None:
            return self.add_rows(assembly, args, assembly.m)
        whole = self.fn
        self.fn = lambda entries, *rest: whole(*rest).flatten(1).gather(1, entries[:, None])
        try:
            self.add_rows(assembly, (entries.to(self._flat.device), *args), assembly.m)
        finally:
            self.fn = whole

    def add_gradient(
        self, output: Tensor, seed: Tensor, views: Sequence[Tensor], keep: bool = False
    ) -> None:
        """Add the gradient of seed · output to the parameters' `views`; `keep` keeps the graph."""
        parts = enumerate(self._gradients(output, seed, keep))
        if found := {position: part for position, part in parts if part is not None}:
            torch._foreach_add_([views[position] for position in found], list(found.values()))
        # Other samples may take other branches, and so reach other parameters.
        self.touched = sorted({*self.touched, *found})

    def _gradients(self, output: Tensor, seed: Tensor, keep: bool) -> list[Tensor | None]:
        is_reentrant = self.methods == ["backward"]
        return backward.gradients(output, self._flat.tensors, seed, is_reentrant, keep)

    def _chunks(self, count: int, group: int = 1) -> Iterator[slice]:
        """Slices of `count` items of `group` rows each, small enough to keep memory near one J."""
        width = sum(self._flat.sizes[position] for position in self.touched)
        size = max(_CHUNK_ENTRIES // max(width * group, 1), count // 16, 1)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def _call(self, values: Sequence[Tensor], leaves: Sequence[Any], spec: Any) -> Tensor:
        """fn, with `values` standing in for the touched parameters."""
        swaps = {id(self._flat.tensors[p]): v for p, v in zip(self.touched, values, strict=True)}
        args = tree_unflatten([swaps.get(id(leaf), leaf) for leaf in leaves], spec)
        named = {self._names[key]: value for key, value in swaps.items() if key in self._names}
        return (
            functional_call(self._holder, named, (self._evaluate, args))
            if named
            else self._evaluate(*args)
        )

    def _detached(self) -> list[Tensor]:
        return [self._flat.tensors[position].detach() for position in self.touched]

    def _check_captured(self, output: Tensor) -> None:
        """The stand-ins are detached, so any path to a real parameter was not differentiated."""
        if output.requires_grad and self._reached(output):
            raise _Captured

    def _by_jacrev(
        self, args: Sequence[Any], chunks: Iterable[slice], select: Select | None
    ) -> Iterator[Piece]:
        leaves, spec = tree_flatten(tuple(args))

        def rows_of(values: Sequence[Tensor], rows: slice) -> tuple[Tensor, Tensor]:
            output = self._call(values, leaves, spec)
            output = (output if select is None else select(output)).reshape(-1)[rows]
            return output, output

        for rows in chunks:
            chunk = min(self.rows_at_once, rows.stop - rows.start)
            with torch.enable_grad(), _quietly():
                blocks, output = jacrev(rows_of, has_aux=True, chunk_size=chunk)(
                    self._detached(), rows
                )
            self._check_captured(output)
            yield rows, self.touched, blocks
            del blocks

    def _by_vmap(self, args: Sequence[Any], count: int) -> Iterator[Piece]:
        leaves, spec = tree_flatten(tuple(args))
        points = point_count(args)
        mapped = point_positions(leaves, points)
        mapped = [i for i in mapped if i - len(leaves) not in self._constants]
        each = count // points

        def one_point(values: Sequence[Tensor], *point: Tensor) -> tuple[Tensor, Tensor]:
            local = list(leaves)
            for position, entry in zip(mapped, point, strict=True):
                local[position] = entry[None]
            output = self._call(values, local, spec).reshape(each)
            return output, output

        per_point = jacrev(one_point, has_aux=True, chunk_size=1 if each == 1 else None)
        batched = vmap(per_point, in_dims=(None, *[0] * len(mapped)))
        for part in self._chunks(points, each):
            with torch.enable_grad(), _quietly():
                blocks, output = batched(
                    self._detached(), *(leaves[i][part].detach() for i in mapped)
                )
            self._check_captured(output)
            rows = slice(part.start * each, part.stop * each)
            yield rows, self.touched, [block.flatten(0, 1) for block in blocks]
            del blocks

    def _by_autograd(
        self, args: Sequence[Any], count: int, select: Select | None, method: str
    ) -> Iterator[Piece]:
        with torch.enable_grad():
            output = self._evaluate(*args)
            output = (output if select is None else select(output)).reshape(-1)
        positions = self.touched if method == "backward" else self._reached(output)
        inputs = [self._flat.tensors[position] for position in positions]
        for chunk in self._chunks(count) if inputs else ():
            for start in range(chunk.start, chunk.stop, self.rows_at_once):
                rows = slice(start, min(start + self.rows_at_once, chunk.stop))
                seeds = backward.unit_seeds(output, rows)
                yield rows, positions, backward.vjp(output, inputs, seeds, method)


def _quietly() -> Overrides:
    """The user has not asked for vmap, and can do nothing about an operation that it loops over."""
    overrides = Overrides()
    overrides.ignore("There is a performance drop")
    return overrides
