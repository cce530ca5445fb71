"""Few samples give a codec that helps and keeps its budget, or else a warning."""

import os
import warnings
from pathlib import Path

import pytest
import torch
from support import mean_bits, nmse
from torch import nn

import torch_gibq as gibq
from benchmarks import little_data

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


@pytest.mark.slow
@pytest.mark.parametrize("samples", [50, 200, 230, 800, 1600])
@pytest.mark.parametrize("quantizer", ["ecdq", "trellis"])
def test_a_linear_codec_beats_the_mean_within_its_budget(samples, quantizer):
    error, rate, _ = little_data.trial(*little_data.gaussian(), samples, quantizer, seed=1)
    assert error < 1
    assert rate == pytest.approx(1, abs=0.1 if samples < 800 else 0.03)


@pytest.mark.slow
@pytest.mark.skipif("GIBQ_FASHION_MNIST" not in os.environ, reason="GIBQ_FASHION_MNIST is not set")
def test_more_images_never_make_a_codec_on_pixels_worse():
    data = little_data.fashion_mnist(Path(os.environ["GIBQ_FASHION_MNIST"]))
    _, rates, accuracies = zip(*(little_data.trial(*data, count, "ecdq", 0) for count in (200, 800, 1600)), strict=True)
    assert 0.65 < accuracies[0] < accuracies[1] < accuracies[2]
    assert rates == pytest.approx((1, 1, 1), abs=0.1)


@pytest.mark.parametrize("options", [{"objective": "mi"}, {"quantizer": "block_vq"}, {"dither": True}], ids=str)
def test_other_codecs_beat_the_mean_from_as_many_samples_as_features(options):
    x, y = little_data.gaussian()
    x = x * torch.logspace(-3, 3, 200)  # Each feature has a unit of its own.
    codec = gibq.fit_codec(x[:200], y[:200], 32, **options)
    assert nmse(codec.decompress(codec.compress(x[-2000:])), y[-2000:]) < 0.97


def test_cca_finds_the_signal_from_as_many_samples_as_features():
    x, y = little_data.gaussian()
    model = gibq.cca_init(nn.Sequential(nn.Linear(200, 1)), "0", (x[:200], y[:200, :1]))
    assert torch.stack([model(x)[:, 0].detach(), y[:, 0]]).corrcoef()[0, 1].abs() > 0.35


def test_directions_that_calibration_never_showed_are_sent():
    model, x = nn.Sequential(nn.Linear(96, 96), nn.Linear(96, 96)), torch.randn(200, 8, 96)
    expected = model(x).detach()
    sender, receiver = gibq.split(gibq.insert(model, "0", torch.randn(4, 8, 96), 8 * 96 * 4, "mse"))
    assert nmse(receiver(sender(x)), expected) < 0.02
    assert mean_bits(sender(x)) == pytest.approx(8 * 96 * 4, rel=0.1)


def test_a_channel_that_was_silent_in_calibration_is_sent():
    model, silent = nn.Sequential(nn.Identity(), nn.Linear(16, 16)), torch.arange(16) < 12
    x = torch.randn(300, 16)
    expected = model(x).detach()
    assert nmse(gibq.insert(model, "0", torch.randn(2000, 16) * silent, 48, "mse").eval()(x), expected) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("sides", [(16, 32), (32, 16), (20, 12, 30)])
def test_images_of_mixed_sizes_meet_the_budget_in_any_order(sides):
    model = nn.Sequential(nn.Conv2d(3, 8, 3, 2), nn.ReLU(), nn.Conv2d(8, 4, 3))
    sender, _ = gibq.split(gibq.insert(model, "1", [torch.randn(150, 3, side, side) for side in sides], 512, "mse"))
    packets = [packet for side in sides for packet in sender(torch.randn(100, 3, side, side))]
    assert mean_bits(packets) == pytest.approx(512, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda x: gibq.RateAllocatedECDQ(8, 20, dim=1).fit(torch.randn(50, 8, 16, 16)), "nothing.*256 positions"),
        (lambda x: gibq.TrellisQuantizer(8, 24).fit(x[:1].repeat(64, 1)), "nothing.*No feature varies"),
        (lambda x: gibq.TrellisQuantizer(8, 400).fit(x), r"about 1\d\d bits.*budget is 400"),
        (lambda x: gibq.TrellisQuantizer(8, 24).fit(x[:5]), "only 5 feature vectors"),
        (lambda x: gibq.fit_codec(x, x[:, :2], 4, quantizer="block_vq"), "nothing.*whole bytes"),
        (lambda x: gibq.fit_codec(torch.randn(20, 50), x[:20], 16), "20 samples for 50 features.*about 200"),
        (lambda x: gibq.insert(nn.Sequential(nn.Identity()), "0", x[:4], 16, "mse"), "only 4 samples.*about 32"),
    ],
)
def test_a_poor_fit_warns_with_the_numbers_at_the_callers_line(fit, message):
    with pytest.warns(gibq.FitWarning, match=message) as caught:
        fit(torch.randn(500, 8))
    assert {each.filename for each in caught if each.category is gibq.FitWarning} == {__file__}


def test_enough_data_give_no_warning():
    x = torch.randn(500, 8)
    with warnings.catch_warnings():
        warnings.simplefilter("error", gibq.FitWarning)
        assert gibq.fit_codec(x, (x @ torch.randn(8, 6)).argmax(1), 16).quantizer.active_features
        gibq.insert(nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 3)), "0", x, 16)
