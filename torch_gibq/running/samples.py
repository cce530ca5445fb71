"""Takes parts of a user's data that stand for the whole, in whatever order the data come."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from torch_gibq.errors import warn

from .batches import Batches, calls, has_end
from .call import Call, concatenate

_KEPT_ELEMENTS = 1 << 29
_ENDLESS_BATCHES = 2048
"""So many batches are read of a stream that may never end."""
_STRETCHES = 32
_OVERFLOW = 1.25

Reader = Callable[[list[list[int]]], Iterable[Call]]


@dataclass(frozen=True)
class Samples:
    """Samples that can be parted and batched anew. They are numbered in the order of the data."""

    groups: list[np.ndarray]
    """The numbers of samples that may share a batch."""
    batch_size: int
    read: Reader
    """Gives the batches that lists of numbers name."""

    @property
    def count(self) -> int:
        return sum(map(len, self.groups))

    def __iter__(self) -> Iterator[Call]:
        return iter(self.read(self._batched(self.groups)))

    def shuffled(self, random: np.random.Generator) -> Iterable[Call]:
        """Return the batches of one epoch."""
        batches = self._batched(map(random.permutation, self.groups))
        return self.read([batches[index] for index in random.permutation(len(batches))])

    def where(self, is_chosen: Callable[[np.ndarray], np.ndarray]) -> "Samples":
        """Return the samples whose numbers a function chooses."""
        numbers = self._numbers()
        ends = np.cumsum(list(map(len, self.groups)))[:-1]
        parts = zip(self.groups, np.split(is_chosen(numbers), ends), strict=False)
        return replace(self, groups=[group[chosen] for group, chosen in parts if chosen.any()])

    def some(self, count: int) -> "Samples":
        """Return at most ``count`` samples, one from each equal part of the data."""
        chosen = self._stretches(count, count)
        return self.where(lambda numbers: np.isin(numbers, chosen))

    def parted(self, count: int) -> tuple["Samples", "Samples"]:
        """Return the samples that are left, and about ``count`` that are held out.

        Those lie in stretches all over the data. Single frames of a recording would be too like their neighbours.
        """
        held = self._stretches(count, _STRETCHES)
        return self.where(lambda numbers: ~np.isin(numbers, held)), self.where(lambda numbers: np.isin(numbers, held))

    def stored(self, dim: int) -> "Samples":
        """Return them from memory, so that they are the same in each pass even if a loader augments them."""
        pool = Pool(dim)
        for call in self:
            pool.offer(call)
        return replace(pool.samples(), batch_size=self.batch_size)

    def _stretches(self, count: int, stretches: int) -> np.ndarray:
        numbers = np.unique(self._numbers())
        return numbers[stretches_of(len(numbers), count, stretches)]

    def _numbers(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, np.int64), *self.groups])

    def _batched(self, groups: Iterable[np.ndarray]) -> list[list[int]]:
        parts = (np.array_split(group, math.ceil(len(group) / self.batch_size)) for group in groups)
        return [batch.tolist() for batch in chain.from_iterable(parts)]


def stretches_of(size: int, count: int, stretches: int = _STRETCHES) -> np.ndarray:
    """Return ``count`` indices below ``size``, in stretches that each lie at random in an equal part of that range."""
    if count >= size or not count:
        return np.arange(min(count, size))
    stretches = min(stretches, count)
    lengths = np.diff(np.arange(stretches + 1) * count // stretches)
    spare = np.arange(stretches + 1) * (size - count) // stretches
    skipped = np.random.default_rng(0).integers(spare[:-1], spare[1:], endpoint=True)
    return np.arange(count) + np.repeat(skipped, lengths)


class _Kept(NamedTuple):
    call: Call
    numbers: np.ndarray
    lots: np.ndarray
    cost: float
    """The share of the pool that each of these samples takes."""


class Pool:
    """Keeps samples from a stream of calls on the CPU, in bounded memory. Each has the same chance to stay.

    Args:
        dim: Where the samples lie in a call.
        most_samples: A further bound.
    """

    def __init__(self, dim: int = 0, most_samples: float = math.inf) -> None:
        self._dim = dim
        self._most_samples = most_samples
        self._kept: list[_Kept] = []
        self._seen = 0
        self._batch_size = 1
        self._load = 0.0
        self._highest_lot = 1.0
        self._random = np.random.default_rng(0)

    def offer(self, call: Call, share: float | None = None) -> None:
        """``share`` is how much of the pool the whole call would take. By default the pool holds 2 GB of floats."""
        count = call.count(self._dim)
        if not count:
            return
        if share is None:
            share = sum(map(Tensor.numel, call.tensors())) / _KEPT_ELEMENTS
        cost = max(share / count, 1 / self._most_samples)
        offered = _Kept(call, self._seen + np.arange(count), self._random.random(count), cost)
        self._seen += count
        self._batch_size = max(self._batch_size, count)
        for kept in self._winners(offered):
            self._kept.append(kept._replace(call=kept.call.map(lambda tensor: tensor.detach().to("cpu", copy=True))))
            self._load += cost * len(kept.lots)
        if self._load > _OVERFLOW:
            self._thin()

    def samples(self) -> Samples:
        """Return what is kept. Samples of one form can share a batch, whichever calls they came in."""
        if self._load > 1:
            self._thin()
        alike: dict[Any, list[_Kept]] = {}
        for index, kept in enumerate(self._kept):
            alike.setdefault(kept.call.form(self._dim) or index, []).append(kept)
        groups = [np.concatenate([kept.numbers for kept in group]) for group in alike.values()]
        wholes = [concatenate([kept.call for kept in group]) for group in alike.values()]
        numbers = np.concatenate([np.zeros(0, np.int64), *groups])
        order = numbers.argsort()
        owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))[order]
        numbers = numbers[order]
        dim = self._dim

        def read(batches: list[list[int]]) -> Iterator[Call]:
            for batch in batches:
                owner = owners[numbers.searchsorted(batch[0])]
                yield wholes[owner].take(groups[owner].searchsorted(batch).tolist(), dim)

        return Samples(groups, self._batch_size, read)

    def _winners(self, kept: _Kept) -> Iterator[_Kept]:
        wins = np.flatnonzero(kept.lots <= self._highest_lot)
        if len(wins) == len(kept.lots):
            yield kept
        elif len(wins):
            yield _Kept(kept.call.take(wins.tolist(), self._dim), kept.numbers[wins], kept.lots[wins], kept.cost)

    def _thin(self) -> None:
        lots = np.concatenate([kept.lots for kept in self._kept])
        costs = np.concatenate([np.full(len(kept.lots), kept.cost) for kept in self._kept])
        order = lots.argsort()
        loads = costs[order].cumsum()
        last = max(0, int(loads.searchsorted(1 + 1e-9)) - 1)
        self._highest_lot = lots[order[last]]
        self._load = loads[last]
        self._kept = [winners for kept in self._kept for winners in self._winners(kept)]


def as_samples(
    data: Batches,
    model: nn.Module | None,
    dim: int = 0,
    *,
    most_batches: int | None = None,
    prepare: Callable[[Any], Any] | None = None,
) -> Samples:
    """Read batches as samples. A ``DataLoader`` is asked for them as they are needed; other data are read once.

    Args:
        most_batches: Keep only enough samples for so many batches.
        prepare: Turns each batch into one that :func:`as_call` can read.
    """

    def calls_of(batches: Any) -> Iterator[Call]:
        return calls(batches if prepare is None else map(prepare, batches), None, model, dim)

    samples = _of_loader(data, calls_of)
    if samples is not None:
        return samples if most_batches is None else samples.some(most_batches * samples.batch_size)
    if type(data) is list:  # In ``epochs * batches``, a held-out sample would have copies that are trained on.
        data = list({id(batch): batch for batch in data}.values())
    stream = calls_of(data)
    first = next(stream, None)
    if first is None:
        return Pool().samples()
    pool = Pool(dim, math.inf if most_batches is None else max(1, most_batches * first.count(dim)))
    stream = chain([first], stream)
    for call in stream if has_end(data) else _cut_short(stream, max(_ENDLESS_BATCHES, most_batches or 0)):
        pool.offer(call)
    return pool.samples()


def representative(data: Any, count: int) -> Any:
    """Return data that stand for the whole, in the form that they came in, and that have an end.

    A ``DataLoader`` is asked for only ``count`` samples, from all over it.
    """
    samples = _of_loader(data, iter)
    if samples is not None:
        return samples.some(count)
    return _cut_short(iter(data), _ENDLESS_BATCHES) if isinstance(data, Iterable) and not has_end(data) else data


def _cut_short(stream: Iterator[Any], limit: int) -> Iterator[Any]:
    yield from islice(stream, limit)
    if next(stream, None) is not None:
        warn(
            f"The data have no length, so only their first {limit} batches are used. If those are unlike the rest, "
            "shuffle the data, or pass a list of batches."
        )


def _of_loader(loader: Any, calls_of: Callable[[Any], Iterator[Call]]) -> Samples | None:
    """Return the samples of a loader that can fetch any of them, without reading one."""
    is_plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    if not is_plain or isinstance(loader.dataset, IterableDataset) or loader.batch_sampler is None:
        return None
    if not has_end(loader):
        return None
    groups = [np.asarray(batch) for batch in loader.batch_sampler if len(batch)]
    if not groups or any(group.ndim != 1 or group.dtype.kind not in "iu" for group in groups):
        return None
    batch_size = max(map(len, groups))
    if type(loader.batch_sampler) is BatchSampler:  # Another may have put samples of one length together.
        groups = [np.sort(np.concatenate(groups))]
    names = ("collate_fn", "num_workers", "worker_init_fn", "multiprocessing_context", "pin_memory", "timeout")
    options = {name: getattr(loader, name) for name in names}

    def read(batches: list[list[int]]) -> Iterator[Call]:
        return calls_of(DataLoader(loader.dataset, batch_sampler=batches, **options))

    return Samples(groups, batch_size, read)
