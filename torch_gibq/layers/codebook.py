"""What the fixed-rate quantizers share: blocks of features, each sent as the index of its nearest code."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_gibq._plain_checks import check_count
from torch_gibq._tensors import holds_values
from torch_gibq.coding.frame import Frame
from torch_gibq.coding.request import Request
from torch_gibq.fitting.blocks import block_shape
from torch_gibq.fitting.warnings import warn_of_spending
from torch_gibq.functional.gradients import straight_through

from .quantizer import Quantized, Quantizer
from .stored import PreparedT

MAX_BITS_PER_BLOCK = 16
MAX_CODEBOOK_ELEMENTS = 1 << 28
"""The most values in a layer's codebooks, not counting padding: 1 GB."""


class CodebookQuantizer(Quantizer[PreparedT]):
    """A quantizer whose packets are ``num_blocks`` indices of ``bits_per_block`` bits for each position."""

    is_fixed_rate = True
    summary_rows = 1 << 17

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
        self.num_blocks = num_blocks
        self.bits_per_block = bits_per_block

    @classmethod
    def for_budget(
        cls, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
    ) -> Quantizer[Any]:
        options.pop("cap", None)  # Packets of one shape have one length anyway.
        payload = Frame(options.get("checksum", False)).payload_bits(bits) // 8 * 8
        blocks, width = block_shape(int(payload / positions), num_features, rows, options.get("shared_codebook", True))
        options = {"num_blocks": blocks, "bits_per_block": width, **options}
        return cls(cls._usable_features(num_features, options["num_blocks"]), **options)

    @staticmethod
    def _usable_features(num_features: int, num_blocks: int) -> int:
        return num_features

    @property
    def num_codes(self) -> int:
        """The size of a codebook."""
        return 1 << self.bits_per_block

    @property
    def bits(self) -> int:  # type: ignore[override]
        """The packet length, in bits, of a sample that has one position."""
        return 8 * -(-self.num_blocks * self.bits_per_block // 8) + self.frame.checksum_bits

    @property
    def active_features(self) -> int:
        return self.num_features if self.bits_per_block else 0

    def warn_if_far_from(self, bits: float, positions: float) -> None:
        spent = self.num_blocks * self.bits_per_block * positions
        cause = "Its packets take whole bytes, with one bit a position at least and a codebook that the data can fill."
        warn_of_spending(type(self).__name__, spent, self.frame.payload_bits(bits), cause)

    def count_codes(self, symbols: Tensor | None) -> Tensor:
        counts = self._like.new_zeros(self._num_codebooks, self.num_codes, dtype=torch.long)
        if symbols is None:
            return counts
        books = symbols.movedim(self.dim, -1).reshape(-1, self._num_codebooks).T
        return counts.scatter_add_(1, books, torch.ones_like(books))

    @property
    def _num_codebooks(self) -> int:
        return 1

    def _loss(self, vectors: Tensor, codes: Tensor, indices: Tensor, used: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the values as blocks, and the layer's loss."""
        raise NotImplementedError

    def _quantize(self, rows: Tensor, request: Request) -> Quantized:
        code = self._code
        vectors = code.vectors(rows, request)
        used = code.used(request)
        indices = code.search(vectors)
        values, loss = self._loss(vectors, code.codes(indices), indices, used)
        if used is None:
            num_sent = rows.new_full((request.samples,), request.positions * self.num_blocks)
        else:
            num_sent = used.sum((1, 2)).float()
            indices = indices * used
        return Quantized(code.blocks.ungroup(values), indices, num_sent * self.bits_per_block, loss)

    def _round(self, rows: Tensor, request: Request) -> Tensor:
        code = self._code
        vectors = code.vectors(rows, request)
        return code.blocks.ungroup(straight_through(code.codes(code.search(vectors)).detach(), vectors))

    def _check_symbols(self, symbols: Tensor) -> None:
        if holds_values(symbols) and symbols.numel() and symbols.max() >= self.num_codes:
            raise ValueError(f"the index {int(symbols.max())} is beyond its {self.num_codes} codes.")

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
