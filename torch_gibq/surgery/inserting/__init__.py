"""Measuring a cut, designing its bottleneck and hanging it into the model."""
