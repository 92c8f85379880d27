"""Telling code that cannot be run in some way from code that has run out of memory."""

import contextlib
from typing import Any

import torch

# How torch.func, or code that meets its wrapped tensors or a single point, says that it cannot.
REFUSALS = (RuntimeError, ValueError, TypeError, LookupError, AssertionError)


class may_refuse(contextlib.suppress):
    """Leaves the block if it cannot be done that way. Running out of memory is no such sign."""

    def __init__(self, *errors: type[Exception]) -> None:
        super().__init__(*errors or REFUSALS)

    def __exit__(self, kind: Any, error: Any, trace: Any) -> bool:
        return not is_out_of_memory(error) and bool(super().__exit__(kind, error, trace))


def is_out_of_memory(error: Exception | None) -> bool:
    # The CPU's allocator raises a plain RuntimeError.
    return isinstance(error, torch.cuda.OutOfMemoryError) or "can't allocate memory" in str(error)
