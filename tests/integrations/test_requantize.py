import copy
import runpy

import pytest
import torch
from support import has_state, run_python, snapshot
from torch import nn

import torch_gibq as gibq

pytest.importorskip("compressai")

from compressai.models import JointAutoregressiveHierarchicalPriors
from image_models import ARCHITECTURES, cosine_codec, lively
from pictures import error, pictures

from torch_gibq.coding.files.packet import Coding, read_coding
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
def test_channels_that_repeat_each_other_are_predicted_only_where_they_do(stock):
    grey = pictures(18)[:, :1].expand(-1, 3, -1, -1)
    predicting = requantize(stock, grey[:16], exact=True)
    plain = requantize(stock, exact=True)
    ours, theirs = (each.compress(grey[16:], 0.5) for each in (predicting, plain))
    assert sum(map(len, ours)) < 0.7 * sum(map(len, theirs))
    assert torch.equal(predicting.decompress(ours), plain.decompress(theirs))
    coloured = pictures(2)
    assert predicting.compress(coloured, 0.5) == plain.compress(coloured, 0.5)


def stock_bytes_and_image(model, x):
    with torch.no_grad():
        sent = model.compress(x)
        return sum(len(strings[0]) for strings in sent["strings"]), model.decompress(sent["strings"], sent["shape"])[
            "x_hat"
        ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ARCHITECTURES)
@pytest.mark.parametrize("photos", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_exact_gives_the_very_pixels_of_each_architecture(name, photos, tmp_path):
    model = lively(name)
    model.update(force=True)
    gibq.save(requantize(model, pictures(photos, 192, 192) if photos else None, exact=True), tmp_path / "codec")
    codec = gibq.load(ARCHITECTURES[name](), tmp_path / "codec")
    x = pictures(1, 192, 192)
    files = codec.compress(x)
    assert isinstance(codec, gibq.LatentCodec)
    assert read_coding(files[0]) == (Coding.CONTEXT if photos else Coding.ROUNDING)
    assert torch.equal(codec.decompress(files), stock_bytes_and_image(model, x)[1])


@pytest.mark.slow
def test_exact_saves_bytes_of_a_trained_hyperprior_and_holds_over_generations(reference_data):
    model = runpy.run_path(reference_data / "patch_codec.py")["trained"]()
    codec = requantize(model, pictures(4, 256, 256), exact=True)
    x = pictures(1, 256, 256)
    for _ in range(3):
        length, theirs = stock_bytes_and_image(model, x)
        files = codec.compress(x)
        assert len(files[0]) < 0.97 * length
        x = codec.decompress(files)
        assert torch.equal(x, theirs)


UNUSUAL = {
    "noise": lambda: torch.rand(1, 3, 64, 64),
    "flat": lambda: torch.full((1, 3, 64, 64), 0.5),
    "stripes": lambda: (torch.arange(64) % 3 == 0).float().expand(1, 3, 64, 64),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", UNUSUAL)
@pytest.mark.parametrize("is_calibrated", [False, True])
def test_unusual_images_lose_no_more_than_a_header(stock, codec, kind, is_calibrated):
    x = UNUSUAL[kind]()
    length, theirs = stock_bytes_and_image(stock, x)
    ours = (codec if is_calibrated else requantize(stock, states=4))(x, max_bytes=length + 16)
    assert error(ours, x) <= error(theirs, x)


class Steps(nn.Module):
    """A decoder that was trained on whole numbers, and makes nothing of what lies between them."""

    def forward(self, y):
        return y.round() + (y - y.round()).abs()


@pytest.mark.slow
def test_a_decoder_that_counts_on_rounding_gets_it(stock, codec):
    model = copy.deepcopy(stock)
    medians = model.entropy_bottleneck.quantiles.data[:, 0, 1]
    model.entropy_bottleneck.quantiles.data[:, 0, 1] = medians.round()
    model.g_s = nn.Sequential(Steps(), model.g_s)
    assert requantize(model, pictures(8), states=4).code(Coding.CONTEXT).only_rounds
    assert not codec.code(Coding.CONTEXT).only_rounds


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_a_generous_limit_is_no_worse_than_the_model_where_the_decoder_likes_only_its_own_step(stock, exact):
    model = copy.deepcopy(stock)
    quantiles = model.entropy_bottleneck.quantiles.data
    quantiles[:, 0, 1] = quantiles[:, 0, 1].round()
    model.g_s = nn.Sequential(Steps(), model.g_s)
    model.update(force=True)
    x = pictures(1)
    length, theirs = stock_bytes_and_image(model, x)
    codec = requantize(model, pictures(4), exact=exact, states=4)
    assert error(codec(x, step=0.7), x) > error(theirs, x)
    assert error(codec(x, max_bytes=length + 16), x) <= error(theirs, x)


@pytest.mark.slow
def test_a_model_with_a_pixel_by_pixel_context_is_served_through_its_transforms():
    model = JointAutoregressiveHierarchicalPriors(8, 12).eval()
    with pytest.raises(ValueError, match=r"fit_latent_codec\(model.g_a, model.g_s"):
        requantize(model)
    codec = gibq.fit_latent_codec(model.g_a, model.g_s, pictures(4), bits_per_position=60, states=4)
    x = pictures(1)
    with torch.no_grad():
        torch.testing.assert_close(codec(x), model.g_s(model.g_a(x)).clamp(0, 1), atol=1e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ARCHITECTURES)
@torch.no_grad()
def test_each_architecture_codes_any_size_and_is_saved(name, tmp_path):
    model = lively(name)
    before = snapshot(model)
    codec = requantize(model, states=4)
    assert has_state(model, before)
    # Without images, the trellis amplifies narrow values at any step, since trained decoders shrink them. These
    # are untrained, so only without that gain can the image be held to the model's own.
    codec.coder(Coding.TRELLIS).amplification.zero_()
    images = [pictures(1, *size)[0] for size in ((1, 1), (70, 131), (192, 192))]
    packets = codec.compress(images, step=1 / 128)
    gibq.save(codec, tmp_path / "codec")
    decoded = gibq.load(ARCHITECTURES[name](), tmp_path / "codec").double().decompress(packets)
    assert [image.shape for image in decoded] == [image.shape for image in images]
    # At so fine a step, the latent arrives almost as it was.
    expected = model.g_s(model.g_a(images[2][None]))[0].clamp(0, 1)
    torch.testing.assert_close(decoded[2].float(), expected, atol=0.02 * float(expected.std()) + 2e-3, rtol=0.02)


@pytest.mark.slow
def test_calibration_amplifies_what_a_decoder_shrinks(stock, codec):
    shrinking = copy.deepcopy(stock)
    shrinking.g_s.weight.data[torch.arange(48) % 16 > 0] *= 0.8
    fitted = requantize(shrinking, pictures(8), states=4)
    x = pictures(2)
    amplified = error(fitted(x, step=1 / 4), x)
    fitted.coder(Coding.CONTEXT).amplification.zero_()
    assert amplified < 0.9 * error(fitted(x, step=1 / 4), x)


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
@pytest.mark.parametrize("photos", [0, 2])
@torch.no_grad()
def test_another_kind_of_processor_decodes_the_images_that_the_stock_model_loses(photos, tmp_path):
    """Its rounding errors cross a table's boundary once in millions of values, so it errs by half the tolerance too."""
    stock = lively("mean-scale hyperprior")
    stock.h_a[-1].weight *= 30  # The scales now differ from place to place,
    stock.h_s[-1].weight *= 10
    stock.h_s[-1].bias[:12] += 3  # and lie above their lower bound.
    stock.update(force=True)
    codec = requantize(stock, pictures(photos, 256, 256) if photos else None, states=4, tolerance=1e-4)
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


@pytest.mark.slow
def test_a_model_without_the_usual_forward_pass_gets_its_codec():
    model = lively("factorized")
    model.forward = lambda x, quality: None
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_architecture_is_steered(name):
    torch.manual_seed(0)
    x, network = pictures(2), nn.Sequential(nn.Flatten(), nn.LazyLinear(1))
    original, codec = network(x).detach(), requantize(lively(name), states=4)
    with torch.no_grad():
        plain, steered = (error(network(codec.set_task(network, "mse", rounds=n)(x)), original) for n in (0, 3))
    assert steered < plain


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: requantize(nn.Conv2d(3, 3, 1)), "no CompressAI image model"),
        (lambda: requantize(lively("factorized"), exact="yes"), "exact must be one of"),
        (lambda: requantize(lively("factorized"), distortion="spectral"), "is for waveforms"),
        (lambda: requantize(lively("factorized"), []), "images is empty"),
        (lambda: requantize(lively("factorized"), pictures(1).permute(0, 2, 3, 1)), "batch, 64 channels, height"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
