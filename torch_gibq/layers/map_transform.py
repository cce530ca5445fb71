"""The transform for feature maps."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from einops import rearrange
from torch import Tensor

from torch_gibq._checks import as_indices, check_features
from torch_gibq._plain_checks import check_choice, check_count
from torch_gibq._precision import without_autocast
from torch_gibq.coding.layout import Layout, Positions, matching_positions
from torch_gibq.coding.request import MAX_ELEMENTS
from torch_gibq.functional.frequencies import cosine_transform, resample

from .transform import Transform


@dataclass(frozen=True)
class _Slots:
    layout: Layout
    frequency: Tensor
    """The frequency of each slot."""
    bands: tuple[Tensor, ...]
    """The frequencies that each band uses."""
    index: Tensor
    """The place of each slot among the (axis, frequency) pairs of all bands."""
    pairs: tuple[int, ...]
    """The number of such pairs in each band."""


class MapTransform(Transform[_Slots]):
    """Takes a cosine transform over the positions, and mixes the channels with other axes for each band.

    ``ranks`` says how many rows of ``analysis`` belong to each band of frequencies. A slot is a pair of such a row
    and a frequency, numbered ``row * positions + frequency``. A map of the fitted size gives one row of slots. In
    a larger map, several frequencies are nearest to a slot's, and each takes a row.
    """

    _settings = (*Transform._settings, "grid", "class_tokens", "is_flat", "ranks")
    _fit_results = ("slots",)

    def __init__(self) -> None:
        self.grid = [1]
        self.class_tokens = 0
        self.is_flat = False
        self.ranks = [1]
        self.slots: list[int] = []
        super().__init__()

    @property
    def dimensions(self) -> int:
        return 3 if self.is_flat else 2 + len(self.grid)

    @property
    def frequencies(self) -> list[int]:
        """That of each slot."""
        return self._require_fitted().frequency.tolist()

    def extent(self, positions: Positions, samples: int) -> tuple[int, Tensor | None]:
        self._require_fitted()  # The header is long, so only this first step of a call compares it.
        matching = self._matching(positions)
        if matching is None:
            return 1, None
        return matching.shape[0], (matching[:, self._prepared.frequency] >= 0).expand(samples, -1, -1)

    def analyze(self, h: Tensor, positions: Positions) -> Tensor:
        sides = self._sides(positions)
        slots = self._prepared
        check_features("the bottleneck", h, self.channels, self.dim)
        matching = self._matching(positions)
        axes = self.analysis.split(self.ranks)
        with without_autocast(h):
            maps = h.movedim(self.dim, 1).float().flatten(2) - self._mean_map(sides)
            # Axes that serve all frequencies come first, which leaves fewer maps to transform.
            spectrum = cosine_transform(_mix(axes[0], maps) if len(axes) == 1 else maps, sides)
            spectrum = spectrum[:, :, None] if matching is None else spectrum[:, :, matching.clamp(min=0)]
            bands = [spectrum]
            if len(axes) > 1:
                bands = [_mix(own, spectrum.index_select(3, band)) for own, band in zip(axes, slots.bands, strict=True)]
        pairs = [rearrange(band, "sample channel row frequency -> sample row (channel frequency)") for band in bands]
        return torch.cat(pairs, -1).index_select(-1, slots.index) * self.gain.float()

    def synthesize(self, slots: Tensor, positions: Positions) -> Tensor:
        sides = self._sides(positions)
        known = self._prepared
        matching = self._matching(positions)
        axes = self.synthesis.split(self.ranks, 1)
        values = slots * self.inverse_gain.float()
        pairs = values.new_zeros(*values.shape[:2], sum(known.pairs)).scatter(-1, known.index.expand_as(values), values)
        bands = [
            rearrange(band, "sample row (channel frequency) -> sample channel row frequency", channel=rank)
            for band, rank in zip(pairs.split(known.pairs, -1), self.ranks, strict=True)
        ]
        with without_autocast(values):
            spectrum = bands[0] if len(axes) == 1 else torch.cat(list(map(_mix, axes, bands)), -1)
            if len(axes) > 1 or matching is not None:
                places = torch.cat(known.bands)
                # The padding points at a real frequency, but adds zero to it.
                places = places if matching is None else matching[:, places].clamp(min=0).flatten()
                given = spectrum.flatten(2)
                blank = given.new_zeros(*given.shape[:2], math.prod(positions.size))
                spectrum = blank.scatter_add(2, places.expand_as(given), given)
            maps = cosine_transform(spectrum.flatten(2), sides, inverse=True)
            maps = (_mix(axes[0], maps) if len(axes) == 1 else maps) + self._mean_map(sides)
        return maps.unflatten(2, positions.size).movedim(1, self.dim).contiguous()

    def _axes_of_slots(self) -> Tensor:
        return torch.tensor(self.slots, device=self.gain.device) // self._require_fitted().layout.positions

    def _sides(self, positions: Positions) -> tuple[int, ...]:
        sides = self._prepared.layout.sides(positions.size)
        if math.prod(sides) > MAX_ELEMENTS // self.channels:
            raise ValueError(f"expected maps of up to {MAX_ELEMENTS} values, but got size {positions.size}.")
        return sides

    def _matching(self, positions: Positions) -> Tensor | None:
        if positions.matching is not None:
            return positions.matching
        sides = self._sides(positions)
        if list(sides) == self.grid:
            return None
        return matching_positions(self.grid, sides, self.class_tokens, self.mean)

    def _mean_map(self, sides: tuple[int, ...]) -> Tensor:
        return resample(self.mean.float()[None], self.grid, sides)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("is_flat", self.is_flat, (False, True))
        check_count("class_tokens", self.class_tokens, 0, MAX_ELEMENTS * self.is_flat)
        for name, counts in (("grid", self.grid), ("ranks", self.ranks)):
            if not isinstance(counts, list) or not counts:
                raise ValueError(f"{name} must be a list of sizes, but is {counts!r}.")
            for count in counts:
                check_count(name, count)

    def _prepare(self) -> _Slots:
        layout = Layout(self.dim, tuple(self.grid), self.class_tokens, self.is_flat)
        check_count("the sum of the ranks", sum(self.ranks), len(self.analysis), len(self.analysis))
        slots = as_indices("slots", self.slots, sum(self.ranks) * layout.positions, distinct=True)
        self._check_shapes(layout.positions, len(slots))
        row = slots // layout.positions
        frequency = slots % layout.positions
        if len(self.ranks) == 1:
            return _Slots(
                layout, frequency, (torch.arange(layout.positions),), slots, (self.ranks[0] * layout.positions,)
            )
        bands = []
        pairs = list[int]()
        index = torch.empty_like(slots)
        for first, end in pairwise([0, *accumulate(self.ranks)]):
            members = (row >= first) & (row < end)
            band, place = frequency[members].unique(return_inverse=True)
            check_count("the number of frequencies in a band", len(band))
            index[members] = sum(pairs) + (row[members] - first) * len(band) + place
            bands.append(band)
            pairs.append((end - first) * len(band))
        return _Slots(layout, frequency, tuple(bands), index, tuple(pairs))


def _mix(weight: Tensor, maps: Tensor) -> Tensor:
    # ``@`` sums in another order if the weight is trainable, and a sender would then round unlike its model.
    mixed = torch.bmm(weight.float().expand(maps.shape[0], -1, -1), maps.flatten(2))
    return mixed.unflatten(2, maps.shape[2:])
