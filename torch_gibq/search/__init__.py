"""Nearest code, nearest lattice point, trellis path and k-means."""
