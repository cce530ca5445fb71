"""A quantizer between a task-weighted transform and its inverse: what ``insert`` puts into a network."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ..theory.checks import check_choice, check_count, check_indices, check_shape
from .base import Layer
from .catalogue import FIXED_RATE, QUANTIZERS
from .ecdq import RateAllocatedECDQ
from .frequencies import cosine_transform, matching_coefficients, resample
from .precision import precise_linear, without_autocast
from .quantizer import MAX_ELEMENTS, Quantizer


class Bottleneck(Layer):
    """Gives back its input as well as a bit budget allows, in the directions that a task depends on.

    ::

        h -> (h - mean) -> analysis -> [DCT] -> slots * gain -> quantizer
        h <- (h + mean) <- synthesis <- [inverse DCT] <- slots * inverse_gain

    The DCT runs over the positions of a feature map, whose fitted size is ``grid``; each chosen pair of channel
    and frequency, a *slot*, is one feature of the quantizer. The patches of an image form a map of one dimension,
    after ``lead`` class tokens. Vectors and other tokens have an empty ``grid``: the slots are the channels, and
    positions share them.
    """

    _settings: ClassVar[tuple[str, ...]] = ("channels", "grid", "lead", "dim", "kind")

    slots: Tensor
    quantizer: Quantizer

    def __init__(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> None:
        super().__init__(-1, device, dtype)
        self.channels, self.lead, self.kind = 1, 0, "ecdq"
        self.grid: list[int] = []
        real: dict[str, Any] = {"device": device, "dtype": torch.float32}
        self.mean = nn.Parameter(torch.zeros(0, 0, **real))  # (channels, positions of the grid)
        self.analysis = nn.Parameter(torch.zeros(0, 0, **real))
        self.synthesis = nn.Parameter(torch.zeros(0, 0, **real))
        self.gain = nn.Parameter(torch.zeros(0, **real))
        self.inverse_gain = nn.Parameter(torch.zeros(0, **real))
        self.register_buffer("slots", torch.zeros(0, dtype=torch.long, device=device))
        self.quantizer = RateAllocatedECDQ(1, 0, device=device)  # Until loading says which it is to be.
        self._finish_init()

    def forward(self, h: Tensor, mask: Tensor | None = None) -> Tensor:
        """Apply the error that sending ``h`` causes. ``mask`` marks the real positions of a padded batch."""
        z, used = self._analyze(h, mask)
        return self._synthesize(self.quantizer(z, used), self._size(h)).to(h.dtype)

    @torch.no_grad()
    def compress(self, h: Tensor, mask: Tensor | None = None) -> list[bytes]:
        """Return one packet per sample."""
        return self.quantizer.compress(*self._analyze(h, mask))

    @torch.no_grad()
    def decompress(self, packets: Sequence[bytes], shape: Sequence[int] = (), mask: Tensor | None = None) -> Tensor:
        """Return what the sender's layer gave in eval mode. ``shape`` holds the position dimensions."""
        self._require_fitted()
        size = positions = tuple(shape)
        if self.grid:
            self._check_map_size(size)
            positions, mask = (1,), None
            if list(size) != self.grid:
                is_real = self._matching(size)[1]
                positions, mask = (len(is_real),), is_real.expand(len(packets), -1, -1)
        return self._synthesize(self.quantizer.decompress(packets, positions, mask, dtype=torch.float32), size)

    def _size(self, h: Tensor) -> tuple[int, ...]:
        return tuple(h.movedim(self.dim, -1).shape[1:-1])

    def _check_map_size(self, size: tuple[int, ...]) -> None:
        if len(size) != len(self.grid) or not self.lead < math.prod(size) <= MAX_ELEMENTS // self.channels:
            raise self._error(f"expected maps like {self.grid}, of up to {MAX_ELEMENTS} values, but got size {size}.")

    def _mean_map(self, size: tuple[int, ...]) -> Tensor:
        return resample(self.mean.float().view(1, self.channels, *self.grid), size, self.lead)

    def _matching(self, size: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        return matching_coefficients(self.slots, self.grid, size, self.lead)

    def _analyze(self, h: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return the quantizer's input, with the features last, and its mask."""
        self._require_input(h, self.channels)
        if not self.grid:
            centred = h.movedim(self.dim, -1).float() - self.mean.float()[:, 0]
            centred = centred if mask is None else torch.where(mask.bool()[..., None], centred, 0.0)
            return precise_linear(centred, self.analysis, None, -1) * self.gain.float(), mask

        size = self._size(h)
        self._check_map_size(size)
        with without_autocast(h):
            centred = (h.movedim(self.dim, 1).float() - self._mean_map(size)).flatten(2)
            spectrum = cosine_transform(_mix_channels(self.analysis, centred).unflatten(2, size), self.lead).flatten(1)
        if list(size) == self.grid:
            return spectrum.index_select(1, self.slots)[:, None] * self.gain.float(), None
        index, is_real = self._matching(size)
        return spectrum[:, index] * self.gain.float(), is_real.expand(h.shape[0], -1, -1)

    def _synthesize(self, values: Tensor, size: tuple[int, ...]) -> Tensor:
        values = values * self.inverse_gain.float()
        if not self.grid:
            return precise_linear(values, self.synthesis, self.mean[:, 0], -1).movedim(-1, self.dim).contiguous()

        index = self.slots if list(size) == self.grid else self._matching(size)[0]
        values, rank = values.flatten(1), self.synthesis.shape[1]
        # Adding, because the padding of ``index`` points at a real coefficient, with a value of zero.
        spectrum = values.new_zeros(values.shape[0], rank * math.prod(size))
        spectrum = spectrum.scatter_add(1, index.flatten().expand_as(values), values)
        with without_autocast(values):
            maps = cosine_transform(spectrum.unflatten(1, (rank, *size)), self.lead, inverse=True).flatten(2)
            maps = _mix_channels(self.synthesis, maps).unflatten(2, size) + self._mean_map(size)
        return maps.movedim(1, self.dim).contiguous()

    def _adopt(self, draft: Layer) -> None:
        """Also make room for the quantizer whose state is loaded next."""
        super()._adopt(draft)
        kind: Any = QUANTIZERS[self.kind]
        if self.fitted and (type(self.quantizer), self.quantizer.num_features) != (kind, len(self.slots)):
            budget = (1, 0) if self.kind in FIXED_RATE else (0,)
            with torch.random.fork_rng([]), torch.inference_mode(False):
                self.quantizer = kind(len(self.slots), *budget).to(self.slots.device).train(self.training)
        self.quantizer._follows_transform = True

    def _needs(self) -> dict[str, Any]:
        raise ValueError("it is fitted by gibq.insert, which also measures the task. Remove it and insert again.")

    def _check_settings(self) -> None:
        check_count("channels", self.channels)
        check_count("dim", self.dim, -8, 8)
        check_choice("kind", self.kind, QUANTIZERS)
        if not isinstance(self.grid, list) or self.dim == 0:
            raise ValueError(f"the layout is damaged: grid={self.grid!r}, dim={self.dim}.")
        for side in self.grid:
            check_count("grid", side)
        check_count("lead", self.lead, 0, self.grid[0] - 1 if len(self.grid) == 1 else 0)

    def _check_state(self) -> None:
        if not self.fitted:
            return
        rank, positions = len(self.analysis), math.prod(self.grid)
        check_count("slots", len(self.slots), 1 if self.grid else max(rank, 1))
        check_indices("slots", self.slots, rank * positions, distinct=True)
        check_shape("mean", self.mean, self.channels, positions)
        check_shape("analysis", self.analysis, rank, self.channels)
        check_shape("synthesis", self.synthesis, self.channels, rank)
        check_shape("gain", self.gain, len(self.slots))
        check_shape("inverse_gain", self.inverse_gain, len(self.slots))


def _mix_channels(weight: Tensor, maps: Tensor) -> Tensor:
    # ``@`` sums in another order if the weight is trainable, and a sender would then round unlike its model.
    return torch.bmm(weight.float().expand(maps.shape[0], -1, -1), maps)
