"""What trial calls of a user's function show: its cost, the data that it reads, its structure."""

import contextlib
import inspect
import weakref
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torch_sqp.common.tensors import irregular

_GATHERERS = ("torch.distributed.fsdp", "torch.distributed.tensor")
_CALLER = "torch_sqp.evaluation.calling"
# The most by which a nudge changes an entry: as a share of it, or outright if it is zero.
_NUDGE = 0.2


@contextlib.contextmanager
def nudged(parameters: Sequence[Tensor]) -> Iterator[None]:
    """Puts the parameters at an ordinary point nearby, and leaves their own memory alone.

    Starts are seldom ordinary. A KL divergence from the start is all round-off there, and a
    coefficient of zero hides its term.
    """
    originals = [each.data for each in parameters]
    try:
        for each, data in zip(parameters, originals, strict=True):
            shares = _NUDGE * (irregular(data.numel(), data).view(data.shape) - 2)
            each.data = data.addcmul(data.where(data != 0, 1.0), shares)
        yield
    finally:
        for each, data in zip(parameters, originals, strict=True):
            each.data = data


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
