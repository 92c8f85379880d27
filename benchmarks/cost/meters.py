"""Instruments: the optimizer's own time, peak memory, and reads that would make a GPU wait."""

import contextlib
import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode

from torch_sqp.evaluation.evaluator import Evaluator

T = TypeVar("T")


def own_seconds(optimizer: torch.optim.Optimizer, closure: Callable[[], Any], steps: int) -> float:
    """The median time of a step, less the closure and the constraints' values and Jacobians."""
    outside, times = 0.0, []

    def timed(fn: Callable[..., T]) -> Callable[..., T]:
        def wrapper(*args: Any) -> T:
            nonlocal outside
            start = time.perf_counter()
            result = fn(*args)
            outside += time.perf_counter() - start
            return result

        return wrapper

    wrappers = {name: timed(getattr(Evaluator, name)) for name in ("raw_values", "jacobian")}
    optimizer.step(closure)
    with mock.patch.multiple(Evaluator, **wrappers):
        for _ in range(steps):
            outside, start = 0.0, time.perf_counter()
            optimizer.step(timed(closure))
            times.append(time.perf_counter() - start - outside)
    return statistics.median(times)


def peak_bytes() -> int:
    """The most memory that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def in_new_process(fn: Callable[..., T], *args: Any) -> T:
    """For peaks of memory. A fork server's children do not inherit this process's peak."""
    # glibc then returns freed tensors at once, so that the peak is that of live memory. That
    # slows large tensors down, so such a process is no place to time them.
    with (
        mock.patch.dict(os.environ, MALLOC_MMAP_THRESHOLD_="65536"),
        multiprocessing.get_context("forkserver").Pool(1, torch.set_num_threads, (1,)) as pool,
    ):
        return pool.apply(fn, args)


_READS = {
    "item",
    "tolist",
    "__bool__",
    "__float__",
    "__int__",
    "__index__",
    "cpu",
    "numpy",
    "equal",
}
# These wait for a result's size, or for a factorisation's error code.
_WAITS = {"nonzero", "masked_select", "masked_scatter_", "linalg_eigh", "linalg_cholesky"}


@contextlib.contextmanager
def synchronisations() -> Iterator[list[str]]:
    """Collects the name of each call that brings a device's result to the host."""
    calls: list[str] = []

    class Counter(TorchFunctionMode):
        def __torch_function__(
            self, fn: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            name = getattr(fn, "__name__", "")
            masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
            if name in _READS | _WAITS or masked or (name == "where" and len(args) == 1):
                calls.append(name)
            return fn(*args, **(kwargs or {}))

    with Counter():
        yield calls
