"""Readers of Human3.6M and other motion capture."""
