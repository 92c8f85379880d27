"""The way from vectors over the parameters to numbers over the rows.

The former keep their device and type, and each rank may hold only some of their entries. The
latter are float64 and the same on every rank. They lie on the *host*: the parameters' device, or
the CPU if that device has no float64.
"""

import functools
import re

import torch
from torch import Tensor


@functools.cache
def host_of(device: torch.device) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:  # MPS raises the first; the second may be any fault.
        if isinstance(error, RuntimeError) and not re.search("float64|[dD]ouble", str(error)):
            raise
        return torch.device("cpu")
    return device


def widened(tensor: Tensor) -> Tensor:
    """`tensor` in float64 on its host. It is moved first, since the device could not cast it."""
    if tensor.dtype is torch.float64:
        return tensor
    device = tensor.device
    return (tensor if host_of(device) == device else tensor.cpu()).double()


def copied_to(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy of a user's data on `device`, rounded to float32 if that has no float64."""
    is_too_wide = tensor.dtype == torch.float64 and host_of(device) != device
    return tensor.to(device, torch.float32 if is_too_wide else None, copy=True)


class Shards:
    """Sums over all entries of a vector (n,). Here one process holds them all.

    Where there are several `ranks`, all must make the same calls in the same order.
    """

    ranks = 1

    def count(self, own: int) -> int:
        """The number of parameter entries on all ranks, of which this one has `own`."""
        return own

    def sum(self, partial: Tensor) -> Tensor:
        """The total, on the host, of each rank's `partial` sums. It may use them up."""
        return widened(partial)

    def pooled(self, numbers: Tensor) -> Tensor:
        """Every rank's `numbers` (k,), in ascending order if they were."""
        return numbers

    def joined_norms(self, norms: Tensor) -> Tensor:
        """Euclidean norms over all entries, from those over this rank's."""
        return widened(norms)

    def norm(self, vector: Tensor) -> Tensor:
        return self.joined_norms(torch.linalg.vector_norm(vector))

    def mean(self, vector: Tensor) -> float:
        return float(vector.mean())


WHOLE = Shards()
