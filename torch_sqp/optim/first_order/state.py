"""What the engine remembers between steps."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_sqp.optim.checkpoint import formats
from torch_sqp.optim.checkpoint.columns import Conversion
from torch_sqp.optim.checkpoint.formats import Change, saved_as
from torch_sqp.optim.first_order.constraints import kinds
from torch_sqp.optim.first_order.constraints.base import ConstraintState
from torch_sqp.optim.first_order.schedule import Stage


@dataclass(frozen=True)
class State(formats.State):
    constraints: dict[str, ConstraintState] = saved_as("constraints", default_factory=dict)
    # One for each parameter group that has seen a step.
    stages: tuple[Stage, ...] = saved_as("stages", ())
    # The exact constraints' trust radius, in Adam steps.
    trust: float = saved_as("trust", 1.0)
    # Whether the last step went further than `LONG_MOVE`.
    has_jumped: bool = saved_as("has_jumped", False)
    # The largest norm that the loss's own gradient has had, and its recent mean.
    gradient_peak: float = saved_as("gradient_peak", 0.0)
    gradient_mean: float = saved_as("gradient_rms", 0.0)
    # SQPAdam's `forgetting.Squares`, as a plain tuple so that a checkpoint holds no class.
    gradient_squares: tuple[float, ...] = saved_as("gradient_squares", (0.0, 0.0, 0.0))
    # The sum of the steps' squared lengths, to which a restoration's move is compared.
    squared_steps: float = saved_as("squared_steps", 0.0)
    # The parameters (n,) after the last multiplier update.
    reference_point: Tensor | None = saved_as("reference_point", None)

    def stages_of(self, groups: int) -> list[Stage]:
        return [*self.stages, *[Stage()] * (groups - len(self.stages))]

    def export(self) -> dict[str, Any]:
        saved = {name: kinds.exported(each) for name, each in self.constraints.items()}
        return super().export() | {"constraints": saved, "stages": list(map(list, self.stages))}

    @classmethod
    def imported(cls, saved: dict[str, Any]) -> "State":
        found = {name: kinds.imported(each) for name, each in saved["constraints"].items()}
        stages = tuple(Stage(*each) for each in saved["stages"])
        return super().imported(saved | {"constraints": found, "stages": stages})

    def converted(self, conversion: Conversion) -> "State":
        found = {name: each.converted(conversion) for name, each in self.constraints.items()}
        return replace(self, constraints=found, reference_point=conversion(self.reference_point))

    def invalidated(self, change: Change) -> "State":
        found = {
            name: each.invalidated(change) if name in change.constraints else each
            for name, each in self.constraints.items()
        }
        state = replace(self, constraints=found)
        return replace(state, trust=1.0, reference_point=None) if change.moved else state
