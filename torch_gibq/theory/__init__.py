"""Moments, CCA, bit allocation and bounds: plain float64 functions."""
