"""Finds the numbers of samples and tokens at which the exported graphs compute what the model does.

A graph freezes every branch on a size. The exporter's guards say where those branches lie, but most of them only choose
between two ways to the same result. So each guard is tried where it fails, and binds unless the graphs agree there.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto

import torch
from torch import Tensor

from torch_gibq.running.outputs import are_close
from torch_gibq.runtime.split_model import MATCHING
from torch_gibq.surgery.splitting.trials import Padding
from torch_gibq.surgery.tracing.site import Site

from .onnx_files import Guard, OnnxGraph

_TOLERANCE = 2e-3
_MOST_SAMPLES = 1 << 24
_LISTED_SIZES = 1 << 14  # Beyond it, the guards are asked only at powers of two.
_MOST_TRIED_TOKENS = 1 << 13
_MOST_TRIED_VALUES = 1 << 23
_NEAREST_SIDES = 64

Inputs = Mapping[str, Tensor]
Size = tuple[int, int]
SizeGuard = Callable[[int, int], bool]
"""A guard that is given the numbers of samples and of tokens."""


class _Outcome(Enum):
    SAME = auto()
    DIFFERENT = auto()
    UNKNOWN = auto()
    """The model itself refuses the size, or it is too large to try."""


class Trials:
    """Compares both graphs with their modules, on inputs that are made from the example.

    Args:
        graphs: Each graph by its half's name, with the function that makes its inputs from the model's.
        sequences: The inputs whose length is free.
    """

    def __init__(
        self,
        graphs: Mapping[str, tuple[OnnxGraph, Callable[[Inputs], Inputs]]],
        site: Site,
        example: Inputs,
        sequences: Sequence[str],
    ) -> None:
        self.graphs = graphs
        self.site = site
        self.example = example
        self.sequences = sequences
        self.samples = len(next(iter(example.values())))
        self.tokens = example[sequences[0]].shape[1] if sequences else 1
        self.fault = ""
        """How the graphs went wrong in the last trial that showed a difference."""

    def served_sizes(self, longest: int) -> dict[str, list[list[int]]]:
        """Return, for ``"samples"`` and ``"tokens"`` unless they are free, the ranges that the graphs serve.

        Raises:
            ValueError: If the graphs differ from the model where no guard explains it, or serve no other size.
        """
        if self._compare(self.example) is _Outcome.DIFFERENT:
            raise ValueError(f"cannot export {self.fault}")
        counts = _sizes_up_to(_MOST_SAMPLES)
        lengths = _sizes_up_to(longest) if self.sequences else [1]
        binding = self._binding_guards(counts, lengths)

        good_lengths = [n for n in lengths if all(holds(self.samples, n) for holds in binding)]
        ends = {self.tokens, *good_lengths[:1], *good_lengths[-1:]}  # A guard may read the product of both sizes.
        good_counts = [n for n in counts if all(holds(n, length) for holds in binding for length in ends)]
        if good_counts[:2] != [1, 2] or (self.sequences and len(good_lengths) < 2):
            raise ValueError("cannot export this model: its code branches on its batch or length, or fixes them.")
        self._check_other_sizes(good_lengths)

        served = {}
        if good_counts != counts:
            served["samples"] = _ranges(good_counts, counts)
        if good_lengths != lengths:
            served["tokens"] = _ranges(good_lengths, lengths)
        if self.fault:
            warnings.warn(
                f"the model's code branches on its batch or length, and a graph holds only the example's branch. The "
                f"runtime will refuse all sizes outside these ranges: {served!s:.200}",
                stacklevel=5,
            )
        return served

    def check_sides(self, name: str) -> None:
        """Raise ``ValueError`` unless the graphs follow the model when the sides of an input change."""
        batch = self.example[name]
        guards = []
        for graph, inputs_for in self.graphs.values():
            shapes = {each: tensor.shape for each, tensor in inputs_for(self.example).items()}
            guards += [functools.partial(_holds_at_sides, guard, shapes, name) for guard in graph.guards]
        outcomes = set()
        for sides in telling_sides(batch.shape[2:], guards, _MOST_TRIED_VALUES // batch.shape[1]):
            resized = torch.nn.functional.interpolate(batch[:1], sides)
            outcomes.add(self._compare({each: tensor[:1] for each, tensor in self.example.items()} | {name: resized}))
            if _Outcome.DIFFERENT in outcomes:
                raise ValueError(f"at a size of {sides}, it fails in {self.fault}")
        if _Outcome.SAME not in outcomes:
            raise ValueError("the model takes no other size.")

    def _binding_guards(self, counts: Sequence[int], lengths: Sequence[int]) -> list[SizeGuard]:
        outcome_at = functools.cache(self._try)
        outwards = [
            [(self.samples, n) for n in lengths if n > self.tokens],
            [(self.samples, n) for n in reversed(lengths) if n < self.tokens],
            [(n, self.tokens) for n in counts if n > self.samples],
            [(n, self.tokens) for n in reversed(counts) if n < self.samples],
        ]

        def is_harmless(holds: SizeGuard) -> bool:
            nearest = []
            further = []
            for sizes in outwards:
                first = next((size for size in sizes if not holds(*size)), None)
                if first is not None:
                    nearest.append(first)
                    # Two branches may meet at their border, or hide another behind it.
                    near = (size for size in reversed(sizes) if math.prod(size) <= 4 * math.prod(first))
                    further.append(next((size for size in near if self._is_cheap(size) and not holds(*size)), first))
            if not nearest or any(outcome_at(size) is not _Outcome.SAME for size in nearest):
                return False
            return all(outcome_at(size) is not _Outcome.DIFFERENT for size in further)

        guards = []
        for graph, inputs_for in self.graphs.values():
            shapes = {name: tensor.shape for name, tensor in inputs_for(self.example).items()}
            guards += [functools.partial(self._holds, guard, shapes) for guard in graph.guards]
        return [guard for guard in guards if not is_harmless(guard)]

    def _holds(self, guard: Guard, shapes: Mapping[str, Sequence[int]], samples: int, tokens: int) -> bool:
        """Only the batch and the tokens vary. The frequencies that a map is matched with have no batch."""

        def resized(name: str, shape: Sequence[int]) -> Sequence[int]:
            if name.startswith(MATCHING.format("")):
                return shape
            return (samples, tokens, *shape[2:]) if self.sequences else (samples, *shape[1:])

        return guard({name: resized(name, shape) for name, shape in shapes.items()})

    def _check_other_sizes(self, lengths: Sequence[int]) -> None:
        """Show whatever the trace took for a constant without a guard."""
        shorter = max((n for n in lengths if n < self.tokens), default=self.tokens)
        longer = max((n for n in lengths if n <= 1.5 * self.tokens), default=self.tokens)
        trials: list[tuple[Size, Padding]] = [((2, shorter), "end"), ((2, longer), "start"), ((1, self.tokens), None)]
        for size, padding in trials:
            if self._compare(self._resized(size, padding)) is _Outcome.DIFFERENT:
                raise ValueError(f"cannot export {self.fault}")

    def _try(self, size: Size) -> _Outcome:
        return self._compare(self._resized(size, "end")) if self._is_cheap(size) else _Outcome.UNKNOWN

    def _is_cheap(self, size: Size) -> bool:
        if math.prod(size) <= 2 * self.samples * self.tokens:
            return True
        if self.sequences:
            return math.prod(size) <= _MOST_TRIED_TOKENS
        return size[0] * sum(batch[0].numel() for batch in self.example.values()) <= _MOST_TRIED_VALUES

    def _resized(self, size: Size, padding: Padding) -> Inputs:
        """Take the example's samples in another order, and draw from its tokens. A third of the first is padding."""
        samples, tokens = size
        rows = (self.samples - 1 - torch.arange(samples)) % self.samples
        columns = torch.randint(self.tokens, (tokens,), generator=torch.Generator().manual_seed(0))
        inputs = {name: batch[rows] for name, batch in self.example.items()}
        for name in self.sequences:
            inputs[name] = inputs[name][:, columns].contiguous()
        if self.site.mask in self.sequences:
            mask = inputs[str(self.site.mask)].fill_(self.site.real_flag)
            if padding == "start":
                mask[0, : tokens // 3] = not self.site.real_flag
            if padding == "end":
                mask[0, tokens - tokens // 3 :] = not self.site.real_flag
        return inputs

    def _compare(self, named: Inputs) -> _Outcome:
        real = self.site.real_positions(named)
        for half, (graph, inputs_for) in self.graphs.items():
            try:
                inputs = inputs_for(named)
                output = graph.module(*(tensor.clone() for tensor in inputs.values()))
            except Exception:  # The model's code may raise anything.
                return _Outcome.UNKNOWN
            try:
                actual = graph.run(inputs)
            except Exception as error:
                self.fault = f"the {half}: the model's code fixes its batch or length. {error}"
                return _Outcome.DIFFERENT
            expected = [output] if isinstance(output, Tensor) else output
            if len(actual) != len(expected) or not all(map(_agree, actual, expected, itertools.repeat(real))):
                self.fault = f"the {half}: its graph does not repeat what the model computes."
                return _Outcome.DIFFERENT
        return _Outcome.SAME


def telling_sides(
    example: Sequence[int], guards: Sequence[Callable[[Sequence[int]], bool]], most_area: int, least: int = 1
) -> list[tuple[int, ...]]:
    """Return a few sizes to try: some that are unlike the example, and the nearest at which each guard fails."""
    larger = tuple(side + 1 + axis * (side // 2 + 1) for axis, side in enumerate(example))
    halved = tuple(max(least, side // 2) for side in example)
    found = [larger, halved, (2 * example[0], *example[1:])]
    for axis, side in enumerate(example):
        longest = most_area * side // math.prod(example)
        for others in (range(side - 1, least - 1, -1), [n for n in _sizes_up_to(max(1, longest)) if n > side]):
            sizes = [(*example[:axis], n, *example[axis + 1 :]) for n in _thinned(others)]
            found += [next((size for size in sizes if not holds(size)), larger) for holds in guards]
    return [size for size in dict.fromkeys(found) if size != tuple(example)]


def _thinned(sides: Sequence[int]) -> list[int]:
    """Keep the nearest, and ever fewer of the others."""
    places = {round(1.1**power) - 1 for power in range(200)} | set(range(_NEAREST_SIDES)) | {len(sides) - 1}
    return [side for place, side in enumerate(sides) if place in places]


def _holds_at_sides(guard: Guard, shapes: Mapping[str, Sequence[int]], name: str, sides: Sequence[int]) -> bool:
    return guard({**shapes, name: (*shapes[name][:2], *sides)})


def _agree(actual: Tensor, expected: Tensor, real: Tensor | None) -> bool:
    """Results at padded positions mean nothing."""
    if real is not None and actual.shape == expected.shape and expected.shape[: real.dim()] == real.shape:
        return are_close(actual[real], expected[real], _TOLERANCE)
    return are_close(actual, expected, _TOLERANCE)


def _sizes_up_to(most: int) -> list[int]:
    powers = (1 << exponent for exponent in range(most.bit_length()))
    return sorted({*range(1, min(most, _LISTED_SIZES)), *powers, most})


def _ranges(chosen: Sequence[int], sizes: Sequence[int]) -> list[list[int]]:
    """Return the first and the last of each run of ``sizes`` that is chosen."""
    runs = [list(run) for is_chosen, run in itertools.groupby(sizes, set(chosen).__contains__) if is_chosen]
    return [[run[0], run[-1]] for run in runs]
