"""The checkpoint format (see docs/checkpoints.md), and the check that one fits this problem."""

from collections.abc import Collection
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils._pytree import tree_map_only

from torch_sqp.evaluation.problem import Problem
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.migration import FORMAT_VERSION, migrated
from torch_sqp.problem.parameters import FlatParameters

T = TypeVar("T", bound="Saved")


def saved_as(key: str, default: Any = MISSING, **options: Any) -> Any:
    """A field that checkpoints keep under `key`. Keys belong to the format: never rename one."""
    return field(default=default, metadata={"key": key}, **options)


class Saved:
    """A dataclass that is written to checkpoints. Only its `saved_as` fields are."""

    @classmethod
    def _names_by_key(cls: Any) -> dict[str, str]:
        return {each.metadata["key"]: each.name for each in fields(cls) if each.metadata}

    def export(self) -> dict[str, Any]:
        return {key: getattr(self, name) for key, name in self._names_by_key().items()}

    @classmethod
    def imported(cls: type[T], saved: dict[str, Any]) -> T:
        return cls(**{name: saved[key] for key, name in cls._names_by_key().items()})


class Change(NamedTuple):
    """What has happened between two steps that makes earlier measurements wrong.

    Attributes:
        constraints: The names of those whose values may have jumped.
        moved: Whether something other than a step has moved the parameters.
        rebound: Whether other parameters are trained now, or in another type.
        has_new_data: Whether those constraints' data have changed, and so perhaps their rows.
    """

    constraints: Collection[str]
    moved: bool = False
    rebound: bool = False
    has_new_data: bool = False


@dataclass(frozen=True)
class State(Saved):
    """What an optimizer remembers between steps."""

    def converted(self, conversion: Conversion) -> "State":
        """With every tensor that runs over the parameters put through `conversion`."""
        return self

    def invalidated(self, change: Change) -> "State":
        """Without the measurements that `change` has made wrong."""
        return self


def describe(kind: str, problem: Problem, shapes: dict[str, torch.Size]) -> dict[str, Any]:
    """What must match between a checkpoint and the optimizer that loads it."""
    everything = problem.flat.everything
    return {
        "optimizer": kind,
        "parameter shapes": ["lazy" if is_lazy(p) else list(p.shape) for p in everything],
        "constraint names": list(problem.constraints),
        "constraint shapes": {name: list(shape) for name, shape in shapes.items()},
    }


def current(saved: dict[str, Any], kind: str, problem: Problem) -> dict[str, Any]:
    """`saved` in the present format, if it is of this problem."""
    version = saved.get("format_version")
    if version is None:
        raise ValueError(f"this is not a checkpoint of {kind}: it has no format_version")
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"the checkpoint has format {version}, and this torch_sqp reads formats up to "
            f"{FORMAT_VERSION}. Upgrade torch_sqp."
        )
    theirs = saved.get("problem", {})
    ours = describe(kind, problem, {})
    for key, value in ours.items():
        if key == "constraint shapes":  # Known only once a step has been taken.
            shapes = theirs.get(key, {})
            known = problem.evaluators if shapes else {}
            value = {
                n: list(known[n].shape) if n in known else shape for n, shape in shapes.items()
            }
        if theirs.get(key) != value:
            raise ValueError(
                f"the checkpoint is of another problem: it has {key} {theirs.get(key)}, and here "
                f"that is {value}"
            )
    return migrated(saved)


def placed(tree: Any, flat: FlatParameters) -> Any:
    """A copy of `tree`, with float64 and indices on the host, and the rest with the parameters."""

    def place(tensor: Tensor) -> Tensor:
        is_narrow = tensor.is_floating_point() and tensor.dtype != torch.float64
        return tensor.to(flat.device if is_narrow else flat.host, copy=True)

    return tree_map_only(Tensor, place, tree)


def ordinary(tree: Any) -> Any:
    """`tree` with a copy of each inference tensor, which tools could not load into in place."""
    return tree_map_only(Tensor, lambda each: each.clone() if each.is_inference() else each, tree)
