"""Minibatch indices that follow from a count alone, so that runs repeat and checkpoints resume."""

import torch
from torch import Tensor


class Shuffle:
    """Epochs without replacement, in which the errors of successive batches cancel."""

    def __init__(self) -> None:
        self._key: tuple[int, int] | None = None
        self._order = torch.zeros(0, dtype=torch.long, device="cpu")

    def batch(self, samples: int, turn: int, size: int, stream: int = 0) -> Tensor:
        """The `turn`-th batch of `size` out of `samples`, or all of them. Streams are unrelated."""
        size = min(size, samples)
        epoch, place = divmod(turn, samples // size)
        key = (samples, epoch + (stream << 24))
        if key != self._key:
            generator = torch.Generator().manual_seed(key[1])
            self._key, self._order = key, torch.randperm(samples, generator=generator, device="cpu")
        return self._order[place * size : (place + 1) * size]


def repeats(counts: Tensor, seed: int) -> Tensor:
    """Each index of `counts` so many times, shuffled."""
    indices, generator = torch.repeat_interleave(counts), torch.Generator().manual_seed(seed)
    return indices[torch.randperm(len(indices), generator=generator, device="cpu")]
