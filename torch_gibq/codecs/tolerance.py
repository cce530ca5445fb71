"""Measures by how much two machines' scales may differ. Their errors are of the size that float64 shows on this one."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.passes import Replay, Writer
from torch_gibq.coding.files.regions import Rate
from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, MOST_TOLERANCE
from torch_gibq.errors import warn

from .codec import LatentCodec

_MOST_CROPS = 8
_MARGIN = 8
_COSTLY = 1e-3


def measured_tolerance(codec: LatentCodec, crops: Sequence[Tensor]) -> float:
    single = copy.deepcopy(codec).cpu().float()
    double = copy.deepcopy(codec).cpu().double()
    error = 0.0
    for crop in crops[:_MOST_CROPS]:
        writer = Writer(single.setting(Coding.ROUNDING, Rate(0)))
        comparison = _Comparison(writer)
        with single.running():
            layout = single.write_latents(writer, single.padded(crop))
            double.read_latents(comparison, layout)
        error = max(error, comparison.largest_error)
    tolerance = _MARGIN * error
    if tolerance > _COSTLY:
        warn(
            f"This model's scales move by a share of {error:.2g} with rounding errors, so packets that decode on any "
            "machine take notably more bytes. If both ends are alike, pass tolerance=1e-4."
        )
    tolerance = min(max(tolerance, LEAST_TOLERANCE), MOST_TOLERANCE)
    return float(f"{tolerance:.1e}")


class _Comparison(Replay):
    """Gives a receiver in float64 the sender's symbols, and notes how far its scales are from the sender's."""

    def __init__(self, writer: Writer) -> None:
        super().__init__(answer.double() for answer in writer.answers)
        self.largest_error = 0.0
        self._latents = iter(writer.latents)

    def main(self, y: Tensor | None, scales: Tensor, means: Tensor | None) -> Tensor:
        sent = next(self._latents)
        error = (scales / sent.scales).log().abs().nan_to_num(0, 0, 0)
        self.largest_error = max(self.largest_error, float(torch.max(error)))
        decoded = super().main(y, scales, means)
        if means is None or sent.means is None:
            return decoded
        return decoded - sent.means + means
