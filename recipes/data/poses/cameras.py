"""The Human3.6M camera model: a pinhole with radial and tangential distortion."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Camera:
    """A camera whose frame has x to the right, y down and z forward.

    Attributes:
        rotation: From world to camera axes, ``[3, 3]``.
        position: In the world, in millimetres, ``[3]``.
        focal_length: In pixels, ``[2]``.
        principal_point: In pixels, ``[2]``.
        distortion: Three radial terms, then the tangential terms for y and for x.
    """

    rotation: np.ndarray
    position: np.ndarray
    focal_length: np.ndarray
    principal_point: np.ndarray
    distortion: np.ndarray = field(default_factory=lambda: np.zeros(5))

    def to_camera_frame(self, world: np.ndarray) -> np.ndarray:
        """World points ``[..., 3]`` in the camera's frame."""
        return (world - self.position) @ self.rotation.T

    def project(self, world: np.ndarray) -> np.ndarray:
        """The pixels ``[..., 2]`` at which world points ``[..., 3]`` appear."""
        points = self.to_camera_frame(world)
        u = points[..., :2] / points[..., 2:]
        r = (u**2).sum(axis=-1, keepdims=True)
        k1, k2, k3, p_y, p_x = self.distortion
        p = np.array([p_x, p_y])
        distorted = u * (1 + r * (k1 + r * (k2 + r * k3)) + (u @ p)[..., None]) + p * r
        return self.focal_length * distorted + self.principal_point


def axis_rotation(axis: int, angle: np.ndarray | float) -> np.ndarray:
    """Right-handed rotations ``[..., 3, 3]`` by angles ``[...]`` in radians about axis 0, 1 or 2."""
    first = (axis + 1) % 3
    second = (axis + 2) % 3
    matrix = np.zeros((*np.shape(angle), 3, 3))
    matrix[..., axis, axis] = 1
    matrix[..., first, first] = matrix[..., second, second] = np.cos(angle)
    matrix[..., second, first] = np.sin(angle)
    matrix[..., first, second] = -np.sin(angle)
    return matrix


def euler_rotation(angles: np.ndarray) -> np.ndarray:
    """``Rx Ry Rz``, ``[..., 3, 3]``, for angles ``[..., 3]`` in radians."""
    x, y, z = (axis_rotation(axis, angles[..., axis]) for axis in range(3))
    return x @ y @ z
