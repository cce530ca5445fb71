"""Task-oriented quantization for PyTorch."""

__version__ = "0.1.0"
