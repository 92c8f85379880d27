"""What can go wrong at run time. Bad arguments raise ValueError or TypeError instead."""


class SQPError(RuntimeError):
    """A step could not be taken. Parameters and optimizer state are as they were before it."""


class InfeasibleError(SQPError):
    """The constraints are violated and, to first order, no move inside the bounds helps."""


class NonFiniteError(SQPError):
    """A loss, gradient, constraint value or Jacobian holds NaN or infinity."""


class SQPWarning(UserWarning):
    """Training goes on, but not as asked: a moved start, a stalled violation, an inexact QP."""
