import copy
import pickle

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from torch_gibq.theory.moments import Moments


def assert_describes(moments, x, y):
    joint, width = torch.cat([x, y], 1).double().T.cov(correction=0), x.shape[1]
    assert moments.count == len(x)
    assert_close(moments.mean_x, x.double().mean(0))
    assert_close(moments.mean_y, y.double().mean(0))
    assert_close(moments.var_x, joint.diagonal()[:width])
    assert_close(moments.cov_y, joint[width:, width:])
    assert_close(moments.cov_xy, joint[:width, width:])
    if not moments.diagonal:
        assert_close(moments.cov_x, joint[:width, :width])


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_uneven_batches_give_the_moments_of_the_whole(samples, diagonal, offset):
    x, y = (part + offset for part in samples)
    moments, sizes = Moments(diagonal=diagonal), [0, 1, 700, 0, 2, 1297]
    for batch in zip(x.split(sizes), y.split(sizes), strict=True):
        moments.update(*batch)
    assert_describes(moments, x, y)


def test_merging_pickled_shards_gives_the_whole_and_leaves_them_alone(samples, moments_of):
    x, y = samples
    first, total = moments_of(x[:300], y[:300]), Moments()
    for shard in (first, Moments(), pickle.loads(pickle.dumps(moments_of(x[300:], y[300:])))):
        total.merge(shard)
    assert_describes(total, x, y)
    assert_describes(first, x[:300], y[:300])


def test_a_constant_feature_has_exactly_no_variance():
    moments = Moments()
    for size in (7, 13, 101):
        moments.update(np.tile([0.1, 1e6 / 3], (size, 1)))
    assert not moments.cov_x.any()


def test_one_hot_targets_may_change_width():
    labels = [torch.tensor(batch) for batch in ([0, 1, 1], [4, 0, 2], [0, 0])]
    x, moments = torch.randn(8, 3), Moments()
    for inputs, batch in zip(x.split(3), labels, strict=True):
        moments.update(inputs, one_hot(batch))
    assert_describes(moments, x, one_hot(torch.cat(labels)))


def test_diagonal_moments_hold_no_square_matrix(moments_of):
    moments = moments_of(torch.randn(4, 1000), diagonal=True)
    assert len(pickle.dumps(moments)) < 100_000
    with pytest.raises(ValueError, match="diagonal=False"):
        _ = moments.cov_x


def test_the_batch_is_neither_changed_nor_kept_in_a_graph(samples, moments_of):
    x = samples[0].clone().requires_grad_()
    assert not moments_of(x).cov_x.requires_grad
    assert torch.equal(x, samples[0])


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (torch.tensor([[1, 2, torch.nan, 4, 5, 6]]), torch.ones(1, 4), "x holds NaN"),
        (torch.ones(1, 6), torch.full((1, 4), -torch.inf), "y holds NaN or inf"),
        (torch.ones(2, 5), torch.ones(2, 4), "5 features.*6"),
        (torch.ones(2, 6), torch.ones(3, 4), "2 and 3 rows"),
        (torch.ones(2, 6), None, "pass y with all"),
        (torch.ones(6), torch.ones(4), "2-dimensional"),
        ("text", None, "array of numbers"),
    ],
)
def test_a_bad_batch_is_refused_and_changes_nothing(moments, samples, x, y, message):
    with pytest.raises(ValueError, match=message):
        moments.update(x, y)
    assert_describes(moments, *samples)


def test_missing_samples_or_targets_are_named(moments_of):
    with pytest.raises(ValueError, match="no samples"):
        _ = Moments().mean_x
    with pytest.raises(ValueError, match="pass y"):
        _ = moments_of(torch.randn(3, 2)).cov_xy


def test_known_covariances_are_kept_and_take_no_samples(moments, samples):
    known = Moments.from_covariances(moments.cov_x.numpy(), moments.cov_y, moments.cov_xy, mean_y=[1, 2, 3, 4])
    assert_close(known.cov_xy, moments.cov_xy)
    assert known.mean_y.tolist() == [1, 2, 3, 4]
    assert not known.mean_x.any()
    with pytest.raises(ValueError, match="known covariances"):
        copy.copy(known).update(*samples)


@pytest.mark.parametrize(
    ("cov_x", "cov_xy", "message"),
    [
        ([[1, 0], [0, 1]], [[0, 0]], r"cov_xy must have shape \(2, 1\)"),
        ([[1, 0.5], [0, 1]], [[0], [0]], "cov_x must be symmetric"),
        ([[-1, 0], [0, 1]], [[0], [0]], "negative variance"),
        ([[1, 2], [2, 1]], [[0], [0]], "cov_x must be positive semi-definite"),
        ([[1, 0], [0, 1]], [[0.8], [0.8]], "joint matrix"),
    ],
)
def test_impossible_covariances_are_refused(cov_x, cov_xy, message):
    with pytest.raises(ValueError, match=message):
        Moments.from_covariances(cov_x, [[1]], cov_xy)
