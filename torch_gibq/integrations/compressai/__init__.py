"""Requantizes trained CompressAI models, and puts torch_gibq's quantizers into those that are still to be trained."""

try:
    import compressai  # noqa: F401
except ImportError as error:
    raise ImportError("This adapter needs CompressAI. Run: pip install 'torch_gibq[compressai]'") from error

from .bottleneck import QuantizerBottleneck, QuantizerLatentCodec
from .conditional import ConditionalLatentCodec, QuantizerConditional, use_conditional_quantizer
from .image_codec import ImageCodec, requantize

__all__ = [
    "ConditionalLatentCodec",
    "ImageCodec",
    "QuantizerBottleneck",
    "QuantizerConditional",
    "QuantizerLatentCodec",
    "requantize",
    "use_conditional_quantizer",
]
