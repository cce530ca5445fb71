"""Every model and latent codec of CompressAI, and users' variants of them, is served properly or refused at once."""

import importlib
import pkgutil

import pytest
import torch
from support import has_state, snapshot
from torch import nn

import torch_gibq as gibq

pytest.importorskip("compressai")

import compressai
from compressai import latent_codecs as latent
from compressai import models
from compressai.entropy_models import EntropyBottleneck, GaussianConditional, GaussianMixtureConditional
from compressai.layers import CheckerboardMaskedConv2d
from compressai.ops import quantize_ste
from compressai.registry import MODELS
from compressai.zoo import image, image_vbr, video
from image_models import pictures

from torch_gibq.integrations.compressai import ImageCodec, QuantizerConditional, requantize, use_conditional_quantizer

pytestmark = pytest.mark.filterwarnings("error:.*could not be tried")

SERVED = None
NO_CONDITIONAL = "has no GaussianConditional"
PIXEL_BY_PIXEL = "has a pixel-by-pixel context"
ROUNDS = "rounds its latent itself"
OFFSETS = "offsets of its own"
NO_IMAGES = "does not code still images"
NO_BOTTLENECK = "needs an EntropyBottleneck"
LATENT_ONLY = "codes a latent, and no image"

# The arguments of a small one, and what use_conditional_quantizer and requantize make of it.
MODEL_CLASSES = {
    "CompressionModel": ((), NO_CONDITIONAL, NO_BOTTLENECK),
    "SimpleVAECompressionModel": ((), NO_CONDITIONAL, NO_BOTTLENECK),
    "FactorizedPrior": ((8, 12), NO_CONDITIONAL, SERVED),
    "FactorizedPriorReLU": ((8, 12), NO_CONDITIONAL, SERVED),
    "ScaleHyperprior": ((8, 12), SERVED, SERVED),
    "MeanScaleHyperprior": ((8, 12), SERVED, SERVED),
    "Cheng2020AnchorCheckerboard": ((12,), SERVED, SERVED),
    "Elic2022Official": ((8, 16, [4, 4, 8]), SERVED, SERVED),
    "Elic2022Chandelier": ((8, 16, [4, 4, 8]), SERVED, SERVED),
    "JointAutoregressiveHierarchicalPriors": ((6, 6), PIXEL_BY_PIXEL, PIXEL_BY_PIXEL),
    "JointAutoregressiveHierarchicalPriorsVbr": ((6, 6), PIXEL_BY_PIXEL, PIXEL_BY_PIXEL),
    "Cheng2020Anchor": ((6,), PIXEL_BY_PIXEL, PIXEL_BY_PIXEL),
    "Cheng2020Attention": ((6,), PIXEL_BY_PIXEL, PIXEL_BY_PIXEL),
    "ScaleHyperpriorVbr": ((8, 12), ROUNDS, OFFSETS),
    "MeanScaleHyperpriorVbr": ((8, 12), ROUNDS, OFFSETS),
    "ScaleSpaceFlow": ((), ROUNDS, NO_IMAGES),
    "PointNetReconstructionPccModel": ((), NO_CONDITIONAL, NO_IMAGES),
    "PointNet2SsgReconstructionPccModel": ((), NO_CONDITIONAL, NO_IMAGES),
    "DensityPreservingReconstructionPccModel": ((), NO_CONDITIONAL, NO_IMAGES),
}
LARGE = {name for name in MODEL_CLASSES if name.startswith(("Elic", "ScaleSpace", "PointNet", "Density"))}


def gaussian():
    return latent.GaussianConditionalLatentCodec(quantizer="ste")


def hyper(kind=latent.HyperLatentCodec):
    return kind(EntropyBottleneck(4), nn.Conv2d(8, 4, 2, 2), nn.ConvTranspose2d(4, 16, 2, 2))


def under_hyperprior(codec):
    return latent.HyperpriorLatentCodec({"y": codec, "hyper": hyper()})


def checkerboard(kind=latent.CheckerboardLatentCodec, channels=8, side=16, **options):
    context = CheckerboardMaskedConv2d(channels, 2 * channels, 3, padding=1)
    return kind({"y": gaussian()}, nn.Conv2d(2 * channels + side, 2 * channels, 1), context, **options)


def channel_groups():
    groups = {"y0": checkerboard(channels=4), "y1": checkerboard(channels=4, side=20)}
    return latent.ChannelGroupsLatentCodec(groups, {"y1": nn.Conv2d(4, 4, 1)}, groups=[4, 4])


def raster_scan():
    return latent.RasterScanLatentCodec(GaussianConditional(None), nn.Conv2d(32, 16, 1), nn.Conv2d(8, 16, 5, padding=2))


class Gains(latent.LatentCodec):
    """Gives the gain codecs their arguments."""

    def __init__(self):
        super().__init__()
        self.codec = latent.GainHyperpriorLatentCodec({"y": gaussian(), "hyper": hyper(latent.GainHyperLatentCodec)})

    def forward(self, y):
        return self.codec(y, 2.0, 4.0, 0.5, 0.25)

    def compress(self, y):
        return self.codec.compress(y, 2.0, 4.0, 0.5, 0.25)

    def decompress(self, strings, shape):
        return self.codec.decompress(strings, shape, 0.5, 0.25)


# A latent codec that holds one of the class, and the outcomes for a model around that.
CODEC_CLASSES = {
    "EntropyBottleneckLatentCodec": (lambda: latent.EntropyBottleneckLatentCodec(channels=8), NO_CONDITIONAL, SERVED),
    "GaussianConditionalLatentCodec": (lambda: under_hyperprior(gaussian()), SERVED, SERVED),
    "HyperLatentCodec": (lambda: under_hyperprior(gaussian()), SERVED, SERVED),
    "HyperpriorLatentCodec": (lambda: under_hyperprior(gaussian()), SERVED, SERVED),
    "CheckerboardLatentCodec": (lambda: under_hyperprior(checkerboard(forward_method="onepass")), SERVED, SERVED),
    "ChannelGroupsLatentCodec": (lambda: under_hyperprior(channel_groups()), SERVED, SERVED),
    "GainHyperLatentCodec": (Gains, SERVED, SERVED),
    "GainHyperpriorLatentCodec": (Gains, SERVED, SERVED),
    "RasterScanLatentCodec": (lambda: under_hyperprior(raster_scan()), PIXEL_BY_PIXEL, PIXEL_BY_PIXEL),
}


def around(codec):
    model = models.SimpleVAECompressionModel()
    model.g_a = nn.Conv2d(3, 8, 8, 8)
    model.g_s = nn.ConvTranspose2d(8, 3, 8, 8)
    model.latent_codec = codec
    return model


def classes_in(package, base):
    found = set()
    for each in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        members = vars(importlib.import_module(each.name)).values()
        found |= {member for member in members if isinstance(member, type) and issubclass(member, base)}
    return {kind.__name__: kind for kind in found}


def exported_models():
    listed = [MODELS, image.model_architectures, image_vbr.model_architectures, video.model_architectures]
    named = {kind.__name__: kind for table in listed for kind in table.values()}
    return classes_in(compressai.models, models.CompressionModel) | named


def latent_of(model, run):
    latents = []
    with model.g_s.register_forward_pre_hook(lambda layer, args: latents.append(args[0].clone())):
        run()
    return latents[-1]


def assert_refused(call, model, reason):
    layers = [(name, type(layer)) for name, layer in model.named_modules()]
    state = snapshot(model)
    with pytest.raises(ValueError, match=reason):
        call(model)
    assert [(name, type(layer)) for name, layer in model.named_modules()] == layers
    assert has_state(model, state)


def assert_trains_on_its_strings(model, x):
    use_conditional_quantizer(model, states=4, step=0.02)
    assert any(isinstance(layer, QuantizerConditional) for layer in model.modules())
    model.update(force=True)
    sent = model.compress(x)
    decoded = latent_of(model, lambda: model.decompress(sent["strings"], sent["shape"]))
    torch.testing.assert_close(latent_of(model, lambda: model(x)), decoded, atol=1e-4, rtol=0)


def assert_fine_steps_keep_the_latent(model, x):
    codec = requantize(model, states=4)
    codec.coders["trellis"].amplification.zero_()  # It is a gain for decoders that were trained on noise.
    decoded = latent_of(codec.model, lambda: codec(x, step=1 / 256))
    torch.testing.assert_close(decoded, model.g_a(x), atol=0.01, rtol=0)


@torch.no_grad()
def assert_outcomes(model, swapped, requantized):
    x = pictures(1)
    model.eval()
    if requantized is SERVED:
        assert_fine_steps_keep_the_latent(model, x)
    else:
        assert_refused(requantize, model, requantized)
    if swapped is SERVED:
        assert_trains_on_its_strings(model, x)
    else:
        assert_refused(use_conditional_quantizer, model, swapped)


def test_the_tables_list_every_class():
    assert exported_models().keys() == MODEL_CLASSES.keys()
    assert classes_in(latent, latent.LatentCodec).keys() == {"LatentCodec", *CODEC_CLASSES}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in LARGE else []) for name in MODEL_CLASSES]
)
def test_a_model_class(name, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "cuda", lambda tensor: tensor)  # One point cloud model asks for a GPU.
    arguments, *outcomes = MODEL_CLASSES[name]
    assert_outcomes(exported_models()[name](*arguments), *outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("name", CODEC_CLASSES)
def test_a_latent_codec_within_a_model(name):
    build, *outcomes = CODEC_CLASSES[name]
    model = around(build())
    assert name in {type(layer).__name__ for layer in model.modules()}
    assert_outcomes(model, *outcomes)


@torch.no_grad()
def test_a_latent_codec_alone_takes_conditional_quantizers_but_is_no_image_codec():
    codec = checkerboard().eval()
    assert_refused(requantize, codec, LATENT_ONLY)
    y = torch.randn(1, 8, 4, 4)
    side = torch.randn(1, 16, 4, 4)
    sent = use_conditional_quantizer(codec, states=4).compress(y, side)
    torch.testing.assert_close(codec.decompress(sent["strings"], sent["shape"], side)["y_hat"], codec(y, side)["y_hat"])


class Variant(models.MeanScaleHyperprior):
    """The forward pass of a user's model, in which ``quantized`` is what a subclass changes."""

    def __init__(self):
        super().__init__(8, 12)

    def forward(self, x):
        y = self.g_a(x)
        z_hat, z_likelihoods = self.entropy_bottleneck(self.h_a(y))
        y_hat, y_likelihoods = self.quantized(y, *self.h_s(z_hat).chunk(2, 1))
        return {"x_hat": self.g_s(y_hat), "likelihoods": {"y": y_likelihoods, "z": z_likelihoods}}


class TakesTheMeansOff(Variant):
    def quantized(self, y, scales, means):
        residual, likelihoods = self.gaussian_conditional(y - means, scales)
        return residual + means, likelihoods


class RoundsInTraining(Variant):
    def quantized(self, y, scales, means):
        y_hat, likelihoods = self.gaussian_conditional(y, scales, means)
        return (quantize_ste(y - means) + means if self.training else y_hat), likelihoods


class RoundsAgain(Variant):
    def quantized(self, y, scales, means):
        y_hat, likelihoods = self.gaussian_conditional(y, scales, means)
        return quantize_ste(y_hat - means) + means, likelihoods


class AddsItsOwnNoise(Variant):
    def quantized(self, y, scales, means):
        return self.gaussian_conditional.quantize(y, "noise"), self.gaussian_conditional(y, scales, means)[1]


class RunsTheCoder(TakesTheMeansOff):
    def compress(self, x):
        self.gaussian_conditional.quantized_cdf.tolist()
        return super().compress(x)


class OwnCheckerboard(latent.CheckerboardLatentCodec):
    pass


class RoundsItsContext(latent.GaussianConditionalLatentCodec):
    def compress(self, y, ctx_params):
        means = ctx_params.chunk(2, 1)[1]
        return super().compress(y, ctx_params) | {"y_hat": (y - means).round() + means}


class Renamed(GaussianConditional):
    pass


class HalfSteps(GaussianConditional):
    def quantize(self, inputs, mode, means=None):
        return super().quantize(2 * inputs, mode, 2 * means) / 2


def with_conditional(conditional):
    model = models.MeanScaleHyperprior(8, 12)
    model.gaussian_conditional = conditional
    return model


def rounding_its_context():
    codec = checkerboard()
    codec.y = codec.latent_codec["y"] = RoundsItsContext()
    return around(under_hyperprior(codec))


VARIANTS = {
    "takes the means off": (TakesTheMeansOff, SERVED, SERVED),
    "rounds in training": (RoundsInTraining, ROUNDS, SERVED),
    "rounds again": (RoundsAgain, "only if the latent is rounded", SERVED),
    "adds its own noise": (AddsItsOwnNoise, ROUNDS, SERVED),
    "runs the coder": (RunsTheCoder, "runs the coder itself", "runs the coder itself"),
    "own checkerboard": (lambda: around(under_hyperprior(checkerboard(OwnCheckerboard))), ROUNDS, SERVED),
    "rounds its context": (rounding_its_context, "only if the latent is rounded", "predicts from other values"),
    "renamed conditional": (lambda: with_conditional(Renamed(None)), SERVED, SERVED),
    "half steps": (lambda: with_conditional(HalfSteps(None)), "other than round", "other than round"),
    "mixture": (lambda: with_conditional(GaussianMixtureConditional()), "a mixture", "a mixture"),
    "variable-rate bottleneck": (lambda: models.ScaleHyperpriorVbr(8, 12, True), ROUNDS, "variable-rate bottleneck"),
    "means alone": (
        lambda: around(under_hyperprior(latent.GaussianConditionalLatentCodec(chunks=("means",)))),
        "chunks must be",
        "chunks must be",
    ),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The checkerboard's forward pass")
@pytest.mark.parametrize("name", VARIANTS)
def test_a_users_variant(name):
    build, *outcomes = VARIANTS[name]
    assert_outcomes(build(), *outcomes)


def test_a_model_that_cannot_be_tried_is_swapped_with_a_warning():
    class Stereo(TakesTheMeansOff):
        def forward(self, left, right):
            return super().forward(left - right)

    with pytest.warns(UserWarning, match="Stereo could not be tried"):
        assert isinstance(use_conditional_quantizer(Stereo(), states=4).gaussian_conditional, QuantizerConditional)


def test_the_trial_leaves_the_mode_and_the_random_numbers_alone():
    model = models.MeanScaleHyperprior(8, 12)
    state = torch.get_rng_state()
    use_conditional_quantizer(model, states=4)
    assert all(layer.training for layer in model.modules())
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_a_saved_codec_around_a_model_that_is_now_refused_still_opens(tmp_path):
    codec = ImageCodec(models.ScaleHyperpriorVbr(8, 12), states=4)
    gibq.save(codec, tmp_path / "codec")
    files = codec.compress(pictures(1))
    loaded = gibq.load(models.ScaleHyperpriorVbr(8, 12), tmp_path / "codec")
    assert torch.equal(loaded.decompress(files), codec.decompress(files))
