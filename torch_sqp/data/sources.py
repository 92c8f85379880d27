"""Where a constraint's samples come from. Reading them moves no loader and no generator."""

import copy
import functools
import itertools
import random
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, TensorDataset

from torch_sqp.common.overrides import Overrides
from torch_sqp.common.tensors import widened
from torch_sqp.data.chunks import Chunk, as_chunk, leaves, length, part, take

# The fields of a loader that a pass changes. Through the last, Accelerate learns of an epoch's end.
_MOVING_PARTS = ("sampler", "batch_sampler", "gradient_state")
# What ties a loader to its one iterator, which a second pass would reset. The last is torchdata's.
_UNSTARTED = ("_iterator", "persistent_workers", "_initial_iter_for_state_dict")


def own_randomness(seed: int) -> Overrides:
    """A DataLoader draws a seed each time it starts, and a data set may draw anything."""
    overrides = Overrides()
    overrides.callback(torch.set_rng_state, torch.get_rng_state())
    overrides.callback(np.random.set_state, np.random.get_state(legacy=False))
    overrides.callback(random.setstate, random.getstate())
    torch.default_generator.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)
    return overrides


def _private(item: Any, seed: int, twins: dict[int, Any], key: str = "") -> Any:
    """For one pass, a copy of a loader, its wrapper or its field `key`. The data set is shared."""
    # A copy of an object with __del__ would close what the original owns.
    if key in ("dataset", "data_source") or id(item) in twins or hasattr(item, "__del__"):
        return twins.get(id(item), item)
    if isinstance(item, torch.Generator):
        return torch.Generator(item.device).manual_seed(seed)
    if isinstance(item, random.Random | np.random.Generator | np.random.RandomState):
        return copy.deepcopy(item)
    if isinstance(item, list | np.ndarray):  # A sampler may shuffle it in place.
        return copy.copy(item)
    fields = getattr(item, "__dict__", {})
    holds_loader = any(isinstance(each, DataLoader) for each in (item, *fields.values()))
    if not fields or not (holds_loader or key in _MOVING_PARTS):
        return item
    twin = twins[id(item)] = object.__new__(type(item))
    for name, value in fields.items():
        vars(twin)[name] = None if name in _UNSTARTED else _private(value, seed, twins, name)
    return twin


class Stream:
    """Batches that can only be read in the order in which they come."""

    def __init__(self, batches: Iterable[Any]) -> None:
        self._batches = batches

    def tensors(self) -> Sequence[Tensor]:
        """The tensors that the samples are known to come from."""
        dataset = getattr(self._batches, "dataset", None)
        return dataset.tensors if isinstance(dataset, TensorDataset) else ()

    def chunks(self, seed: int = 0) -> Iterator[Chunk]:
        with own_randomness(seed):
            batches = iter(_private(self._batches, seed, {}))
        for place in itertools.count():
            with own_randomness(seed + place):
                batch = next(batches, None)
            if batch is None:
                return
            yield as_chunk(batch)


class Table:
    """Samples that can be picked by index, at most `chunk_size` at a time."""

    chunk_size: int

    def tensors(self) -> Sequence[Tensor]:
        """The tensors that the samples are known to come from."""
        return ()

    def __len__(self) -> int:
        raise NotImplementedError

    def chunks(self) -> Iterator[Chunk]:
        raise NotImplementedError

    def pick(self, indices: Tensor) -> Chunk:
        raise NotImplementedError

    def signature(self) -> Any:
        """Equal on two ranks that hold the same samples."""
        raise NotImplementedError


class Tensors(Table):
    """Samples in memory: one chunk, whose tensors have a row for each."""

    def __init__(self, samples: Chunk, chunk_size: int, label: str) -> None:
        self._samples, self.chunk_size = samples, chunk_size
        lengths = [len(each) if each.dim() else 0 for each in self.tensors()]
        if len(set(lengths)) != 1 or not lengths[0]:
            raise ValueError(
                f"{label} must have the same, non-zero number of rows, one a sample, but have "
                f"{lengths}"
            )

    def tensors(self) -> Sequence[Tensor]:
        return list(leaves(self._samples))

    def __len__(self) -> int:
        return length(self._samples)

    def chunks(self) -> Iterator[Chunk]:
        size = self.chunk_size
        return (part(self._samples, slice(at, at + size)) for at in range(0, len(self), size))

    def pick(self, indices: Tensor) -> Chunk:
        return take(self._samples, indices)

    def signature(self) -> Any:
        stride = 1 + len(self) // 1024
        return len(self), [float(widened(t.detach()[::stride]).sum()) for t in self.tensors()]


class Loader(Table):
    """A DataLoader over a map-style data set. Single samples are fetched in this process."""

    def __init__(self, loader: DataLoader[Any]) -> None:
        self._loader, self.chunk_size = loader, loader.batch_size or 1

    def tensors(self) -> Sequence[Tensor]:
        return Stream(self._loader).tensors()

    @functools.cached_property
    def _keys(self) -> list[Any]:
        """The sampler may cover part of the data set, or some samples twice."""
        with own_randomness(0):
            return sorted(_private(self._loader, 0, {}).sampler)

    def __len__(self) -> int:
        return len(self._keys)

    def chunks(self) -> Iterator[Chunk]:
        return Stream(self._loader).chunks()

    def pick(self, indices: Tensor) -> Chunk:
        dataset, keys = self._loader.dataset, [self._keys[index] for index in indices.tolist()]
        with own_randomness(int(indices.sum())):
            together = getattr(dataset, "__getitems__", None)
            items = together(keys) if together else [dataset[key] for key in keys]
            return as_chunk(self._loader.collate_fn(items))

    def signature(self) -> Any:
        first = self.pick(torch.zeros(1, dtype=torch.long, device="cpu"))
        return len(self), self._keys[:8], repr(first)


def as_source(data: Any, chunk_size: int, label: str) -> Stream | Table:
    if isinstance(data, Stream | Table):
        return data
    if isinstance(data, Tensor | np.ndarray):
        data = (data,)
    if isinstance(data, tuple | list) and all(isinstance(t, Tensor | np.ndarray) for t in data):
        tensors = [torch.as_tensor(t, device=getattr(t, "device", "cpu")) for t in data]
        return Tensors(tuple(tensors), chunk_size, f"{label}: the tensors in data")
    if isinstance(data, Iterator | Mapping | str) or not hasattr(data, "__iter__"):
        raise TypeError(
            f"{label}: data is read many times, so it must be tensors or a DataLoader, not a "
            f"{type(data).__name__}"
        )
    if getattr(data, "drop_last", False):
        raise ValueError(f"{label}: its DataLoader would leave samples out; set drop_last=False")
    # A subclass may change the batches as it iterates, which picking samples would bypass.
    is_plain = type(data) is DataLoader and not isinstance(data.dataset, IterableDataset)
    if is_plain and data.batch_size and type(data.batch_sampler) is BatchSampler:
        return Loader(data)
    return Stream(data)
