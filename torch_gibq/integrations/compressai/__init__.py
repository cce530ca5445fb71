"""Adapters that put torch_gibq's quantizers into CompressAI models."""

try:
    import compressai  # noqa: F401
except ImportError as error:
    raise ImportError("This adapter needs CompressAI. Run: pip install 'torch_gibq[compressai]'") from error

from .bottleneck import QuantizerBottleneck, QuantizerLatentCodec

__all__ = ["QuantizerBottleneck", "QuantizerLatentCodec"]
