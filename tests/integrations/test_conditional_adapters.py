import copy

import pytest
import torch
from support import mean_bits

import torch_gibq as gibq

pytest.importorskip("compressai")

from compressai.latent_codecs import CheckerboardLatentCodec
from compressai.losses import RateDistortionLoss
from compressai.models import FactorizedPrior, JointAutoregressiveHierarchicalPriors, MeanScaleHyperprior
from image_models import ARCHITECTURES, lively, pictures
from torch import nn

from torch_gibq.integrations.compressai import ConditionalLatentCodec, QuantizerConditional, use_conditional_quantizer


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ARCHITECTURES if name not in ("factorized", "odd strides")])
def test_the_strings_of_a_model_are_what_its_forward_pass_promises(name):
    model, x = use_conditional_quantizer(lively(name), states=8), pictures(2, 128, 64)
    model.update(force=True)
    with torch.no_grad(), gibq.record(model) as rec:
        output = model(x)
    receiver = use_conditional_quantizer(ARCHITECTURES[name]()).eval()
    receiver.load_state_dict(model.state_dict())
    with torch.no_grad():
        sent = model.compress(x)
        decoded = receiver.decompress(sent["strings"], sent["shape"])["x_hat"]
    torch.testing.assert_close(decoded, output["x_hat"].clamp(0, 1), atol=1e-4, rtol=0)
    real = sum(map(mean_bits, sent["strings"][:-1]))
    assert real == pytest.approx(float(-output["likelihoods"]["y"].log2().sum()) / 2, rel=0.02)
    assert real == pytest.approx(float(rec.bits.mean()), rel=0.03)


@pytest.mark.slow
def test_a_model_trains_through_the_layer_and_calibrates_it():
    model, held_out = MeanScaleHyperprior(8, 12), pictures(8)
    model.gaussian_conditional = QuantizerConditional(gibq.ConditionalQuantizer(4))
    loss, optimizer = RateDistortionLoss(0.01), torch.optim.Adam(model.parameters(), 3e-3)
    before, weights = loss(model(held_out), held_out)["loss"], copy.deepcopy(model.h_s[0].weight)
    for x in pictures(120).split(4):
        optimizer.zero_grad()
        loss(model(x), x)["loss"].backward()
        optimizer.step()
    assert loss(model(held_out), held_out)["loss"] < 0.5 * before
    assert not torch.equal(model.h_s[0].weight, weights)
    bits = loss(model.eval()(held_out), held_out)["bpp_loss"]
    assert loss(gibq.calibrate(model, pictures(64))(held_out), held_out)["bpp_loss"] < bits


def test_a_checkerboard_that_would_round_by_itself_warns():
    layers = {"entropy_parameters": nn.Conv2d(16, 8, 1), "context_prediction": nn.Conv2d(4, 8, 1)}
    codec = CheckerboardLatentCodec({"y": ConditionalLatentCodec()}, **layers)
    with pytest.warns(UserWarning, match="use_conditional_quantizer"):
        codec(torch.randn(1, 4, 4, 4), torch.randn(1, 8, 4, 4))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (JointAutoregressiveHierarchicalPriors(6, 6), "pixel-by-pixel"),
        (FactorizedPrior(4, 4), "no GaussianConditional"),
    ],
)
def test_other_models_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        use_conditional_quantizer(model)
