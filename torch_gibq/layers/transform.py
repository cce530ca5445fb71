"""The base of the linear maps between a network's tensor and the features of a quantizer."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torch_gibq._checks import check_shape
from torch_gibq._plain_checks import check_count
from torch_gibq.coding.layout import Positions

from .stored import PreparedT, StoredModule

TransformT = TypeVar("TransformT", bound="Transform[Any]")


class Transform(StoredModule[PreparedT]):
    """Turns one tensor into *slots*, in which squared error is what the task loses, and back.

    ``analysis`` and ``synthesis`` mix the channels. The gains give each slot its scale, so that all tensors are of
    about unit size and train at one learning rate.
    """

    _settings: ClassVar[tuple[str, ...]] = ("tensor", "channels", "dim")

    def __init__(self) -> None:
        super().__init__(None, None)
        self.tensor = 0
        self.channels = 1
        self.dim = -1
        self._finish_init()
        self.mean, self.analysis, self.synthesis = (nn.Parameter(torch.zeros(0, 0).float()) for _ in range(3))
        self.gain, self.inverse_gain = (nn.Parameter(torch.zeros(0).float()) for _ in range(2))

    def assign(self: TransformT, values: Mapping[str, Any]) -> TransformT:
        """Take over fitted tensors and settings, and return the transform."""
        self._assign(values)
        return self

    @property
    def num_slots(self) -> int:
        return self.gain.shape[0]

    @property
    def dimensions(self) -> int:
        """The fewest dimensions that a batch can have."""
        return 2

    @torch.no_grad()
    def typical_sizes(self) -> dict[nn.Parameter, float]:
        """Return the median magnitude in each parameter, over the slots that matter. Learning rates scale with it."""
        strong = self.gain.abs() > 1.5 * self.gain.abs().min()  # Slots that get no bits share the least gain.
        strong = strong if strong.any() else ~strong
        axes = self._axes_of_slots()[strong].unique()
        parts = (self.mean, self.analysis[axes], self.synthesis[:, axes], self.gain[strong], self.inverse_gain[strong])
        return {weight: float(part.abs().median()) for weight, part in zip(self.parameters(), parts, strict=True)}

    def extent(self, positions: Positions, samples: int) -> tuple[int, Tensor | None]:
        """Return how many rows of slots a sample has, and which are sent, (samples, rows, 1 or slots)."""
        raise NotImplementedError

    def analyze(self, h: Tensor, positions: Positions) -> Tensor:
        """Return the slots of ``h`` as float32 (samples, rows, slots)."""
        raise NotImplementedError

    def synthesize(self, slots: Tensor, positions: Positions) -> Tensor:
        """Return the float32 tensor that ``slots`` stand for, or this transform's share of it."""
        raise NotImplementedError

    def _axes_of_slots(self) -> Tensor:
        return torch.arange(self.num_slots, device=self.gain.device)

    def _check_settings(self) -> None:
        check_count("tensor", self.tensor, 0)
        check_count("channels", self.channels)
        check_count("dim", abs(self.dim) if type(self.dim) is int else self.dim, 1, 8)

    def _check_shapes(self, positions: int, slots: int) -> None:
        check_count("the number of slots", slots)
        check_shape("mean", self.mean, self.channels, positions)
        check_shape("analysis", self.analysis, len(self.analysis), self.channels)
        check_shape("synthesis", self.synthesis, self.channels, len(self.analysis))
        check_shape("gain", self.gain, slots)
        check_shape("inverse_gain", self.inverse_gain, slots)
