"""Predicts values from those that were coded before them, with the same result on every machine."""
