"""The compiled pass of k-means over its points."""

import numpy as np

from torch_gibq._compiled import kernel


@kernel()
def accumulate_cells(
    points: np.ndarray,
    labels: np.ndarray,
    codes: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    errors: np.ndarray,
    farthest: np.ndarray,
    radii: np.ndarray,
) -> None:
    """Add each point to its cell's count, sum and squared error, and note the member farthest from the code.

    One thread adds in a fixed order, so the sums do not depend on the thread count.
    """
    for point in range(len(points)):
        cell = labels[point]
        error = 0.0
        for feature in range(points.shape[1]):
            value = np.float64(points[point, feature])
            sums[cell, feature] += value
            error += (value - codes[cell, feature]) ** 2
        counts[cell] += 1
        errors[cell] += error
        if error > radii[cell]:
            radii[cell] = error
            farthest[cell] = point
