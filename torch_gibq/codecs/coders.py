"""The state of each way to code a model's main latents."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_gibq.coding.files.latent_codes import OCTAVES, LatentCode, PredictedCode, ScaleCode
from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, cells_for
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.layers.context import ContextQuantizer

USUAL_AMPLIFICATION = (0.5, 0.5, 0.0)


class LatentCoder(nn.Module):
    """Holds what a :class:`LatentCode` is made from."""

    amplification: Tensor

    def __init__(self, amplification: Sequence[float] = (0.0, 0.0, 0.0)) -> None:
        super().__init__()
        self.register_buffer("amplification", torch.tensor(amplification).float().repeat(len(OCTAVES), 1))

    @property
    def code(self) -> LatentCode:
        raise NotImplementedError


class ScaleCoder(LatentCoder):
    def __init__(self, quantizer: ConditionalQuantizer) -> None:
        super().__init__(USUAL_AMPLIFICATION if quantizer.states else (0.0, 0.0, 0.0))
        self.quantizer = quantizer

    @property
    def code(self) -> ScaleCode:
        return ScaleCode(self.amplification.tolist(), self.quantizer.code)


class ContextCoder(LatentCoder):
    """Has a :class:`ContextQuantizer` for each main latent. ``tolerance`` is that of a hyperprior's scales."""

    hint_cells: Tensor

    def __init__(self, quantizers: Sequence[ContextQuantizer], tolerance: float | None = None) -> None:
        super().__init__()
        self.quantizers: Any = nn.ModuleList(quantizers)
        self.register_buffer("hint_cells", torch.tensor(0.0 if tolerance is None else float(cells_for(tolerance))))

    @property
    def code(self) -> PredictedCode:
        codes = tuple(each.code for each in self.quantizers)
        if any(each.causal for each in self.quantizers):
            raise ValueError("the codec's checkpoint is damaged: it has the quantizer of a stream.")
        return PredictedCode(self.amplification.tolist(), codes, self._cells)

    @property
    def _cells(self) -> int | None:
        cells = float(self.hint_cells.nan_to_num())
        if cells < 2 or any(each.is_rotated for each in self.quantizers):  # A rotated channel has no scale of its own.
            return None
        return round(min(cells, cells_for(LEAST_TOLERANCE)))
