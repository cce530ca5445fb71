"""The parts of ``python -m benchmarks.speech``."""
