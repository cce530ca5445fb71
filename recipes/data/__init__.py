"""Data sets for the recipes."""

from .gaussian import gaussian_model, load_covariances, sample_gaussian
from .poses.loading import load_poses
from .task import Covariances, DataError, RegressionTask, Split

__all__ = [
    "Covariances",
    "DataError",
    "RegressionTask",
    "Split",
    "gaussian_model",
    "load_covariances",
    "load_poses",
    "sample_gaussian",
]
