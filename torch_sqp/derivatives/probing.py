"""What trial calls of a user's function show: its cost, the data it reads, and if it repeats."""

import inspect
import weakref
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_sqp.qp.shards import widened

# Two evaluations count as the same within this many units of round-off.
ROUND_OFF = 100
_GATHERERS = ("torch.distributed.fsdp", "torch.distributed.tensor")
_CALLER = "torch_sqp.derivatives.calling"


class WorkCounter(TorchFunctionMode):
    """Counts the tensor entries that a call computes: a measure of cost that needs no clock.

    What torch does to gather sharded parameters is no part of the function, and differs by rank.
    """

    def __init__(self) -> None:
        super().__init__()
        self.total = 0
        # Those of the tensors that were read which outlive the call: a closure's data is there.
        self.read: weakref.WeakValueDictionary[int, Tensor] = weakref.WeakValueDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if _is_gathering():
            return func(*args, **(kwargs or {}))
        for arg in tree_leaves((args, kwargs)):
            if type(arg) is Tensor and not is_functorch_wrapped_tensor(arg):
                self.read[id(arg)] = arg
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            self.total += result.numel()
        return result


def _is_gathering() -> bool:
    frame = inspect.currentframe()
    while frame and (module := frame.f_globals.get("__name__", "")) != _CALLER:
        if module.startswith(_GATHERERS):
            return True
        frame = frame.f_back
    return False


def are_same(first: Tensor, second: Tensor, strict: bool = True) -> bool:
    """Unless `strict`, half the digits may differ, as they can when sums have no fixed order."""
    if first.shape != second.shape or not first.numel():
        return first.shape == second.shape
    dtype = first.dtype if first.is_floating_point() else torch.float64
    first, second = widened(first).nan_to_num(0, 0, 0), widened(second).nan_to_num(0, 0, 0)
    eps = torch.finfo(dtype).eps
    slack = min(ROUND_OFF * eps if strict else eps**0.5, 1e-2) * (1 + first.abs().max())
    return bool((first - second).abs().max() <= slack)
