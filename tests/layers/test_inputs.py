"""Ordinary kinds of data are accepted, and read as they were meant."""

import warnings

import pytest
import torch
from support import LAYERS, QUANTIZERS, build, each, fitted, held_out, nmse, task
from torch import nn

import torch_gibq as gibq


@each(LAYERS)
def test_integers_arrays_and_data_frames_count_as_floats(name):
    pandas, layer, z = pytest.importorskip("pandas"), fitted(name), (3 * held_out(9)).long()
    frame = pandas.DataFrame(z.numpy()).astype({0: "Int64", 1: "float32"})
    for given in (z, z.to(torch.int8).numpy(), frame):
        torch.testing.assert_close(layer(given).float(), layer(z.float()), atol=1e-4, rtol=1e-4)


def test_data_frames_can_be_fitted_and_calibrated_on():
    pandas, (x, y) = pytest.importorskip("pandas"), task()
    frame, series = pandas.DataFrame(x.numpy()), pandas.Series(y[:, 0].numpy())
    assert gibq.fit_codec(frame, series, 8).compress(frame) == gibq.fit_codec(x, y[:, 0], 8).compress(x)
    assert gibq.calibrate(build("trellis"), frame).compress(x) == build("trellis").fit(x).compress(x)


@pytest.mark.slow
@each([*QUANTIZERS, "codec"])
def test_float64_far_from_zero_keeps_its_digits(name):
    (x, y), offset = task(), torch.tensor([1.7e9, -3e7] + [0] * 6, dtype=torch.float64)
    z, receiver = held_out(500).double(), build(name).double().eval()
    receiver.load_state_dict(build(name).fit(x + offset, y).state_dict())
    far = receiver.decompress(receiver.compress(z + offset))
    target = task(500, seed=1)[1] if name == "codec" else z
    assert nmse(far - (0 if name == "codec" else offset), target) < 1.5 * nmse(fitted(name)(z), target)


def test_a_float64_target_far_from_zero_keeps_its_digits():
    x = torch.randn(2000, 4, dtype=torch.float64)
    codec = gibq.fit_codec(x, x[:, :1] + 1e9, 12)
    assert nmse(codec.decompress(codec.compress(x)), x[:, :1] + 1e9) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "deviation"), [(45, 8), (3, 1)])
def test_whole_numbers_that_look_like_a_quantity_warn_until_the_user_says_which(mean, deviation):
    x = torch.randn(2000, 6)
    y = (mean + deviation * x[:, 0]).round().clamp(min=0).long()
    with pytest.warns(gibq.FitWarning, match="targets='values'"):
        gibq.fit_codec(x, y, 12)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gibq.FitWarning)
        assert nmse(gibq.fit_codec(x, y, 12, targets="values")(x), y[:, None]) < 0.15
        warnings.filterwarnings("ignore", ".*little better than sending nothing")  # With 50 classes, that is true.
        assert gibq.fit_codec(x, y.float(), 12, targets="classes")(x).shape[1] == y.max() + 1


@pytest.mark.parametrize(
    "fit",
    [
        lambda x, y: gibq.fit_codec(x, y, 16),
        lambda x, y: gibq.GIBProjection(x.shape[1], 1).fit(x, y),
        lambda x, y: gibq.cca_init(nn.Sequential(nn.Linear(x.shape[1], 1)), "0", (x, y)),
    ],
)
def test_a_flattened_image_is_refused_with_the_limit(fit):
    with pytest.raises(ValueError, match=r"1,000,000 features would need about .* GB of memory, and the limit"):
        fit(torch.randn(3, 10**6), torch.randn(3, 2))
