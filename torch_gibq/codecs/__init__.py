"""A model and a quantizer as self-contained files: sizes, rate search, steering and calibration."""
