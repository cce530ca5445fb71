"""Camera resection: the camera that maps known world points to known pixels.

A direct linear transform gives a pinhole camera (Hartley and Zisserman, Multiple View Geometry, chapter 7).
Levenberg-Marquardt then refines it together with the distortion, without which the rotation is biased.
"""

import numpy as np

from .cameras import Camera, euler_rotation

_MAX_POINTS = 2000
_MAX_ITERATIONS = 60


def resect(world: np.ndarray, pixels: np.ndarray) -> tuple[Camera, float]:
    """Fit a camera to points ``[N, 3]`` in mm and their pixels ``[N, 2]``.

    Returns:
        The camera and its root-mean-square reprojection error over all points, in pixels. The error is
        infinite if points lie behind the camera, as they do when the images are mirrored.

    Raises:
        numpy.linalg.LinAlgError: If the points do not determine a camera.
    """
    chosen = np.random.default_rng(0).permutation(len(world))[:_MAX_POINTS]
    camera = _refine(_linear_camera(world[chosen], pixels[chosen]), world[chosen], pixels[chosen])
    if (camera.to_camera_frame(world)[:, 2] <= 0).any():
        return camera, np.inf
    return camera, float(np.sqrt(((camera.project(world) - pixels) ** 2).sum(axis=1).mean()))


def _linear_camera(world: np.ndarray, pixels: np.ndarray) -> Camera:
    world, world_transform = _normalise(world)
    pixels, pixel_transform = _normalise(pixels)
    zeros = np.zeros_like(world)
    equations = np.block([[world, zeros, -pixels[:, :1] * world], [zeros, world, -pixels[:, 1:2] * world]])
    solution = np.linalg.eigh(equations.T @ equations)[1][:, 0].reshape(3, 4)
    projection = np.linalg.solve(pixel_transform, solution @ world_transform)
    projection *= np.sign(np.linalg.det(projection[:, :3]))

    # The left block is K R with K upper triangular, so its inverse R' K^-1 is a QR factorisation.
    orthogonal, triangular = np.linalg.qr(np.linalg.inv(projection[:, :3]))
    signs = np.sign(np.diag(triangular))
    intrinsics = np.linalg.inv(signs[:, None] * triangular)
    intrinsics /= intrinsics[2, 2]
    position = -np.linalg.solve(projection[:, :3], projection[:, 3])
    return Camera((orthogonal * signs).T, position, np.diag(intrinsics)[:2], intrinsics[:2, 2])


def _normalise(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Homogeneous points of zero mean and unit spread, and the matrix that takes them there."""
    mean = points.mean(axis=0)
    transform = np.diag([*np.ones_like(mean), (points - mean).std()])
    transform[:-1, -1] = -mean
    normalised = np.column_stack([points, np.ones(len(points))]) @ transform.T
    if np.linalg.matrix_rank(normalised) < len(transform):
        raise np.linalg.LinAlgError("The points are too few, or all in one plane or line.")
    return normalised / transform[-1, -1], transform


def _refine(start: Camera, world: np.ndarray, pixels: np.ndarray) -> Camera:
    def camera_at(change: np.ndarray) -> Camera:
        # Lengths move in thousands, so that one step size and one damping suit all 15 parameters.
        return Camera(
            euler_rotation(change[:3]) @ start.rotation,
            start.position + 1000 * change[3:6],
            start.focal_length + 1000 * change[6:8],
            start.principal_point + 1000 * change[8:10],
            change[10:],
        )

    def residual_at(change: np.ndarray) -> np.ndarray:
        return (camera_at(change).project(world) - pixels).ravel()

    change = np.zeros(15)
    identity = np.eye(15)
    damping = 1.0
    nudge = 1e-7
    residual = residual_at(change)
    for _ in range(_MAX_ITERATIONS):
        jacobian = np.stack([residual_at(change + nudge * unit) - residual for unit in identity]) / nudge
        step = np.linalg.solve(jacobian @ jacobian.T + damping * identity, -jacobian @ residual)
        if np.abs(step).max() < nudge:
            break
        trial = residual_at(change + step)
        if trial @ trial < residual @ residual:
            change = change + step
            residual = trial
            damping = damping / 10
        else:
            damping *= 10
    return camera_at(change)
