import contextlib
import copy
import random
import runpy

import pytest
import torch
from support import has_state, run_python, snapshot
from torch import nn

import torch_gibq as gibq

pytest.importorskip("compressai")

from compressai.models import Cheng2020Anchor, JointAutoregressiveHierarchicalPriors
from image_models import ARCHITECTURES, cosine_codec, lively, pictures

from torch_gibq.codecs import packet as layout
from torch_gibq.coding.side_information import write_number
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


def test_a_factorized_model_needs_fewer_bytes_for_its_own_quality(stock, codec):
    ours, theirs = errors_at_the_stock_bytes(stock, codec, pictures(4), 0.9)
    assert ours < theirs


def test_a_trained_hyperprior_needs_fewer_bytes_for_its_own_quality(reference_data):
    model = runpy.run_path(reference_data / "patch_codec.py")["trained"]()
    ours, theirs = errors_at_the_stock_bytes(
        model, requantize(model, pictures(4, 256, 256)), pictures(2, 256, 256), 0.9
    )
    assert ours < theirs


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
    codec.amplification.zero_()  # It makes up for what a decoder learns in training.
    images = [pictures(1, *size)[0] for size in ((1, 1), (70, 131), (192, 192))]
    packets = codec.compress(images, step=1 / 128)
    gibq.save(codec, tmp_path / "codec")
    decoded = gibq.load(ARCHITECTURES[name](), tmp_path / "codec").double().decompress(packets)
    assert [image.shape for image in decoded] == [image.shape for image in images]
    # At so fine a step, the latent arrives almost as it was.
    expected = model.g_s(model.g_a(images[2][None]))[0].clamp(0, 1)
    torch.testing.assert_close(decoded[2].float(), expected, atol=0.02 * float(expected.std()) + 2e-3, rtol=0.02)


def test_the_step_moves_the_rate_smoothly(codec):
    x = pictures(1, 96, 96)
    packets = [codec.compress(x, step=2 ** (quarter / 4))[0] for quarter in range(-8, 9)]
    sizes, errors = list(map(len, packets)), [error(each, x[0]) for each in codec.decompress(packets)]
    assert sizes == sorted(set(sizes), reverse=True) and errors == sorted(errors)


def test_max_bytes_is_never_passed_and_nearly_filled(codec):
    x = torch.cat([pictures(3, 96, 96), torch.rand(1, 3, 96, 96)])
    for limit in (600, 2000, 6000):
        sizes = list(map(len, codec.compress(x, max_bytes=limit)))
        assert max(sizes) <= limit and sum(sizes) > 0.99 * limit * len(x)
    assert codec.compress(x, 2.0, max_bytes=10**6) == codec.compress(x, 2.0)
    with pytest.raises(ValueError, match=r"max_bytes is 5, but .* need \d+"):
        codec.compress(x, max_bytes=5)


def test_another_kind_of_processor_decodes_the_same_images(hyperprior, tmp_path):
    packets = hyperprior.compress(pictures(3, 256, 256))
    gibq.save(hyperprior, tmp_path / "codec")
    torch.save(packets, tmp_path / "packets")
    script = (
        "import sys, torch, torch_gibq as gibq, image_models; torch.backends.mkldnn.enabled = False;"
        "codec = gibq.load(image_models.ARCHITECTURES['mean-scale hyperprior'](), sys.argv[1] + '/codec');"
        "torch.save(codec.decompress(torch.load(sys.argv[1] + '/packets')), sys.argv[1] + '/images')"
    )
    run_python("-c", script, tmp_path, ATEN_CPU_CAPABILITY="default")
    torch.testing.assert_close(torch.load(tmp_path / "images"), hyperprior.decompress(packets), atol=1e-4, rtol=0)


def test_scales_beyond_the_tolerance_are_reported_and_not_decoded(hyperprior):
    packets, drifting = hyperprior.compress(pictures(1, 256, 256), step=0.1), copy.deepcopy(hyperprior)
    drifting.model.h_s.register_forward_hook(lambda layer, args, output: 1.05 * output + 0.1)
    with pytest.raises(gibq.PacketError, match="tolerance"):
        drifting.decompress(packets)


class Corner(nn.Module):
    def forward(self, x):
        return x[..., :24, :24] + 1e-3 * x.mean()


def test_a_task_gets_its_region_for_fewer_bytes_and_the_receiver_does_not_need_it(codec, tmp_path):
    x, sender = pictures(2, 96, 96), copy.deepcopy(codec).set_task(Corner())
    gibq.save(sender, tmp_path / "codec")
    receiver = gibq.load(cosine_codec(), tmp_path / "codec")
    ours = receiver.decompress(sender.compress(x, max_bytes=1500))
    assert error(Corner()(ours), Corner()(x)) < 0.5 * error(Corner()(codec(x, max_bytes=2000)), Corner()(x))
    with pytest.warns(gibq.FitWarning, match="set_task"):
        receiver.compress(x)


@pytest.mark.parametrize("rate", [{"step": 2}, {"max_bytes": 600}])
def test_steering_lowers_the_error_of_a_task_with_few_outputs_for_the_same_bytes(codec, rate, tmp_path):
    torch.manual_seed(0)
    x, network = pictures(6), nn.Sequential(nn.Conv2d(3, 2, 16, 16), nn.Flatten(), nn.LazyLinear(2))
    original, errors, sizes = network(x).detach(), [], []
    gibq.save(codec, tmp_path / "codec")
    for rounds, model in ((0, cosine_codec()), (3, cosine_codec())):
        with torch.inference_mode():
            sender = gibq.load(model, tmp_path / "codec").set_task(network, "mse", rounds=rounds)
            packets = sender.compress(x, **rate)
            errors.append(error(network(codec.decompress(packets)), original))
        sizes.append(sum(map(len, packets)))
        assert max(map(len, packets)) <= rate.get("max_bytes", 1e9)
    assert errors[1] < 0.3 * errors[0]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)
    assert all(parameter.grad is None for parameter in network.parameters())


def test_steering_never_harms_a_task_that_reads_everything(codec):
    x = pictures(3)
    plain, steered = (copy.deepcopy(codec).set_task(nn.Identity(), rounds=n)(x, max_bytes=600) for n in (0, 3))
    assert error(steered, x) <= 1.01 * error(plain, x)
    with pytest.raises(ValueError, match="rounds must be"):
        copy.deepcopy(codec).set_task(nn.Identity(), rounds=-1)


def test_a_task_whose_output_changes_its_size_still_gets_its_packet(codec):
    x, sender = pictures(2), copy.deepcopy(codec).set_task(lambda image: image[image > 0.5], "mse")
    assert error(codec.decompress(sender.compress(x)), x) < 0.1 * x.var()


@pytest.mark.parametrize("name", ARCHITECTURES)
def test_every_architecture_is_steered(name):
    torch.manual_seed(0)
    x, network = pictures(2), nn.Sequential(nn.Flatten(), nn.LazyLinear(1))
    original, codec = network(x).detach(), requantize(lively(name), states=4)
    with torch.no_grad():
        plain, steered = (error(network(codec.set_task(network, "mse", rounds=n)(x)), original) for n in (0, 3))
    assert steered < plain


def test_damaged_and_foreign_files_are_refused(codec, hyperprior):
    rng, [packet] = random.Random(0), hyperprior.compress(pictures(1))
    for _ in range(300):
        place = rng.randrange(rng.choice([12, len(packet)]))
        flipped = packet[:place] + bytes([packet[place] ^ 1 << rng.randrange(8)]) + packet[place + 1 :]
        with pytest.raises(gibq.PacketError):
            hyperprior.decompress([rng.choice([flipped, packet[:place], packet + b"\0", rng.randbytes(place)])])
    with pytest.raises(gibq.PacketError, match="another codec"):
        codec.decompress([packet])


def test_damage_behind_a_valid_checksum_gives_an_error_or_a_finite_image(hyperprior, monkeypatch):
    monkeypatch.setattr(layout, "_FRAME", layout.Frame(checksum=False))
    small = copy.deepcopy(hyperprior).set_task(Corner())
    rng, [packet] = random.Random(0), small.compress(pictures(1))
    small.max_pixels = 128 * 128
    for _ in range(300):
        place = rng.randrange(2, rng.choice([14, len(packet)]))
        damaged = packet[:place] + rng.randbytes(rng.randrange(3)) + rng.choice([b"", packet[place + 1 :]])
        with contextlib.suppress(gibq.PacketError):
            assert small.decompress([damaged]).isfinite().all()
    with pytest.raises(gibq.PacketError, match="max_pixels"):
        hyperprior.decompress([packet[:2] + 2 * write_number(10**6) + packet[4:]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda codec: requantize(JointAutoregressiveHierarchicalPriors(6, 6)), "pixel-by-pixel"),
        (lambda codec: requantize(Cheng2020Anchor(6)), "pixel-by-pixel"),
        (lambda codec: requantize(nn.Conv2d(3, 3, 1)), "no CompressAI image model"),
        (lambda codec: requantize(lively("factorized"), []), "images is empty"),
        (lambda codec: codec.compress(255 * pictures(1)), "from 0 to 1"),
        (lambda codec: codec.compress(pictures(1) * torch.nan), "from 0 to 1"),
        (lambda codec: codec.compress(pictures(1).permute(0, 2, 3, 1)), "3 channels first"),
        (lambda codec: codec.compress(pictures(1), step=0), "step must be"),
        (lambda codec: copy.deepcopy(codec).half().compress(pictures(1)), "float32"),
    ],
)
def test_bad_input_is_named(codec, call, message):
    with pytest.raises(ValueError, match=message):
        call(codec)
