import pytest
import scipy.linalg
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close

from torch_gibq.theory.cca import (
    cca,
    critical_betas,
    feature_relevance,
    gib_loadings,
    gib_powers,
    metric_transform,
    prediction_axes,
)

SCALES = torch.tensor([1e-6, 1e6, 1, 1e-6, 1e6, 1], dtype=torch.float64)
AWKWARD = {
    "plain": lambda x, y: (x, y),
    "few samples": lambda x, y: (x[:4], y[:4]),
    "constant": lambda x, y: (torch.cat([x, torch.full_like(x, 0.1)], 1), y),
    "float32 duplicates": lambda x, y: (torch.cat([x, 3.3 * x], 1).float(), y),
    "one-hot, a class missing": lambda x, y: (x, one_hot(y.argmax(1), 6)),
    "mixed scales": lambda x, y: (x * SCALES, y),
    "mixed scales, duplicates": lambda x, y: (torch.cat([x * SCALES, 3.3 * x * SCALES], 1).float(), y),
}


def covariance(samples):
    return samples.T.cov(correction=0)


@pytest.mark.parametrize("find_axes", [cca, prediction_axes])
@pytest.mark.parametrize("case", AWKWARD)
def test_features_are_white_and_have_fixed_signs(samples, moments_of, find_axes, case):
    x, y = AWKWARD[case](*samples)
    values, directions = find_axes(moments_of(x, y))
    assert 0 < len(values) <= min(6, len(x) - 1)
    assert (values > 0).all()
    assert_close(covariance(x.double() @ directions.T), torch.eye(len(values)).double(), atol=1e-6, rtol=0)
    assert torch.equal(directions.amax(1), directions.abs().amax(1))


@pytest.mark.parametrize("find_axes", [cca, prediction_axes])
def test_a_constant_input_has_no_axes(samples, moments_of, find_axes):
    assert find_axes(moments_of(torch.ones(2000, 3), samples[1])).directions.shape == (0, 3)


@pytest.mark.parametrize("find_axes", [cca, prediction_axes])
def test_an_unrelated_target_has_no_axes(samples, moments_of, find_axes):
    x, y = samples
    assert len(find_axes(moments_of(torch.cat([x, x]), torch.cat([y, -y]))).values) == 0


def test_cca_solves_the_generalised_eigenproblem(moments):
    conditional = moments.cov_x - moments.cov_xy @ moments.cov_y.inverse() @ moments.cov_xy.T
    values, vectors = map(torch.from_numpy, scipy.linalg.eigh(conditional, moments.cov_x))
    axes = cca(moments)
    assert_close(axes.values, values[:4])
    assert_close(axes.directions.abs(), vectors.T[:4].abs())


@pytest.mark.parametrize("find_axes", [cca, prediction_axes])
@pytest.mark.parametrize("case", ["constant", "float32 duplicates", "mixed scales"])
def test_units_and_redundant_inputs_do_not_change_the_spectrum(samples, moments_of, find_axes, case):
    values = find_axes(moments_of(*AWKWARD[case](*samples))).values
    assert_close(values, find_axes(moments_of(*samples)).values, atol=0, rtol=1e-5)


def test_a_faint_but_real_direction_is_kept(moments_of):
    common, faint = torch.randn(2, 2000, 1, dtype=torch.float64)
    x = torch.cat([common, common + 2e-4 * faint], 1).float()
    assert torch.linalg.cond(covariance(x.double())) > 5e7
    assert cca(moments_of(x, faint)).values.item() < 1e-4


def test_a_determined_target_gets_the_least_eigenvalue(samples, moments_of):
    assert cca(moments_of(samples[0], samples[0][:, :2])).values.tolist() == [1e-6, 1e-6]


def test_prediction_axes_are_the_components_of_the_regression(samples, moments):
    x, y = (part - part.mean(0) for part in samples)
    scores, deviations, _ = torch.linalg.svd(x @ torch.linalg.lstsq(x, y).solution, full_matrices=False)
    axes = prediction_axes(moments)
    assert_close(axes.values, deviations.square() / len(x))
    assert_close((x @ axes.directions.T).abs(), scores.abs() * len(x) ** 0.5)


def test_a_feature_wakes_at_its_critical_beta():
    eigenvalues = [0.2, 0.5, 1]
    assert critical_betas(eigenvalues).tolist() == [1.25, 2, torch.inf]
    assert gib_powers(eigenvalues, 2).tolist() == [pytest.approx(3), 0, 0]
    assert gib_loadings(eigenvalues, None).tolist() == [2, 1, 0]
    assert_close(gib_powers(eigenvalues, 1e9) / 1e9, gib_powers(eigenvalues, None))


def test_relevance_is_the_cca_of_each_feature_alone(samples, moments_of):
    x, y = samples
    eigenvalues, explained = feature_relevance(moments_of(torch.cat([x, 0 * x], 1), y, diagonal=True))
    alone = [moments_of(feature, y) for feature in x.split(1, 1)]
    assert_close(eigenvalues[:6], torch.cat([cca(one).values for one in alone]))
    assert_close(explained[:6], torch.cat([prediction_axes(one).values for one in alone]))
    assert (eigenvalues[6:] == 1).all()
    assert not explained[6:].any()


@pytest.mark.parametrize(("cov_rank", "metric_rank"), [(6, 6), (3, 6), (6, 2), (4, 3), (6, 0), (0, 6)])
def test_error_in_metric_features_is_the_task_cost(cov_rank, metric_rank):
    mixing, probes = torch.randn(cov_rank, 6).double(), torch.randn(metric_rank, 6).double()
    cov, metric, rank = mixing.T @ mixing, probes.T @ probes, min(cov_rank, metric_rank)
    analysis, synthesis, variances = metric_transform(cov, metric)
    assert_close(variances, torch.linalg.svdvals(probes @ mixing.T).square())
    assert_close(analysis @ cov @ analysis.T, variances.diag())

    h, noise = torch.randn(50, cov_rank).double() @ mixing, torch.randn(50, rank).double()
    error = (h @ analysis.T + noise) @ synthesis.T - h
    assert_close((error @ metric * error).sum(1), noise.square().sum(1))


def test_a_metric_blind_to_all_variation_keeps_nothing():
    basis = torch.linalg.qr(torch.randn(6, 6).double()).Q
    analysis, synthesis, _ = metric_transform(basis[:3].T @ basis[:3], basis[3:].T @ basis[3:])
    assert (analysis.shape, synthesis.shape) == ((0, 6), (6, 0))


def test_the_rounding_of_a_float32_metric_is_not_taken_for_rank():
    probes = torch.randn(3, 40)
    assert len(metric_transform(torch.eye(40), probes.T @ probes)[2]) == 3
