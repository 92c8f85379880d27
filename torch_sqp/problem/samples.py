"""Data too large for one pass: its chunks, and the means over it that a constraint limits."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sqp.problem.ranks import Ranks

Chunk = tuple[Any, ...]
# Odd multipliers that spread the bits of a sample over an integer (the first is 2⁶⁴ over the
# golden ratio, as a signed number).
_MIXERS = (-7046029254386353131, 6364136223846793005)
_KEY_BITS = 30
# Samples of each stratum behind one of SQPAdam's Jacobians. Values always use every sample.
_WINDOW = 512


class Samples:
    """Tensors or a loader, seen as one stratum."""

    strata = 1
    # Whether `combine` is known to be linear, and whether a `turn` picks a subsample.
    is_linear = False
    is_sampled = False

    def __init__(
        self, data: Any, chunk_size: int, combine: Callable[[Tensor], Tensor] | None, label: str
    ) -> None:
        self.chunk_size, self._combine = chunk_size, combine
        self.tensors: Sequence[Tensor] = ()
        self._loader = None
        if isinstance(data, Tensor | np.ndarray):
            data = (data,)
        if isinstance(data, tuple | list) and all(isinstance(t, Tensor | np.ndarray) for t in data):
            self.tensors = [torch.as_tensor(t, device=getattr(t, "device", "cpu")) for t in data]
            lengths = [len(t) if t.dim() else 0 for t in self.tensors]
            if len(set(lengths)) != 1 or not lengths[0]:
                raise ValueError(
                    f"{label}: the tensors in data must have the same, non-zero number of rows, "
                    f"but have {lengths}"
                )
        elif isinstance(data, Iterator | Mapping | str) or not hasattr(data, "__iter__"):
            raise TypeError(
                f"{label}: data is read many times, so it must be tensors or a DataLoader, not a "
                f"{type(data).__name__}"
            )
        elif getattr(data, "drop_last", False):
            raise ValueError(
                f"{label}: its DataLoader would leave samples out; set drop_last=False"
            )
        else:
            self._loader = data

    def prepare(self, ranks: Ranks, device: torch.device) -> None:
        """Agree with the other ranks on whatever depends on all shards."""

    def chunks(self, turn: int | None = None) -> Iterator[tuple[int, Chunk]]:
        """(stratum, chunk) pairs. Given a `turn`, a subclass may yield a subsample."""
        if self._loader is None:
            for chunk in zip(*(t.split(self.chunk_size) for t in self.tensors), strict=True):
                yield 0, chunk
            return
        # A DataLoader draws a seed each time it starts: training must not notice.
        with torch.random.fork_rng(devices=[]):
            for batch in self._loader:
                yield 0, tuple(batch) if isinstance(batch, tuple | list) else (batch,)

    def combine(self, means: Tensor) -> Tensor:
        """The constraint's values from the means (strata, ...) of the per-sample entries."""
        return means[0] if self._combine is None else self._combine(means[0])


class StratifiedSamples(Samples):
    """Tensors sorted into strata, so that one backward pass differentiates all their means.

    A Jacobian may use a window of each stratum's samples, which moves on with each turn.
    Samples are ordered by a hash of their content, so the window holds the same samples however
    they are shuffled or sharded.
    """

    is_linear = True

    def __init__(self, data: Sequence[Tensor], chunk_size: int, label: str) -> None:
        super().__init__(data, chunk_size, None, label)
        self._keys: list[list[int]] = []
        self._starts: list[int] = []
        self._counts: list[int] = []

    def count(
        self, stratum: Tensor, strata: int, ranks: Ranks, device: torch.device
    ) -> tuple[Tensor, int]:
        """The size of each stratum and of the whole, over all ranks.

        A `stratum` (N,) of -1 leaves a sample out.
        """
        self.strata = strata
        self._hashes = torch.cat(
            [_hash(rows) for rows in self.tensors[0].split(self.chunk_size)]
        ).cpu()
        counts = (stratum + 1).bincount(minlength=strata + 1)
        signature = (int(self._hashes.sum()), *counts.tolist())
        if len(set(ranks.gather(signature))) > 1:  # Sharded, not replicated.
            counts = ranks.sum(counts.to(device)).cpu()
        self._counts = counts[1:].tolist()
        self.is_sampled = max(self._counts) >= 2 * _WINDOW
        return counts[1:], int(counts.sum())

    def arrange(self, stratum: Tensor) -> None:
        """Sort the samples, after `count`."""
        order = ((stratum << _KEY_BITS) + self._hashes).argsort(stable=True)[
            int((stratum < 0).sum()) :
        ]
        counts = stratum[order].bincount(minlength=self.strata)
        self.tensors = [t.index_select(0, order.to(t.device)) for t in self.tensors]
        self._keys = [keys.tolist() for keys in self._hashes[order].split(counts.tolist())]
        self._starts = (counts.cumsum(0) - counts).tolist()

    def chunks(self, turn: int | None = None) -> Iterator[tuple[int, Chunk]]:
        for stratum, (keys, start) in enumerate(zip(self._keys, self._starts, strict=True)):
            stop, windows = start + len(keys), self._counts[stratum] // _WINDOW
            if turn is not None and windows > 1:
                edges = (((turn % windows + side) << _KEY_BITS) // windows for side in (0, 1))
                start, stop = [start + bisect_left(keys, edge) for edge in edges]
            for low in range(start, stop, self.chunk_size):
                yield (
                    stratum,
                    tuple(t[low : min(low + self.chunk_size, stop)] for t in self.tensors),
                )


def _hash(rows: Tensor) -> Tensor:
    """An evenly spread integer below 2^_KEY_BITS for each row."""
    bits = rows.detach().reshape(len(rows), -1).float().contiguous().view(torch.int32).long()
    columns = torch.arange(1, bits.shape[1] + 1, device=bits.device) * _MIXERS[0]
    mixed = ((bits ^ (bits >> 15)) * (columns ^ (columns >> 29) | 1)).sum(1)
    return (((mixed ^ (mixed >> 32)) * _MIXERS[1]) >> 33) & (2**_KEY_BITS - 1)
