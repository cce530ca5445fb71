import copy
import io
import math

import pytest
import torch
from torch import nn

import torch_gibq as gibq

pytest.importorskip("compressai")

from compressai.latent_codecs import ChannelGroupsLatentCodec, HyperLatentCodec, HyperpriorLatentCodec
from compressai.losses import RateDistortionLoss
from compressai.models import FactorizedPrior, MeanScaleHyperprior, ScaleHyperprior, SimpleVAECompressionModel
from compressai.optimizers import net_aux_optimizer
from compressai.utils.eval_model.__main__ import inference

from torch_gibq.integrations.compressai import QuantizerBottleneck, QuantizerLatentCodec

QUANTIZERS = {
    "dither": lambda bits: gibq.RateAllocatedECDQ(8, bits, dim=1),
    "ecdq": lambda bits: gibq.RateAllocatedECDQ(8, bits, dither=False, dim=1),
    "d4": lambda bits: gibq.LatticeQuantizerD4(8, bits, dither=False, dim=1),
    "trellis": lambda bits: gibq.TrellisQuantizer(8, bits, states=4, dim=1),
    "block_vq": lambda _: gibq.BlockVQ(8, 3, 3, dim=1),
    "vmivq": lambda _: gibq.VMIVQ(8, 4, 4, dim=1),
}


def stock(kind, quantizer):
    model = kind(8, 8)
    model.entropy_bottleneck = QuantizerBottleneck(quantizer)
    return model


def composed(latent_codec):
    model = SimpleVAECompressionModel()
    model.g_a, model.g_s = nn.Conv2d(3, 8, 16, 16), nn.ConvTranspose2d(8, 3, 16, 16)
    model.latent_codec = latent_codec
    return model


def hyperprior_codec(**options):
    side = QuantizerBottleneck(QUANTIZERS["ecdq"](48))
    hyper = HyperLatentCodec(side, nn.Conv2d(8, 8, 2, 2), nn.ConvTranspose2d(8, 16, 2, 2), **options)
    return HyperpriorLatentCodec({"y": QuantizerLatentCodec(QUANTIZERS["ecdq"](200)), "hyper": hyper})


MODELS = {
    "factorized": lambda: stock(FactorizedPrior, QUANTIZERS["ecdq"](200)),
    "scale hyperprior": lambda: stock(ScaleHyperprior, QUANTIZERS["ecdq"](32)),
    "mean-scale hyperprior": lambda: stock(MeanScaleHyperprior, QUANTIZERS["vmivq"](16)),
    "hyperprior codec": lambda: composed(hyperprior_codec()),
}


def images(count, height=64, width=64):
    return nn.functional.interpolate(torch.rand(count, 3, height // 32, width // 32), (height, width))


def train(model, steps, lmbda=0.01):
    """CompressAI's usual loop."""
    adam = {"type": "Adam", "lr": 3e-3}
    optimizers, criterion = net_aux_optimizer(model, {"net": adam, "aux": adam}), RateDistortionLoss(lmbda)
    for _ in range(steps):
        x = images(4)
        for optimizer in optimizers.values():
            optimizer.zero_grad()
        criterion(model(x), x)["loss"].backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizers["net"].step()
        model.aux_loss().backward()
        optimizers["aux"].step()


def mean_bits(strings):
    return 8 * sum(map(len, strings)) / len(strings)


def likelihood_bits(likelihoods):
    return -likelihoods.log2().sum().item() / len(likelihoods)


def assert_equal(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_trains_from_scratch_and_a_fresh_one_decodes_its_strings(name):
    model, held_out = gibq.calibrate(MODELS[name](), images(64)), images(16)
    before = RateDistortionLoss()(model.eval()(held_out), held_out)["loss"]
    train(model.train(), 30)
    assert RateDistortionLoss()(model.eval()(held_out), held_out)["loss"] < 0.5 * before
    if name == "factorized":
        gibq.calibrate(model, images(256), rebudget=True)
        assert mean_bits(model.compress(images(256))["strings"][0]) == pytest.approx(200, rel=0.05)

    checkpoint = io.BytesIO()
    torch.save(model.state_dict(), checkpoint)
    model.update()
    x = images(2, 128, 192)
    sent = model.compress(x)

    receiver = MODELS[name]().eval()
    receiver.load_state_dict(torch.load(io.BytesIO(checkpoint.getvalue()), weights_only=True))
    receiver.update(force=True)
    assert_equal(receiver.decompress(sent["strings"], sent["shape"])["x_hat"], model(x)["x_hat"].clamp(0, 1))


def test_compressais_evaluator_counts_our_strings():
    model, x = gibq.calibrate(MODELS["factorized"](), images(64)).eval(), images(1, 192, 192)
    assert inference(model, x[0])["bpp"] == pytest.approx(mean_bits(model.compress(x)["strings"][0]) / 192**2)


def test_channel_groups_decode_each_from_the_one_before():
    groups = {name: QuantizerLatentCodec(QUANTIZERS["ecdq"](100)) for name in ("y0", "y1")}
    codec = ChannelGroupsLatentCodec(groups, {"y1": nn.Conv2d(8, 8, 1)}, groups=[8, 8])
    y, side = torch.randn(100, 16, 3, 5), torch.randn(100, 8, 3, 5)
    sent = gibq.calibrate(codec, [((y, side),)]).eval().compress(y, side)
    torch.testing.assert_close(codec.decompress(sent["strings"], sent["shape"], side)["y_hat"], codec(y, side)["y_hat"])


@pytest.mark.slow
@pytest.mark.parametrize("name", QUANTIZERS)
def test_likelihoods_give_the_real_bits_and_a_gradient(name):
    codec = gibq.calibrate(QuantizerLatentCodec(QUANTIZERS[name](150)), torch.randn(150, 8, 3, 3)).eval()
    y = torch.randn(64, 8, 9, 5, requires_grad=True)
    output, sent = codec(y), codec.compress(y)
    likelihoods = output["likelihoods"]["y"]
    assert likelihoods.shape == y.shape
    assert likelihood_bits(likelihoods) == pytest.approx(mean_bits(sent["strings"][0]), rel=0.003)
    assert_equal(sent["y_hat"], output["y_hat"])
    assert_equal(codec.decompress(**sent)["y_hat"], output["y_hat"])
    (-likelihoods.log()).sum().backward()
    assert y.grad.isfinite().all() and y.grad.any()


@pytest.fixture(scope="module")
def calibrated():
    torch.manual_seed(0)
    return gibq.calibrate(QuantizerBottleneck(QUANTIZERS["ecdq"](300)), torch.randn(200, 8, 4, 4))


@pytest.fixture
def bottleneck(calibrated):
    return copy.deepcopy(calibrated)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_likelihoods_of_far_outliers_do_not_underflow(bottleneck, dtype):
    y = (1e4 * torch.randn(2, 8, 4, 4)).to(dtype).requires_grad_()
    y_hat, likelihoods = bottleneck.to(dtype)(y)
    assert y_hat.dtype == dtype
    assert likelihood_bits(likelihoods) == pytest.approx(mean_bits(bottleneck.compress(y)), rel=0.01)
    likelihoods.log().sum().backward()
    assert y.grad.isfinite().all()


def test_aux_loss_follows_latents_that_drift_and_skips_bad_batches(bottleneck):
    for step in range(12):
        y = 3 + 1.5**step * torch.randn(64, 8, 4, 4)
        y[0, 0, 0, 0] = math.nan
        bottleneck(y)
        bottleneck.loss()
    assert mean_bits(bottleneck.compress(3 + 1.5**11 * torch.randn(200, 8, 4, 4))) == pytest.approx(300, rel=0.03)


def test_aux_loss_moves_a_codebook_to_the_latents_once_there_are_enough():
    bottleneck = QuantizerBottleneck(QUANTIZERS["vmivq"](0))
    bottleneck(50 + torch.randn(2, 8))
    with pytest.warns(UserWarning, match="keeps its last fit"):
        bottleneck.loss()
    bottleneck(50 + torch.randn(64, 8))
    bottleneck.loss()
    assert (bottleneck.quantizer.codebook - 50).abs().max() < 5


def test_the_rate_cannot_be_lowered_by_shrinking_the_latents(bottleneck):
    y = torch.randn(200, 8, 4, 4)

    def slope():
        gain = torch.ones((), requires_grad=True)
        return torch.autograd.grad(-bottleneck(gain * y)[1].log2().sum(), gain)[0]

    while_training = slope()
    bottleneck.eval()
    assert while_training.abs() < 0.01 * slope()


def test_only_aux_loss_after_a_training_pass_changes_the_state(bottleneck):
    state, y = copy.deepcopy(bottleneck.state_dict()), 5 * torch.randn(64, 8, 4, 4)
    bottleneck(y, training=False)
    with torch.no_grad():
        bottleneck(y)
    bottleneck.loss()
    bottleneck(y)
    bottleneck.update(force=True)
    bottleneck.eval().loss()
    assert_equal(bottleneck.state_dict(), state)
    bottleneck.load_state_dict(state)
    bottleneck.train().loss()
    assert_equal(bottleneck.state_dict(), state)


def test_the_sample_of_latents_is_bounded_and_holds_no_graph(bottleneck):
    for _ in range(50):
        bottleneck(torch.randn(4, 8, 4, 4, requires_grad=True))
    batches = copy.deepcopy(bottleneck)._tracker._batches
    assert 0 < len(batches) < 10 and not any(batch.requires_grad for batch in batches)


@pytest.mark.parametrize("with_scales", [False, True])
def test_the_context_is_subtracted_before_coding(with_scales):
    means = 100 * torch.randn(200, 8, 4, 4)
    y, context = means + torch.randn_like(means), torch.cat([torch.ones_like(means)] * with_scales + [means], 1)
    codec = gibq.calibrate(QuantizerLatentCodec(QUANTIZERS["ecdq"](300)), [((y, context),)])
    sent = codec.compress(y, context)
    assert (codec.decompress(sent["strings"], sent["shape"], context)["y_hat"] - y).square().mean() < 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: QuantizerBottleneck(gibq.VMIVQ(8, 2, 2)), "dim=1"),
        (lambda y: QuantizerBottleneck(8), "expected a torch_gibq quantizer"),
        (lambda y: QuantizerBottleneck(QUANTIZERS["vmivq"](0)).eval()(y, training=True), r"train\(\)"),
        (lambda y: QuantizerLatentCodec(QUANTIZERS["vmivq"](0))(y, y[:, :3]), "twice its channels"),
        (lambda y: QuantizerLatentCodec(QUANTIZERS["vmivq"](0)).decompress([[], []], (4, 4)), "one stream"),
        (lambda y: QuantizerLatentCodec(QUANTIZERS["vmivq"](0)).decompress([[]], (4, 4)), "the 8 channels"),
        (lambda y: gibq.calibrate(hyperprior_codec(quantizer="ste"), y), "quantizer='noise'"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call(torch.randn(32, 8, 4, 4))


def test_training_without_calibrating_names_the_remedy():
    with pytest.raises(gibq.NotFittedError, match=r"gibq\.calibrate"):
        MODELS["factorized"]()(images(1))


def test_the_context_of_a_channel_group_gets_a_gradient():
    y, side = torch.randn(64, 8, 4, 4), torch.randn(64, 4, 4, 4)
    groups = {f"y{k}": QuantizerLatentCodec(gibq.RateAllocatedECDQ(4, 100, dim=1)) for k in (0, 1)}
    codec = ChannelGroupsLatentCodec(groups, {"y1": torch.nn.Conv2d(4, 4, 1)}, groups=[4, 4])
    gibq.calibrate(codec, [((y, side), None)])
    codec(y, side)["likelihoods"]["y"].log().sum().backward()
    assert codec.channel_context["y1"].weight.grad.abs().max() > 0
