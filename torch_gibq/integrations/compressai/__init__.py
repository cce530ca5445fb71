"""Requantizes trained CompressAI models, and puts torch_gibq's quantizers into those that are still to be trained."""

try:
    import compressai  # noqa: F401
except ImportError as error:
    raise ImportError("This adapter needs CompressAI. Run: pip install 'torch_gibq[compressai]'") from error

from .bottleneck import QuantizerBottleneck, QuantizerLatentCodec
from .conditional import ConditionalLatentCodec, QuantizerConditional
from .image_codec import ImageCodec
from .requantizing import requantize
from .use_conditional import use_conditional_quantizer

__all__ = [
    "ConditionalLatentCodec",
    "ImageCodec",
    "QuantizerBottleneck",
    "QuantizerConditional",
    "QuantizerLatentCodec",
    "requantize",
    "use_conditional_quantizer",
]
