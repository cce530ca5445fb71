import numpy as np
import pytest
import torch

from torch_gibq.recipes.data import DataError, gaussian_model, load_covariances, sample_gaussian


@pytest.mark.parametrize("correlation", [0.3, 0.8, 1.0])
def test_the_model_is_orthonormal_mixing_plus_white_noise(correlation):
    model = gaussian_model(12, 7, correlation=correlation)
    mixing = torch.linalg.solve(model.cov_x, model.cov_xy).T
    identity = torch.eye(7, dtype=torch.float64)
    torch.testing.assert_close(mixing @ mixing.T, correlation * identity)
    torch.testing.assert_close(model.cov_y - mixing @ model.cov_xy, (1 - correlation) * identity)


def test_the_default_model_has_the_reference_spectra(reference_data):
    reference, model = load_covariances(reference_data / "gaussian_100x70.npz"), gaussian_model()
    for name in ("cov_x", "cov_y", "cov_xy"):
        torch.testing.assert_close(*(torch.linalg.svdvals(getattr(c, name)) for c in (model, reference)))


@pytest.mark.parametrize("correlation", [0.8, 1.0])
def test_samples_have_the_covariances(correlation):
    model = gaussian_model(5, 3, correlation=correlation)
    task = sample_gaussian(model)
    assert (task.train.x.shape, task.test.y.shape) == ((80_000, 5), (20_000, 3))
    assert task.covariances is model and task.train.x.dtype == torch.float32
    for split in (task.train, task.test):
        measured = torch.cat([split.x, split.y], dim=1).double().T.cov()
        blocks = (measured[:5, :5], measured[5:, 5:], measured[:5, 5:])
        torch.testing.assert_close(blocks, (model.cov_x, model.cov_y, model.cov_xy), atol=0.05, rtol=0)


def test_the_seed_alone_fixes_the_test_set():
    def draw(num_train, seed):
        return sample_gaussian(gaussian_model(4, 2), num_train=num_train, num_test=5, seed=seed)

    assert draw(5, seed=0).test.x.equal(draw(9, seed=0).test.x)
    assert not draw(5, seed=0).test.x.equal(draw(5, seed=1).test.x)
    assert not draw(5, seed=0).test.x.equal(draw(5, seed=0).train.x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cov_xy": np.zeros((2, 3))}, r"cov_xy \(2, 3\)"),
        ({"cov_xy": np.ones((3, 2))}, "no distribution"),
        ({"cov_y": np.diag([1, -1e-9])}, "no distribution"),
        ({"cov_x": np.triu(np.ones((3, 3)))}, "not symmetric"),
        ({"cov_y": np.full((2, 2), np.nan)}, "NaN"),
    ],
)
def test_arrays_that_are_no_covariances_are_refused(tmp_path, change, message):
    arrays = {"cov_x": np.eye(3), "cov_y": np.eye(2), "cov_xy": np.zeros((3, 2))}
    np.savez(tmp_path / "model.npz", **arrays | change)
    with pytest.raises(DataError, match=message):
        load_covariances(tmp_path / "model.npz")


@pytest.mark.parametrize("options", [{"n_x": 3, "n_y": 4}, {"n_y": 0}, {"correlation": 1.5}])
def test_an_impossible_model_is_refused(options):
    with pytest.raises(DataError, match="received"):
        gaussian_model(**options)
