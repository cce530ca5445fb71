import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torch_gibq.recipes import metrics


def test_nmse_is_the_error_over_the_total_variance():
    target = torch.tensor([[9.0, 0.0], [11.0, 6.0]])  # Variances 1 and 9.
    assert metrics.nmse(target + torch.tensor([2.0, 1.0]), target) == pytest.approx(0.5)
    assert metrics.nmse(target.mean(dim=0).expand(2, 2), target) == pytest.approx(1)


def test_mpjpe_averages_distances_over_every_joint():
    target = torch.randn(6, 17, 3)
    prediction = target.clone()
    prediction[:, 1:] += torch.tensor([3.0, 4.0, 12.0])
    assert metrics.mpjpe(prediction, target) == pytest.approx(13 * 16 / 17)
    assert metrics.mpjpe(prediction.flatten(1), target.flatten(1)) == pytest.approx(13 * 16 / 17)


@pytest.mark.parametrize("mirror", [1, -1])
def test_p_mpjpe_matches_scipy_and_never_mirrors(mirror):
    target = torch.randn(20, 17, 3, dtype=torch.float64)
    turn = torch.from_numpy(Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix())
    prediction = mirror * 3 * (target + 0.2 * torch.randn_like(target)) @ turn + 7
    errors = []
    for guess, truth in zip(prediction.numpy(), target.numpy(), strict=True):
        guess, truth = guess - guess.mean(axis=0), truth - truth.mean(axis=0)
        turned = Rotation.align_vectors(truth, guess)[0].apply(guess)
        errors.append(np.linalg.norm(turned * (turned * truth).sum() / (turned**2).sum() - truth, axis=1))
    assert metrics.p_mpjpe(prediction, target) == pytest.approx(np.mean(errors))


def test_a_collapsed_pose_is_aligned_to_the_centroid():
    target = torch.randn(4, 17, 3)
    spread = (target - target.mean(dim=1, keepdim=True)).norm(dim=-1).mean().item()
    assert metrics.p_mpjpe(torch.zeros_like(target), target) == pytest.approx(spread)


def test_a_diverged_prediction_gives_nan():
    target = torch.randn(4, 51)
    prediction = target.clone()
    prediction[2, 5] = math.nan
    assert all(map(math.isnan, metrics.pose_errors(prediction, target)))


def test_the_average_weights_actions_equally():
    target = torch.randn(4, 17, 3, dtype=torch.float64)
    prediction = target.clone()
    prediction[..., 0] += torch.tensor([10.0, 50.0, 10.0, 10.0])[:, None]
    errors = metrics.errors_by_action(prediction, target, torch.tensor([0, 2, 0, 0]), ["Eat", "Sit", "Walk"])
    assert {name: row.mpjpe for name, row in errors.items()} == pytest.approx({"Eat": 10, "Walk": 50})
    assert (3 * errors["Eat"].nmse + errors["Walk"].nmse) / 4 == pytest.approx(metrics.nmse(prediction, target))
    assert metrics.average_over_actions(errors).mpjpe == pytest.approx(30)
    name, _, *millimetres = metrics.format_action_table(errors).splitlines()[-1].split()
    assert (name, millimetres) == ("Average", ["30.0", "0.0"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.nmse(torch.ones(4, 1), torch.randn(4, 3)), r"\(4, 1\) and \(4, 3\)"),
        (lambda: metrics.nmse(torch.ones(4, 3), torch.ones(4, 3)), "target that varies"),
        (lambda: metrics.mpjpe(torch.ones(0, 51), torch.ones(0, 51)), "a sample or more"),
        (lambda: metrics.mpjpe(torch.ones(4, 3, 17), torch.ones(4, 3, 17)), "Poses must be"),
        (lambda: metrics.errors_by_action(*torch.randn(2, 2, 6), torch.tensor([0, 1]), ["Eat"]), "1 names"),
    ],
)
def test_undefined_errors_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
