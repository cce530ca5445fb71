"""Recipes that split an image classifier."""
