"""Errors of a regression and of 3D poses, computed in float64.

Every function takes the prediction first. Poses are ``[N, joints, 3]`` or flat, ``[N, 3 * joints]``.
"""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor


class PoseErrors(NamedTuple):
    """NMSE, and MPJPE and P-MPJPE in the poses' unit."""

    nmse: float
    mpjpe: float
    p_mpjpe: float


def nmse(prediction: Tensor, target: Tensor) -> float:
    """``E|prediction - target|^2 / E|target - E target|^2`` over dimension 0: 1 for predicting the mean.

    Raises:
        ValueError: If the shapes differ or the target is constant.
    """
    return _relative_squared_errors(prediction, target).mean().item()


def mpjpe(prediction: Tensor, target: Tensor) -> float:
    """The mean distance between predicted and true joints (protocol 1). Every joint counts, the hip too."""
    return _joint_errors(*_as_poses(prediction, target)).mean().item()


def p_mpjpe(prediction: Tensor, target: Tensor) -> float:
    """MPJPE after each predicted pose is scaled, rotated and moved onto its target (protocol 2).

    The alignment minimises the squared error and never mirrors a pose.
    """
    return _aligned_joint_errors(*_as_poses(prediction, target)).mean().item()


def pose_errors(prediction: Tensor, target: Tensor) -> PoseErrors:
    """All three errors, with every frame weighted equally."""
    return PoseErrors(nmse(prediction, target), mpjpe(prediction, target), p_mpjpe(prediction, target))


def errors_by_action(
    prediction: Tensor, target: Tensor, actions: Tensor, action_names: Sequence[str]
) -> dict[str, PoseErrors]:
    """The errors of each action that occurs in ``actions``, ``[N]`` indices into ``action_names``.

    Each NMSE is relative to the variance of all targets, so that the rows can be compared.
    """
    poses = _as_poses(prediction, target)
    if actions.shape != (len(target),) or actions.min() < 0 or actions.max() >= len(action_names):
        raise ValueError(
            f"actions must hold {len(target)} indices into {len(action_names)} names; "
            f"received shape {tuple(actions.shape)} with the values {actions.unique().tolist()}."
        )
    per_frame = torch.stack(
        [_relative_squared_errors(*poses), _joint_errors(*poses), _aligned_joint_errors(*poses)], dim=1
    )
    return {
        action_names[index]: PoseErrors(*per_frame[actions.cpu() == index].mean(dim=0).tolist())
        for index in actions.unique().tolist()
    }


def average_over_actions(errors: Mapping[str, PoseErrors]) -> PoseErrors:
    """The mean with every action weighted equally, as Human3.6M results are reported."""
    return PoseErrors(*map(fmean, zip(*errors.values(), strict=True)))


def format_action_table(errors: Mapping[str, PoseErrors]) -> str:
    """A text table of errors in millimetres: one row per action, then their average."""
    rows = [*errors.items(), ("Average", average_over_actions(errors))]
    width = max(len(name) for name, _ in rows)
    header = f"{'Action':<{width}}  {'NMSE':>7}  {'MPJPE mm':>8}  {'P-MPJPE mm':>10}"
    lines = [f"{name:<{width}}  {row.nmse:7.4f}  {row.mpjpe:8.1f}  {row.p_mpjpe:10.1f}" for name, row in rows]
    return "\n".join([header, *lines])


def _as_float64(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    if prediction.shape != target.shape or target.ndim == 0 or target.numel() == 0:
        raise ValueError(
            "prediction and target must have the same shape, with a sample or more; "
            f"received {tuple(prediction.shape)} and {tuple(target.shape)}."
        )
    # On the CPU, because not every accelerator has float64.
    return prediction.detach().cpu().double(), target.detach().cpu().double()


def _as_poses(prediction: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    prediction, target = _as_float64(prediction, target)
    is_flat = target.ndim == 2 and target.shape[1] % 3 == 0
    if not is_flat and target.shape[2:] != (3,):
        raise ValueError(f"Poses must be [N, joints, 3] or [N, 3 * joints]; received {tuple(target.shape)}.")
    return prediction.reshape(len(target), -1, 3), target.reshape(len(target), -1, 3)


def _relative_squared_errors(prediction: Tensor, target: Tensor) -> Tensor:
    prediction, target = _as_float64(prediction, target)
    total_variance = target.var(dim=0, correction=0).sum()
    if total_variance == 0:
        raise ValueError(f"NMSE needs a target that varies; received {len(target)} equal samples.")
    return (prediction - target).square().reshape(len(target), -1).sum(dim=1) / total_variance


def _joint_errors(prediction: Tensor, target: Tensor) -> Tensor:
    return (prediction - target).norm(dim=-1).mean(dim=-1)


def _aligned_joint_errors(prediction: Tensor, target: Tensor) -> Tensor:
    """Umeyama's similarity fit, frame by frame."""
    prediction = prediction - prediction.mean(dim=1, keepdim=True)
    target = target - target.mean(dim=1, keepdim=True)
    # The SVD refuses NaN. A diverged prediction still reaches the result, through the product below.
    left, singular_values, right = torch.linalg.svd((prediction.mT @ target).nan_to_num(0, 0, 0))
    signs = torch.ones_like(singular_values)
    signs[:, -1] = torch.linalg.det(left @ right).sign()
    rotation = (left * signs[:, None]) @ right
    size = prediction.square().sum(dim=(1, 2)).clamp(min=torch.finfo(torch.float64).tiny)
    scale = (singular_values * signs).sum(dim=1) / size
    return _joint_errors(scale[:, None, None] * prediction @ rotation, target)
