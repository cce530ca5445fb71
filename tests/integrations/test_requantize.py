import copy
import runpy

import pytest
import torch
from support import has_state, run_python, snapshot
from torch import nn

import torch_gibq as gibq

pytest.importorskip("compressai")

from image_models import ARCHITECTURES, cosine_codec, lively, pictures

from torch_gibq.codecs.calibration import warn_if_worse
from torch_gibq.integrations.compressai import requantize

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


@pytest.fixture(scope="module")
def stock():
    torch.manual_seed(0)
    return cosine_codec()


@pytest.fixture(scope="module")
def codec(stock):
    torch.manual_seed(0)
    return requantize(stock, pictures(12))


@pytest.fixture(scope="module")
def hyperprior():
    torch.manual_seed(0)
    return requantize(lively("mean-scale hyperprior"), states=4)


def error(decoded, x):
    return float((decoded - x).square().mean())


@torch.no_grad()
def errors_at_the_stock_bytes(stock, codec, x, share):
    sent = stock.compress(x)
    limits = [int(share * sum(map(len, strings))) for strings in zip(*sent["strings"], strict=True)]
    return error(codec(x, max_bytes=limits), x), error(stock.decompress(**sent)["x_hat"], x)


@pytest.mark.slow
def test_a_factorized_model_needs_fewer_bytes_for_its_own_quality(stock, codec):
    ours, theirs = errors_at_the_stock_bytes(stock, codec, pictures(4), 0.9)
    assert ours < theirs


@pytest.mark.slow
def test_a_trained_hyperprior_needs_fewer_bytes_for_its_own_quality(reference_data):
    model = runpy.run_path(reference_data / "patch_codec.py")["trained"]()
    ours, theirs = errors_at_the_stock_bytes(
        model, requantize(model, pictures(4, 256, 256)), pictures(2, 256, 256), 0.9
    )
    assert ours < theirs


@pytest.mark.slow
def test_channels_that_repeat_each_other_are_predicted_only_where_they_do(stock, tmp_path):
    grey = pictures(18)[:, :1].expand(-1, 3, -1, -1)
    order = torch.arange(48).view(3, 16).T.flatten()  # This puts the three colours of a frequency in different groups.
    model = copy.deepcopy(stock)
    for weight in (model.g_a.weight, model.g_s.weight, *model.entropy_bottleneck.parameters()):
        weight.data = weight.data[order]
    gibq.save(requantize(model, grey[:16], states=4), tmp_path / "codec")
    predicting = gibq.load(model, tmp_path / "codec")
    plain = copy.deepcopy(predicting)
    plain.predictors[0].narrowing.fill_(1)

    ours, theirs = (each.compress(grey[16:], 0.5) for each in (predicting, plain))
    assert sum(map(len, ours)) < 0.7 * sum(map(len, theirs))
    assert error(predicting.decompress(ours), grey[16:]) < 1.1 * error(plain.decompress(theirs), grey[16:])
    coloured = pictures(2)
    assert torch.equal(predicting(coloured, 0.5), plain(coloured, 0.5))


@pytest.mark.parametrize("name", ARCHITECTURES)
@torch.no_grad()
def test_each_architecture_codes_any_size_and_is_saved(name, tmp_path):
    model = lively(name)
    before = snapshot(model)
    codec = requantize(model, states=4)
    assert has_state(model, before)
    # Without images, the codec amplifies narrow values at any step, since trained decoders shrink them. These decoders
    # are untrained, so only without that gain can the image be held to the model's own.
    codec.amplification.zero_()
    images = [pictures(1, *size)[0] for size in ((1, 1), (70, 131), (192, 192))]
    packets = codec.compress(images, step=1 / 128)
    gibq.save(codec, tmp_path / "codec")
    decoded = gibq.load(ARCHITECTURES[name](), tmp_path / "codec").double().decompress(packets)
    assert [image.shape for image in decoded] == [image.shape for image in images]
    # At so fine a step, the latent arrives almost as it was.
    expected = model.g_s(model.g_a(images[2][None]))[0].clamp(0, 1)
    torch.testing.assert_close(decoded[2].float(), expected, atol=0.02 * float(expected.std()) + 2e-3, rtol=0.02)


@pytest.mark.slow
def test_calibration_fits_the_amplification_to_a_decoder_that_needs_none(stock, codec):
    x = pictures(2)
    assert error(codec(x, step=1 / 8), x) < 0.25 * error(requantize(stock, states=4)(x, step=1 / 8), x)


RECEIVER = """
import sys, torch, torch_gibq as gibq, image_models
torch.backends.mkldnn.enabled = False
folder = sys.argv[1]
sent = torch.load(folder + "/sent")
stock = image_models.ARCHITECTURES["mean-scale hyperprior"]().eval()
stock.load_state_dict(sent["state"])
codec = gibq.load(stock, folder + "/codec")
drift = torch.tensor([1 + 5e-5] * 12 + [1] * 12)[:, None, None]  # On the scales, and not the means.
for model in (stock, codec.model):
    model.h_s.register_forward_hook(lambda layer, args, output: output * drift)
with torch.no_grad():
    images = stock.decompress(sent["strings"], sent["shape"])["x_hat"], codec.decompress(sent["packets"])
torch.save(images, folder + "/images")
"""


@pytest.mark.slow
@torch.no_grad()
def test_another_kind_of_processor_decodes_the_images_that_the_stock_model_loses(tmp_path):
    """Its rounding errors cross a table's boundary once in millions of values, so it errs by half the tolerance too."""
    stock = lively("mean-scale hyperprior")
    stock.h_a[-1].weight *= 30  # The scales now differ from place to place,
    stock.h_s[-1].weight *= 10
    stock.h_s[-1].bias[:12] += 3  # and lie above their lower bound.
    stock.update(force=True)
    codec = requantize(stock, states=4)
    x = pictures(3, 512, 512)
    sent = stock.compress(x)
    # CompressAI's decoder reads past the end of a string that it has lost track of.
    strings = [[string + bytes(1 << 20) for string in stream] for stream in sent["strings"]]
    packets = codec.compress(x)
    gibq.save(codec, tmp_path / "codec")
    contents = {"state": stock.state_dict(), "strings": strings, "shape": list(sent["shape"]), "packets": packets}
    torch.save(contents, tmp_path / "sent")

    run_python("-c", RECEIVER, tmp_path, ATEN_CPU_CAPABILITY="default")
    theirs, ours = torch.load(tmp_path / "images")
    assert not torch.allclose(theirs, stock.decompress(strings, sent["shape"])["x_hat"], atol=0.02)
    torch.testing.assert_close(ours, codec.decompress(packets), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("gain_db", "warnings"), [(0.1, 1), (-0.1, 0)])
def test_a_small_loss_against_the_model_is_reported(hyperprior, gain_db, warnings, recwarn):
    x = pictures(1)
    ours = hyperprior(x, max_bytes=100 + 32)
    theirs = x + (ours - x) * 10 ** (-gain_db / 20)
    warn_if_worse(hyperprior, [hyperprior.prepare(x)], lambda image: (8 * 100, theirs))
    assert sum("lower than the model's" in str(each.message) for each in recwarn) == warnings


@pytest.mark.slow
def test_a_model_without_the_usual_forward_pass_gets_its_codec_and_a_warning():
    model = lively("factorized")
    model.forward = lambda x, quality: None
    with pytest.warns(gibq.FitWarning, match="could not be compared"):
        assert requantize(model, pictures(1), states=4)(pictures(1)).shape == (1, 3, 64, 64)


def test_scales_beyond_the_tolerance_are_reported_and_not_decoded(hyperprior):
    packets, drifting = hyperprior.compress(pictures(1, 256, 256), step=0.1), copy.deepcopy(hyperprior)
    drifting.model.h_s.register_forward_hook(lambda layer, args, output: 1.05 * output + 0.1)
    with pytest.raises(gibq.PacketError, match="tolerance"):
        drifting.decompress(packets)


def test_a_codec_remembers_that_it_was_made_for_a_task(hyperprior, tmp_path):
    gibq.save(copy.deepcopy(hyperprior).set_task(nn.Identity()), tmp_path / "codec")
    with pytest.warns(gibq.FitWarning, match="set_task"):
        gibq.load(ARCHITECTURES["mean-scale hyperprior"](), tmp_path / "codec").compress(pictures(1))


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_architecture_is_steered(name):
    torch.manual_seed(0)
    x, network = pictures(2), nn.Sequential(nn.Flatten(), nn.LazyLinear(1))
    original, codec = network(x).detach(), requantize(lively(name), states=4)
    with torch.no_grad():
        plain, steered = (error(network(codec.set_task(network, "mse", rounds=n)(x)), original) for n in (0, 3))
    assert steered < plain


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: requantize(nn.Conv2d(3, 3, 1)), "no CompressAI image model"),
        (lambda: requantize(lively("factorized"), []), "images is empty"),
        (lambda: requantize(lively("factorized"), pictures(1).permute(0, 2, 3, 1)), "batch, 64 channels, height"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
