"""Recipes that estimate a target from a vector."""
