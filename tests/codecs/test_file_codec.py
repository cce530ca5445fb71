"""The codec around a model that has nothing to do with CompressAI."""

import copy
import random

import numpy as np
import pytest
import torch
from pictures import cosine_transforms, pictures
from torch import nn

import torch_gibq as gibq
from torch_gibq.codecs import packet as layout
from torch_gibq.codecs.calibration import calibrate_codec, sample_crops
from torch_gibq.codecs.codec import FileCodec
from torch_gibq.codecs.density import Density
from torch_gibq.codecs.inputs import each_image
from torch_gibq.codecs.model import Transforms
from torch_gibq.coding.side_information import write_number

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


class CosineCodec(FileCodec):
    """Its side information is one number for each 4 x 4 positions of the latent, which sets their scales."""

    def __init__(self):
        encoder, decoder = cosine_transforms(gain=12.0)
        model = nn.ModuleDict({"encoder": encoder, "decoder": decoder})
        with torch.no_grad():
            deviations, means = torch.std_mean(encoder(pictures(8)), (0, 2, 3), keepdim=True)
        model.register_buffer("deviations", deviations)
        model.register_buffer("means", means)
        super().__init__(model, [Density(torch.zeros(1), torch.sigmoid)], has_hyperprior=True, states=8, channels=3)

    @property
    def transforms(self):
        return Transforms(self.model.encoder, self.model.decoder)

    @torch.no_grad()
    def write_latents(self, current, image, latent=None):
        y = self.model.encoder(image) if latent is None else latent
        energy = ((y - self.model.means) / self.model.deviations).square().mean(1, keepdim=True)
        z = nn.functional.avg_pool2d(energy, 4).log2()
        current.main(y, self.scales(current.side(0, z, z.shape[2:])), self.model.means)
        return list(z.shape[2:])

    @torch.no_grad()
    def read_latents(self, current, layout, decoder=None):
        y = current.main(None, self.scales(current.side(0, None, layout)), self.model.means)
        return (decoder or self.model.decoder)(y)

    def scales(self, z):
        return self.model.deviations * nn.functional.interpolate(torch.exp2(z.clamp(-2, 2) / 2), scale_factor=4)


@pytest.fixture(scope="module")
def codec():
    torch.manual_seed(0)
    codec = CosineCodec()
    codec.amplification.zero_()  # An orthogonal decoder shrinks nothing, as calibration would find.
    return codec


@pytest.fixture(scope="module")
def calibrated():
    torch.manual_seed(0)
    codec = CosineCodec()
    calibrate_codec(codec, sample_crops(codec, each_image(pictures(8))), tolerance=None, progress=False)
    return codec


class Corner(nn.Module):
    def forward(self, x):
        return x[..., :24, :24] + 1e-3 * x.mean()


def error(decoded, x):
    return float((decoded - x).square().mean())


def test_images_of_any_size_come_back(codec):
    images = [pictures(1, *size)[0] for size in ((1, 1), (17, 131), (64, 48))]
    assert codec.geometry.stride == 16
    for decoded, image in zip(codec(images, step=1 / 16), images, strict=True):
        torch.testing.assert_close(decoded, image, atol=0.02, rtol=0)


@pytest.mark.slow
def test_calibration_saves_bytes_and_finds_that_this_decoder_needs_no_amplification(codec, calibrated):
    x = pictures(4)
    assert error(calibrated(x, max_bytes=600), x) < error(codec(x, max_bytes=600), x)
    assert error(calibrated(x, step=1 / 8), x) < 1.2 * error(codec(x, step=1 / 8), x)


def test_the_step_moves_the_rate_smoothly(codec):
    x = pictures(1, 96, 96)
    packets = [codec.compress(x, step=2 ** (quarter / 4))[0] for quarter in range(-8, 9)]
    sizes = list(map(len, packets))
    errors = [error(each, x[0]) for each in codec.decompress(packets)]
    assert sizes == sorted(set(sizes), reverse=True)
    assert errors == sorted(errors)


def test_max_bytes_is_never_passed_and_nearly_filled(codec):
    x = torch.cat([pictures(3, 96, 96), torch.rand(1, 3, 96, 96)])
    for limit in (600, 2000, 6000):
        sizes = list(map(len, codec.compress(x, max_bytes=limit)))
        assert max(sizes) <= limit
        assert sum(sizes) > 0.99 * limit * len(x)
    assert codec.compress(x, 2.0, max_bytes=10**6) == codec.compress(x, 2.0)
    with pytest.raises(ValueError, match=r"max_bytes is 5, but .* need \d+"):
        codec.compress(x, max_bytes=5)


def test_a_task_gets_its_region_for_fewer_bytes_and_the_receiver_does_not_need_it(codec):
    x = pictures(2, 96, 96)
    ours = codec.decompress(copy.deepcopy(codec).set_task(Corner()).compress(x, max_bytes=1500))
    assert error(Corner()(ours), Corner()(x)) < 0.5 * error(Corner()(codec(x, max_bytes=2000)), Corner()(x))


def two_outputs():
    return nn.Sequential(nn.Conv2d(3, 2, 16, 16), nn.Flatten(), nn.Linear(32, 2))


@pytest.mark.slow
@pytest.mark.parametrize("rate", [{"step": 2}, {"max_bytes": 600}])
def test_steering_lowers_the_error_of_a_task_with_few_outputs_for_the_same_bytes(calibrated, rate):
    x = pictures(6)
    network = two_outputs()
    errors = []
    sizes = []
    for rounds in (0, 3):
        sender = copy.deepcopy(calibrated).set_task(network, "mse", rounds=rounds)
        with torch.inference_mode():
            packets = sender.compress(x, **rate)
            errors.append(error(network(calibrated.decompress(packets)), network(x)))
        sizes.append(sum(map(len, packets)))
        assert max(map(len, packets)) <= rate.get("max_bytes", 1e9)
    assert errors[1] < 0.3 * errors[0]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)
    assert all(parameter.grad is None for parameter in network.parameters())


def test_a_round_of_steering_runs_the_decoder_once_each_way(codec):
    def runs(rounds):
        sender = copy.deepcopy(codec).set_task(two_outputs(), "mse", rounds=rounds)
        seen = []
        sender.model.decoder.register_forward_hook(lambda *_: seen.append("forward"))
        sender.model.decoder.register_full_backward_hook(lambda *_: seen.append("backward"))
        sender.compress(pictures(1))
        return np.array([seen.count("forward"), seen.count("backward")])

    # The first packet is decoded too, but the last one needs no gradient.
    assert (runs(1) - runs(0)).tolist() == [2, 1]
    forward, backward = runs(4) - runs(1)
    assert forward == 3
    assert backward <= 3


def test_steering_never_harms_a_task_that_reads_everything(codec):
    x = pictures(3)
    plain, steered = (copy.deepcopy(codec).set_task(nn.Identity(), rounds=n)(x, max_bytes=600) for n in (0, 3))
    assert error(steered, x) <= 1.01 * error(plain, x)
    with pytest.raises(ValueError, match="rounds must be"):
        copy.deepcopy(codec).set_task(nn.Identity(), rounds=-1)


def test_a_task_whose_output_changes_its_size_still_gets_its_packet(codec):
    x = pictures(2)
    sender = copy.deepcopy(codec).set_task(lambda image: image[image > 0.5], "mse")
    assert error(codec.decompress(sender.compress(x)), x) < 0.1 * x.var()


def test_steering_does_not_swallow_an_error_of_the_model(codec):
    sender = copy.deepcopy(codec).set_task(two_outputs(), "mse")
    write_latents = sender.write_latents

    def only_once(*arguments):
        sender.write_latents = lambda *_: int("broken")
        return write_latents(*arguments)

    sender.write_latents = only_once
    with pytest.raises(ValueError, match="broken"):
        sender.compress(pictures(1))


def test_damaged_and_foreign_files_are_refused(codec):
    rng = random.Random(0)
    [packet] = codec.compress(pictures(1))
    for _ in range(300):
        place = rng.randrange(rng.choice([12, len(packet)]))
        flipped = packet[:place] + bytes([packet[place] ^ 1 << rng.randrange(8)]) + packet[place + 1 :]
        with pytest.raises(gibq.PacketError):
            codec.decompress([rng.choice([flipped, packet[:place], packet + b"\0", rng.randbytes(place)])])
    other = copy.deepcopy(codec)
    other.amplification += 0.01
    with pytest.raises(gibq.PacketError, match="another codec"):
        other.decompress([packet])


def test_damage_behind_a_valid_checksum_gives_an_error_or_a_finite_image(codec, monkeypatch):
    monkeypatch.setattr(layout, "_FRAME", layout.Frame(checksum=False))
    small = copy.deepcopy(codec).set_task(Corner())
    small.max_pixels = 128 * 128
    [packet] = small.compress(pictures(1))
    rng = random.Random(0)
    images = []
    refusals = 0
    for _ in range(300):
        place = rng.randrange(2, rng.choice([14, len(packet)]))
        damaged = packet[:place] + rng.randbytes(rng.randrange(3)) + rng.choice([b"", packet[place + 1 :]])
        try:
            images.append(small.decompress([damaged]))
        except gibq.PacketError:
            refusals += 1
    assert images and refusals
    assert all(image.isfinite().all() for image in images)
    with pytest.raises(gibq.PacketError, match="max_pixels"):
        codec.decompress([packet[:2] + 2 * write_number(10**6) + packet[4:]])


@pytest.mark.parametrize(
    "step",
    [torch.tensor(2.0), torch.tensor([[2]]), nn.Parameter(torch.ones(1) * 2), np.float16(2), np.array([2])],
)
def test_a_step_may_come_in_any_wrapping(codec, step):
    x = pictures(1)
    assert codec.compress(x, step) == codec.compress(x, 2.0)


EIGHT_BITS = {
    "uint8": lambda x: x,
    "uint16": lambda x: (257 * x.int()).to(torch.uint16),
    "big-endian uint16": lambda x: (257 * x.int()).numpy().astype(">u2"),
    "flipped array": lambda x: x.flip(1).numpy()[:, ::-1],
    "read-only array": lambda x: np.frombuffer(x.numpy().tobytes(), np.uint8).reshape(x.shape),
    "channels last in memory": lambda x: x.contiguous(memory_format=torch.channels_last),
    "with labels": lambda x: [(x, torch.zeros(len(x)))],
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", EIGHT_BITS)
def test_the_same_pixels_give_the_same_files_in_any_form(codec, name):
    x = (255 * pictures(2)).to(torch.uint8)
    assert codec.compress(EIGHT_BITS[name](x)) == codec.compress(x / 255)


@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.uint32])
def test_other_whole_numbers_may_be_black_and_white(codec, dtype):
    x = pictures(1) > 0.5
    assert codec.compress(x.to(dtype)) == codec.compress(x.float())


def test_a_pil_image_is_told_the_way_to_a_tensor(codec):
    image = pytest.importorskip("PIL.Image").new("RGB", (8, 8))
    with pytest.raises(ValueError, match="pil_to_tensor"):
        codec.compress([image])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda codec, x: codec.compress(255 * x), "from 0 to 1"),
        (lambda codec, x: codec.compress(x * torch.nan), "from 0 to 1"),
        (lambda codec, x: codec.compress((255 * x).long()), "uint8 or uint16, but one of torch.int64"),
        (lambda codec, x: codec.compress(x.to(torch.complex64)), "real numbers"),
        (lambda codec, x: codec.compress(x.permute(0, 2, 3, 1)), "3 channels first"),
        (lambda codec, x: codec.compress(x[0, 0]), "batch, channels, height, width"),
        (lambda codec, x: codec.compress({"image": x}), "got a dict"),
        (lambda codec, x: codec.compress(x, step=0), "step must be from"),
        (lambda codec, x: codec.compress(x, step=torch.ones(2)), r"step must be one number, but has shape \(2,\)"),
        (lambda codec, x: codec.compress(x, step="2"), "step must be an int or a float"),
        (lambda codec, x: codec.compress(x, step=torch.tensor(torch.inf)), "step must be finite"),
        (lambda codec, x: copy.deepcopy(codec).half().compress(x), "float32"),
    ],
)
def test_bad_input_is_named(codec, call, message):
    with pytest.raises(ValueError, match=message):
        call(codec, pictures(1))
