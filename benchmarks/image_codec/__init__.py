"""The parts of ``python -m benchmarks.image_codec``."""
