"""Reconstruction at the mean of the values that fall on a grid point, rather than at the point itself."""

import torch
from torch import Tensor

from ..coding.tables import look_up

REACH = 16
"""Points this far from zero, or farther, stay where they are: their cells are nearly uniform."""
NUM_CENTROIDS = 2 * REACH + 1


def fit_centroids(values: Tensor, points: Tensor, tables: Tensor, num_tables: int) -> Tensor:
    """Return each centroid's offset from its integer point, (num_tables, NUM_CENTROIDS)."""
    cells = _cells(points, tables).flatten()
    size = num_tables * NUM_CENTROIDS
    total = torch.bincount(cells, (values - points).flatten().double(), size)
    # One imagined value on the point itself keeps a rare cell from following a lone sample.
    offsets = (total / (torch.bincount(cells, minlength=size) + 1)).view(num_tables, NUM_CENTROIDS).float()
    offsets[:, [0, -1]] = 0
    return offsets


def centroid_offsets(points: Tensor, tables: Tensor, centroids: Tensor) -> Tensor:
    """Look up the offset of each of ``points`` (..., features) in its feature's table."""
    return look_up(centroids, _cells(points, tables))


def _cells(points: Tensor, tables: Tensor) -> Tensor:
    return points.clamp(-REACH, REACH).long() + (tables * NUM_CENTROIDS + REACH)
