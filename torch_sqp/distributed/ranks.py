"""The ranks of a data-parallel run, or the one process, behind the same few calls."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torch_sqp.errors import SQPError

T = TypeVar("T")
# As a process group: this process alone, whatever the others do.
LOCAL = "local"
# Marks an error that all ranks have heard of, so that an outer `together` does not tell them again.
_SHARED = "_is_known_to_all_ranks"
_IS_BUILT = dist.is_available()


class Ranks:
    """`group` is a process group, or LOCAL, or None for all ranks if there are several.

    If the parameters `are_sharded`, each rank's backward pass already averages over them all.
    """

    def __init__(self, group: Any, device: torch.device, are_sharded: bool = False) -> None:
        if isinstance(group, str) and group != LOCAL:
            raise ValueError(f"process_group must be a process group or {LOCAL!r}, not {group!r}")
        self.group, self.device, self.are_sharded = group, device, are_sharded

    @property
    def size(self) -> int:
        started = _IS_BUILT and dist.is_initialized() and self.group != LOCAL
        return dist.get_world_size(self.group) if started else 1

    @property
    def are_replicas(self) -> bool:
        """Whether there are several, each with all of the parameters."""
        return not self.are_sharded and self.size > 1

    @property
    def number(self) -> int:
        return 0 if self.size == 1 else dist.get_rank(self.group)

    @property
    def is_first(self) -> bool:
        return self.number == 0

    def sum(self, tensor: Tensor) -> Tensor:
        """Sum `tensor` over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, group=self.group)
        return tensor

    def max(self, tensor: Tensor) -> Tensor:
        """Take each entry's largest value over the ranks, in place."""
        if self.size > 1:
            dist.all_reduce(tensor, dist.ReduceOp.MAX, group=self.group)
        return tensor

    def mean(self, tensor: Tensor) -> Tensor:
        """Average `tensor` over the ranks, in place."""
        size = self.size
        return tensor if size == 1 else self.sum(tensor).div_(size)

    def sum_gradients(self, tensor: Tensor) -> Tensor:
        """The sum, in place, of what each rank's backward passes have left in `tensor` (..., n)."""
        return tensor.mul_(self.size) if self.are_sharded else self.sum(tensor)

    def mean_gradients(self, tensor: Tensor) -> Tensor:
        return tensor if self.are_sharded else self.mean(tensor)

    def gather(self, item: T) -> list[T]:
        items = [item] * self.size
        if len(items) > 1:
            dist.all_gather_object(items, item, group=self.group)
        return items

    def together(self, work: Callable[[], T]) -> T:
        """Do local `work`. If it raises on any rank it raises on all, so that none waits alone."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            if not getattr(error, _SHARED, False):
                self.sum(torch.ones(1, device=self.device))
                self.gather(f"{type(error).__name__}: {error}")
                setattr(error, _SHARED, True)
            raise
        if self.sum(torch.zeros(1, device=self.device)).item():
            rank, cause = next(pair for pair in enumerate(self.gather("")) if pair[1])
            failure = SQPError(f"rank {rank} failed with {cause}")
            setattr(failure, _SHARED, True)
            raise failure
        return result

    def in_step(self, items: Iterable[T], spare: T) -> Iterator[tuple[T, bool]]:
        """Each of `items` with True; then `spare` with False, while another rank has any left.

        Every pass through a sharded model is an exchange, so all ranks must make as many.
        """
        remaining = ((item, True) for item in items)
        if not self.are_sharded:
            yield from remaining
            return
        while True:
            item, is_own = self.together(lambda: next(remaining, (spare, False)))
            if not self.sum(torch.tensor(float(is_own), device=self.device)):
                return
            yield item, is_own
