"""Calibrating, recording and fine-tuning the layers in a model."""
