"""Builds a quantizer from its name and a budget, for ``fit_codec`` and ``insert``."""

import math
from typing import Any

from ..coding.checksum import CHECKSUM_BYTES
from ..theory.checks import check_amount, check_choice
from .block_vq import BlockVQ
from .d4 import LatticeQuantizerD4
from .ecdq import RateAllocatedECDQ
from .quantizer import Quantizer
from .trellis import TrellisQuantizer
from .vmivq import VMIVQ

QUANTIZERS: dict[str, type[Quantizer]] = {
    "ecdq": RateAllocatedECDQ,
    "d4": LatticeQuantizerD4,
    "trellis": TrellisQuantizer,
    "block_vq": BlockVQ,
    "vmivq": VMIVQ,
}
FIXED_RATE = ("block_vq", "vmivq")

_FEWEST_VECTORS_PER_CODE = 32
_MOST_BITS_PER_BLOCK = 12
_ROWS_FOR_OWN_CODEBOOKS = 1 << 13


def build_quantizer(
    name: str, num_features: int, bits: float, *, rule: str, rows: int, positions: float = 1.0, **options: Any
) -> Quantizer:
    """Return the quantizer that spends ``bits`` a sample best, when it will be fitted on ``rows`` rows.

    ``options`` go to its constructor and override the choices made here. A ``VMIVQ`` may take fewer than
    ``num_features``, to make its tokens equal.
    """
    check_choice("quantizer", name, QUANTIZERS)
    check_amount("bits", bits)
    kind: Any = QUANTIZERS[name]
    if name == "trellis":
        return kind(num_features, bits, **{"rule": rule, **options})
    if name in ("ecdq", "d4"):
        # Centroids need fewer bits than dither; the paper's nominal count only has a meaning with dither.
        return kind(num_features, bits, **{"rule": rule, "dither": options.get("accounting") == "nominal", **options})

    if name == "block_vq":
        options = {"shared_codebook": rows < _ROWS_FOR_OWN_CODEBOOKS, **options}
    payload = 8 * (bits // 8 - CHECKSUM_BYTES * options.get("checksum", False))
    if payload < 0:
        raise ValueError(f"the checksum alone takes {8 * CHECKSUM_BYTES} bits, but bits is {bits}.")
    blocks, width = _block_shape(int(payload / positions), num_features, rows, options.get("shared_codebook", True))
    options = {"num_blocks": blocks, "bits_per_block": width, **options}
    if name == "vmivq":
        num_features -= num_features % options["num_blocks"]
    return kind(num_features, **options)


def _block_shape(bits: int, num_features: int, rows: int, is_shared: bool) -> tuple[int, int]:
    """Few large blocks quantize best, as far as the data can fill their codebooks and little is left over."""
    best_worth, best = 0.0, (1, 0)
    for width in range(1, min(bits, _MOST_BITS_PER_BLOCK) + 1):
        blocks = min(bits // width, num_features)
        vectors = rows * blocks if is_shared else rows
        worth = blocks * width * (1 + 0.1 * math.log(width))
        if worth > best_worth and (width == 1 or vectors >= _FEWEST_VECTORS_PER_CODE << width):
            best_worth, best = worth, (blocks, width)
    return best
