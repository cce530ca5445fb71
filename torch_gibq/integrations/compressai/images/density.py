"""Coding tables for the density that an ``EntropyBottleneck`` has learned."""

import copy
from collections.abc import Sequence

import torch
from compressai.entropy_models import EntropyBottleneck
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
    """Rounds each channel about its median, as the bottleneck does, but with a coder that is safe on any bytes."""

    _structure = ("channels",)
    _watched = ("header", "probabilities")

    median: Tensor
    scale: Tensor
    """The deviation of the Gaussian that has as much of its mass within a half of the median."""
    probabilities: Tensor

    def __init__(self, bottleneck: EntropyBottleneck) -> None:
        super().__init__(bottleneck.quantiles.device, None)
        self.channels = bottleneck.channels
        self._finish_init()
        self._assign(_tables_of(bottleneck))

    def compress(self, z: Tensor) -> list[bytes]:
        coder, steps = self._require_fitted(), (z - self.median[:, None, None]).flatten(2).float()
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
def _tables_of(bottleneck: EntropyBottleneck) -> dict[str, Tensor]:
    """They are worked out in float64, so that every machine rounds them to the same integers."""
    exact = copy.deepcopy(bottleneck).cpu().double()
    median = exact.quantiles[:, :, 1:2].float()
    least, members = map(torch.from_numpy, token_cells(STORED_WIDTH))
    sign = 1 - 2 * (torch.arange(STORED_WIDTH) % 2)
    inner, outer = (
        exact._logits_cumulative(median + sign * edge, stop_gradient=True).sigmoid()
        for edge in (least - 0.5, least + members - 0.5)
    )
    mass = (outer - inner).abs()
    mass = mass.where(mass > _NEGLIGIBLE, 0.0)
    mass[..., -1] = _ESCAPE
    scale = 0.5 / torch.special.ndtri((1 + mass[:, 0, 0].clamp(1e-6, 1 - 1e-9)) / 2)
    return {"median": median.flatten(), "scale": scale.float(), "probabilities": _entropy_model(mass).probabilities()}
