"""The points of a pointwise function: the rows of the data tensors among its arguments."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten


def point_count(args: Sequence[Any]) -> int:
    """The number of points: the length of the first data tensor."""
    for leaf in tree_leaves(tuple(args)):
        if isinstance(leaf, Tensor) and not isinstance(leaf, nn.Parameter) and leaf.dim():
            return len(leaf)
    return 0


def point_positions(leaves: Sequence[Any], count: int) -> list[int]:
    """Where among `leaves` the data tensors with one row for each of `count` points are."""
    return [
        index
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, Tensor)
        and not isinstance(leaf, nn.Parameter)
        and leaf.shape[:1] == (count,)
    ]


def at_points(args: Sequence[Any], indices: Tensor) -> tuple[Any, ...]:
    """The arguments for the points at `indices` alone."""
    leaves, spec = tree_flatten(tuple(args))
    for position in point_positions(leaves, point_count(leaves)):
        points = leaves[position]
        picked = points.detach().index_select(0, indices.to(points.device))
        leaves[position] = picked.requires_grad_(points.requires_grad)
    return tree_unflatten(leaves, spec)


def point_data(args: Sequence[Any]) -> list[Tensor]:
    """The arguments that have one row a point."""
    leaves = tree_leaves(tuple(args))
    return [leaves[position] for position in point_positions(leaves, point_count(leaves))]


def checked_indices(indices: Any, count: int, outputs: Any, label: str) -> Tensor:
    """A user's numbers of the batch's samples, out of `count`: one for each row of `outputs`."""
    try:
        indices = torch.as_tensor(indices, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{label}: indices must be integers, not {indices!r}") from error
    if indices.dim() != 1 or indices.dtype not in (torch.int64, torch.int32):
        raise TypeError(
            f"{label}: indices must be integers of shape (batch,), not {indices.dtype} of "
            f"shape {tuple(indices.shape)}"
        )
    least, most = map(int, indices.aminmax()) if len(indices) else (0, 0)
    if least < 0 or most >= count:
        raise ValueError(
            f"{label}: indices run from {least} to {most}, but the constraint was given "
            f"{count} samples"
        )
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != indices.shape:
        found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise ValueError(
            f"{label}: batch_term needs the outputs for its {len(indices)} indices, as a tensor "
            f"with one row each, not {found}"
        )
    return indices.long()
