"""Coding tables for a density that a model has learned for each channel of a latent."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.codes.entropy import EntropyCode
from torch_gibq.coding.entropy_model import NUM_CENTROIDS, STORED_WIDTH, EntropyModel
from torch_gibq.coding.files.latent_codes import DensityCode
from torch_gibq.coding.grid_coder import GridCoder
from torch_gibq.coding.grids import Grid
from torch_gibq.coding.tokens import token_cells
from torch_gibq.layers.stored import StoredModule

_NEGLIGIBLE = 1e-8
_ESCAPE = 1e-6
_FLOOR = 2.0**-16
_LEAST = 2.0**-22
_SPARE_TOKENS = 4


@dataclass(frozen=True)
class _Codes:
    plain: EntropyCode
    with_floor: EntropyCode


class Density(StoredModule[_Codes]):
    """Rounds each channel about its median, and codes it with a coder that is safe on any bytes.

    Args:
        median: One for each channel.
        cumulative: The distribution function, from and to float64 of (channels, 1, points) on the CPU. In that
            precision, every machine rounds the tables to the same integers.
    """

    _structure = ("channels",)
    _watched = ("header", "probabilities")

    median: Tensor
    scale: Tensor
    """The deviation of the Gaussian that has as much of its mass within a half of the median."""
    probabilities: Tensor

    def __init__(self, median: Tensor, cumulative: Callable[[Tensor], Tensor]) -> None:
        super().__init__(median.device, None)
        self.channels = len(median)
        self._finish_init()
        self._assign(_tables_of(median, cumulative))

    def code(self, has_floor: bool) -> DensityCode:
        """``has_floor`` makes unusual values cost no more than in CompressAI's strings. Files of format 2 lack it."""
        codes = self._require_fitted()
        return DensityCode(codes.with_floor if has_floor else codes.plain, self.median, self.scale)

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {
            "median": (self.channels,),
            "scale": (self.channels,),
            "probabilities": (self.channels, 1, STORED_WIDTH),
        }

    def _prepare(self) -> _Codes:
        self._check_buffer_shapes()
        choices = (self.probabilities, _with_floor(self.probabilities))
        return _Codes(*(EntropyCode(GridCoder.of(Grid(), _entropy_model(each))) for each in choices))


def _with_floor(probabilities: Tensor) -> Tensor:
    """Raise the tokens up to just beyond the last likely one, and give all others an entry of their own."""
    tokens = torch.arange(STORED_WIDTH)
    last_likely = (tokens * (probabilities > _LEAST))[..., :-1].amax(-1, keepdim=True)
    return probabilities.maximum(torch.where(tokens <= last_likely + _SPARE_TOKENS, _FLOOR, _LEAST))


def _entropy_model(probabilities: Tensor) -> EntropyModel:
    return EntropyModel.from_probabilities(probabilities, torch.zeros(len(probabilities), NUM_CENTROIDS))


@fitting_mode()
def _tables_of(median: Tensor, cumulative: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
    median = median.cpu().float()[:, None, None]
    least, members = map(torch.from_numpy, token_cells(STORED_WIDTH))
    sign = 1 - 2 * (torch.arange(STORED_WIDTH) % 2)
    inner = cumulative(median + sign * (least - 0.5))
    outer = cumulative(median + sign * (least + members - 0.5))
    mass = (outer - inner).abs()
    mass = mass.where(mass > _NEGLIGIBLE, 0.0)
    mass[..., -1] = _ESCAPE
    scale = 0.5 / torch.special.ndtri((1 + mass[:, 0, 0].clamp(1e-6, 1 - 1e-9)) / 2)
    return {"median": median.flatten(), "scale": scale.float(), "probabilities": _entropy_model(mass).probabilities()}
