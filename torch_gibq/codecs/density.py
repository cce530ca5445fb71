"""Coding tables for a density that a model has learned for each channel of a latent."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_gibq._checks import check_shape
from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.entropy_model import STORED_WIDTH, EntropyModel
from torch_gibq.coding.scales import NUM_CENTROIDS
from torch_gibq.coding.tokens import token_cells
from torch_gibq.functional.grid_coder import Conditions, GridCoder, check_reach
from torch_gibq.functional.grids import Grid
from torch_gibq.layers.stored import StoredModule

_NEGLIGIBLE = 1e-8
_ESCAPE = 1e-6


class Density(StoredModule[GridCoder]):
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

    def compress(self, z: Tensor) -> list[bytes]:
        coder = self._require_fitted()
        steps = (z - self.median[:, None, None]).flatten(2).float()
        if not steps.isfinite().all():
            raise ValueError("the model's side information holds NaN or infinite values.")
        check_reach(steps)
        return coder.encode(coder.search(steps, self._known), self._known)

    def decompress(self, strings: Sequence[bytes], size: Sequence[int]) -> Tensor:
        symbols = self._require_fitted().decode(strings, self._known, self.channels, size[0] * size[1])
        return (symbols.integers.unflatten(2, tuple(size)) + self.median[:, None, None]).to(self.output_dtype)

    @property
    def _known(self) -> Conditions:
        return Conditions(torch.arange(self.channels, device=self.median.device)[:, None])

    def _blank_buffers(self) -> dict[str, tuple[int, ...]]:
        return {
            "median": (self.channels,),
            "scale": (self.channels,),
            "probabilities": (self.channels, 1, STORED_WIDTH),
        }

    def _prepare(self) -> GridCoder:
        for name, shape in self._blank_buffers().items():
            check_shape(name, getattr(self, name), *shape)
        return GridCoder.of(Grid(), _entropy_model(self.probabilities))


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
