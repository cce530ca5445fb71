"""What the fixed-rate quantizers share: blocks of features, each sent as the index of its nearest code."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from ..coding import fixed_length
from ..theory.checks import check_count
from .quantizer import Quantized, Quantizer, Request, straight_through

MAX_BITS_PER_BLOCK = 16
MAX_CODEBOOK_ELEMENTS = 1 << 28
"""The most values in a layer's codebooks, not counting padding: 1 GB."""


class CodebookQuantizer(Quantizer):
    """A quantizer whose packets are ``num_blocks`` indices of ``bits_per_block`` bits for each position."""

    _settings: ClassVar[tuple[str, ...]] = ("num_blocks", "bits_per_block", "checksum")

    codebook: Tensor

    def __init__(
        self,
        num_features: int,
        num_blocks: int,
        bits_per_block: int,
        checksum: bool,
        dim: int,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(num_features, checksum, dim, device, dtype)
        self.num_blocks, self.bits_per_block = num_blocks, bits_per_block

    @property
    def num_codes(self) -> int:
        """Size of a codebook."""
        return 1 << self.bits_per_block

    @property
    def bits(self) -> int:
        """Packet length, in bits, of a sample that has one position."""
        return 8 * -(-self.num_blocks * self.bits_per_block // 8) + self._checksum_bits

    @property
    def active_features(self) -> int:
        """How many features are sent."""
        return self.num_features if self.bits_per_block else 0

    @property
    def _num_codebooks(self) -> int:
        return 1

    def _group(self, rows: Tensor) -> Tensor:
        """Arrange (samples, positions, features) as (samples, positions, blocks, width), padded with 0."""
        raise NotImplementedError

    def _blocks(self, rows: Tensor, request: Request) -> Tensor:
        """The vectors to search for."""
        return self._group(rows)

    def _ungroup(self, blocks: Tensor) -> Tensor:
        raise NotImplementedError

    def _nearest(self, blocks: Tensor) -> Tensor:
        raise NotImplementedError

    def _codes(self, indices: Tensor) -> Tensor:
        raise NotImplementedError

    def _loss(self, blocks: Tensor, codes: Tensor, indices: Tensor, used: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the values as blocks, and the layer's loss."""
        raise NotImplementedError

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        blocks, used = self._blocks(rows, request), self._used(request)
        indices = self._nearest(blocks)
        values, loss = self._loss(blocks, self._codes(indices), indices, used)
        if used is None:
            sent = rows.new_full((request.samples,), request.positions * self.num_blocks)
        else:
            sent, indices = used.sum((1, 2)).float(), indices * used
        return Quantized(self._ungroup(values), indices, sent * self.bits_per_block, loss)

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        blocks = self._blocks(rows, request)
        return self._ungroup(straight_through(self._codes(self._nearest(blocks)).detach(), blocks))

    def _encode(self, rows: Tensor, request: Request) -> list[bytes]:
        indices = self._nearest(self._blocks(rows, request))
        return fixed_length.pack(indices.flatten(1), self._sent(request), self.bits_per_block)

    def _decode(self, packets: Sequence[bytes], request: Request) -> Tensor:
        indices = fixed_length.unpack(packets, self._sent(request), self.bits_per_block).to(self.codebook.device)
        return self._ungroup(self._codes(indices.view(request.samples, request.positions, self.num_blocks)))

    def _used(self, request: Request) -> Tensor | None:
        """Which blocks hold a feature that is wanted, (samples, positions, blocks)."""
        mask = request.mask
        if mask is None or mask.shape[-1] == 1:
            return None if mask is None else mask.expand(-1, -1, self.num_blocks)
        return self._group(mask).any(-1)

    def _sent(self, request: Request) -> Tensor:
        used = self._used(request)
        shape = (request.samples, request.positions * self.num_blocks)
        return torch.ones((), dtype=torch.bool).expand(shape) if used is None else used.reshape(shape)

    def _check_settings(self) -> None:
        super()._check_settings()
        check_count("num_blocks", self.num_blocks, most=self.num_features)
        check_count("bits_per_block", self.bits_per_block, 0, MAX_BITS_PER_BLOCK)
        elements = self.num_codes * (int(self.num_features) * self._num_codebooks // self.num_blocks)
        if elements > MAX_CODEBOOK_ELEMENTS:
            raise ValueError(
                f"the codes would hold {elements} values, and the limit is {MAX_CODEBOOK_ELEMENTS}. "
                "Use more blocks of fewer bits."
            )


def squared_error(values: Tensor, target: Tensor, used: Tensor | None) -> Tensor:
    """The mean over the blocks that are used, or zero if there are none. No gradient reaches ``target``."""
    if used is None:  # Fused, as temporaries of this size cost more than the search.
        return torch.nn.functional.mse_loss(values, target.detach(), reduction="sum") / max(1, values.numel())
    difference = (values - target.detach()) * used[..., None]
    return difference.square().sum() / (used.sum() * values.shape[-1]).clamp(min=1)
