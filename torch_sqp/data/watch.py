"""Noticing that a user's tensors have been changed in place."""

import itertools
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import Parameter, is_lazy

from torch_sqp.distributed.sharding import local


class Watch:
    """Goes by torch's count of in-place operations, so that a look costs the same at any size.

    A write through `.data` or NumPy is not counted, and an inference tensor has no count. So those
    tensors, and all of at most `compared_up_to` entries, are also compared with a copy.
    """

    def __init__(self, items: Iterable[Any], compared_up_to: int = 0) -> None:
        found = {id(item): local(item) for item in items if isinstance(item, Tensor)}
        self.tensors = list(found.values())
        self._stamps = [_stamp(tensor) for tensor in self.tensors]
        self._copies = [
            (tensor, tensor.detach().clone())
            for tensor in self.tensors
            if tensor.layout == torch.strided
            and (tensor.is_inference() or tensor.numel() <= compared_up_to)
        ]

    def sees_change(self) -> bool:
        """Whether any tensor has changed since this watch was made."""
        if self._stamps != list(map(_stamp, self.tensors)):
            return True
        return bool(self._copies) and not all(itertools.starmap(torch.equal, self._copies))


def _stamp(tensor: Tensor) -> tuple[int, int, bool]:
    return (
        0 if tensor.is_inference() else tensor._version,
        tensor.data_ptr() if tensor.layout == torch.strided else 0,
        tensor.requires_grad,
    )


def shares_memory(item: Any, others: Iterable[Tensor]) -> bool:
    """Whether `item` is a view of any of `others`, as `parameter.detach()` is."""
    if not isinstance(item, Tensor) or not item.numel():
        return False
    address = local(item).untyped_storage().data_ptr()
    made = (local(other) for other in others if not is_lazy(other))
    return any(other.untyped_storage().data_ptr() == address for other in made)


def overlap(tensors: Iterable[Tensor]) -> bool:
    """Whether two of them have an entry in common. Separate parts of one buffer do not."""
    sharing: dict[tuple[int, torch.dtype], list[Tensor]] = {}
    for tensor in map(local, tensors):
        if type(tensor) in (Tensor, Parameter) and (address := tensor.untyped_storage().data_ptr()):
            sharing.setdefault((address, tensor.dtype), []).append(tensor)
    for views in (each for each in sharing.values() if len(each) > 1):
        size = views[0].untyped_storage().nbytes() // views[0].element_size()
        is_used = torch.zeros(size, dtype=torch.bool, device="cpu")
        for view in views:
            is_used.as_strided(view.shape, view.stride(), view.storage_offset()).fill_(True)
        if is_used.count_nonzero() < sum(view.numel() for view in views):
            return True
    return False
