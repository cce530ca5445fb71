"""The transform for vectors and tokens."""

import torch
from torch import Tensor

from torch_gibq._checks import check_features
from torch_gibq._plain_checks import check_choice
from torch_gibq._precision import precise_linear
from torch_gibq.coding.layout import Positions

from .transform import Transform


class ChannelTransform(Transform[None]):
    """Mixes the channels alone. Its slots are the mixed channels, and each position is a row of them.

    The ends of a sequence are often unlike its other tokens. Several transforms then share the tensor. Each ``covers``
    the ``"first"`` token or the ``"rest"``, and the rest may be parted into the ``"inner"`` ones and the ``"last"``.
    """

    _settings = (*Transform._settings, "covers")

    def __init__(self) -> None:
        self.covers = "all"
        super().__init__()

    def extent(self, positions: Positions, samples: int) -> tuple[int, Tensor | None]:
        return positions.extent(self.covers, samples)

    def analyze(self, h: Tensor, positions: Positions) -> Tensor:
        self._require_fitted()
        check_features("the bottleneck", h, self.channels, self.dim)
        rows, sent = self.extent(positions, h.shape[0])
        centred = h.movedim(self.dim, -1).reshape(h.shape[0], rows, self.channels).float() - self.mean.float()[:, 0]
        centred = centred if sent is None else torch.where(sent, centred, 0.0)
        return precise_linear(centred, self.analysis, None, -1) * self.gain.float()

    def synthesize(self, slots: Tensor, positions: Positions) -> Tensor:
        self._require_fitted()
        rows = precise_linear(slots * self.inverse_gain.float(), self.synthesis, self.mean[:, 0], -1)
        h = rows.reshape(slots.shape[0], *positions.size, self.channels)
        if self.covers != "all":
            h = torch.where(positions.share(self.covers)[..., None], h, 0.0)
        return h.movedim(-1, self.dim).contiguous()

    def _check_settings(self) -> None:
        super()._check_settings()
        check_choice("covers", self.covers, ("all", "first", "rest", "inner", "last"))

    def _prepare(self) -> None:
        self._check_shapes(1, len(self.analysis))
