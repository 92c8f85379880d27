"""A chunk of samples in any of the shapes that loaders give: tensors in tuples, lists, mappings."""

import copy
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

Chunk = tuple[Any, ...]


def as_chunk(batch: Any) -> Chunk:
    return tuple(batch) if isinstance(batch, tuple | list) else (batch,)


def _is_plain(item: Any) -> bool:
    """Whether it is the usual tuple of tensors, for which pytree costs more than a small model."""
    return type(item) is tuple and all(isinstance(each, Tensor) for each in item)


def leaves(item: Any) -> Iterator[Any]:
    """Like pytree's, but it also enters a mapping of any class, such as a tokenizer's output."""
    for leaf in item if _is_plain(item) else tree_leaves(item):
        yield from leaves(dict(leaf)) if isinstance(leaf, Mapping) else [leaf]


def length(chunk: Chunk) -> int:
    """The number of samples: the length of the first tensor, or else of the first item."""
    for leaf in leaves(chunk):
        if isinstance(leaf, Tensor) and leaf.dim():
            return len(leaf)
    first = chunk[0]
    return len(next(iter(first.values())) if isinstance(first, Mapping) else first)


def is_divisible(chunk: Chunk) -> bool:
    """Whether it holds nothing but tensors with one row a sample."""
    rows = (length(chunk),)
    return all(isinstance(leaf, Tensor) and leaf.shape[:1] == rows for leaf in leaves(chunk))


def map_tensors(fn: Callable[[Tensor], Tensor], item: Any) -> Any:
    """`item` with `fn` applied to each tensor. Containers keep their type where they can."""

    def mapped(leaf: Any) -> Any:
        if not isinstance(leaf, Mapping):
            return fn(leaf) if isinstance(leaf, Tensor) else leaf
        result = copy.copy(leaf) if isinstance(leaf, MutableMapping) else {}
        result.update(map_tensors(fn, dict(leaf)))
        return result

    return tuple(map(fn, item)) if _is_plain(item) else tree_map(mapped, item)


def part(chunk: Chunk, rows: slice) -> Chunk:
    """Views of some samples of a divisible chunk."""
    return map_tensors(lambda tensor: tensor[rows], chunk)


def take(chunk: Chunk, indices: Tensor) -> Chunk:
    """The samples at `indices` of a divisible chunk."""
    return map_tensors(lambda tensor: tensor.index_select(0, indices.to(tensor.device)), chunk)
