"""Adapters for the audio codecs of Hugging Face's transformers."""

from .audio_codec import AudioCodec, requantize

__all__ = ["AudioCodec", "requantize"]
