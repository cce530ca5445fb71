"""Data sets for the recipes."""
