"""The files of a codec around an autoencoder that has nothing to do with CompressAI."""

import copy
import lzma
import random
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from pictures import cosine_latent_codec, cosine_transforms, error, pictures
from support import has_state, run_python, snapshot
from torch import nn

import torch_gibq as gibq
from torch_gibq.coding.files import packet as layout
from torch_gibq.coding.side_information import write_number

pytestmark = pytest.mark.slow  # The tests share a fit that takes seconds.


@pytest.fixture(scope="module")
def codec():
    return cosine_latent_codec(states=8)


def test_images_of_any_size_come_back(codec):
    images = [pictures(1, *size)[0] for size in ((1, 1), (17, 131), (64, 48))]
    assert codec.geometry.strides == (4, 4)
    for decoded, image in zip(codec(images, step=1 / 16), images, strict=True):
        torch.testing.assert_close(decoded, image, atol=0.02, rtol=0)


def test_a_step_of_one_meets_the_budget_on_new_images(codec):
    files = codec.compress(pictures(8))
    assert 8 * sum(map(len, files)) / (8 * 16 * 16) == pytest.approx(24, rel=0.06)


def test_it_needs_far_fewer_bytes_than_the_rounded_latent_under_xz(codec):
    encoder, decoder = cosine_transforms(gain=12.0)
    x = pictures(1)
    with torch.no_grad():
        symbols = encoder(x).round()
        theirs = error(decoder(symbols), x)
    limit = int(0.75 * len(lzma.compress(symbols.to(torch.int8).numpy().tobytes())))
    assert error(codec(x, max_bytes=limit), x) < theirs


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
        # Tables from eight small pictures differ so much that a short file can jump by a tenth between two levels.
        assert sum(sizes) > (0.99 if limit > 1000 else 0.98) * limit * len(x)
    assert codec.compress(x, 2.0, max_bytes=10**6) == codec.compress(x, 2.0)
    with pytest.raises(ValueError, match=r"max_bytes is 5, but .* need \d+"):
        codec.compress(x, max_bytes=5)


@pytest.mark.parametrize("effort", [0, 2])
def test_a_region_of_interest_gets_the_bytes(codec, effort):
    x = pictures(2, 96, 96)
    weights = torch.full((96, 96), 0.1)
    weights[:32, :32] = 8
    plain, weighted = (codec(x, max_bytes=1500, effort=effort, weights=each) for each in (None, weights))
    assert error(weighted[..., :32, :32], x[..., :32, :32]) < 0.3 * error(plain[..., :32, :32], x[..., :32, :32])
    assert error(weighted[..., 32:, 32:], x[..., 32:, 32:]) > error(plain[..., 32:, 32:], x[..., 32:, 32:])


def test_a_weight_of_four_halves_the_step_and_its_map_takes_a_few_bytes(codec):
    x = pictures(1, 128, 128)
    [weighted] = codec.compress(x, weights=np.full((1, 1, 128, 128), 4))
    [finer] = codec.compress(x, step=0.5)
    assert torch.equal(codec.decompress([weighted]), codec.decompress([finer]))
    assert len(weighted) <= len(finer) + 8


def test_each_input_may_have_weights_of_its_own(codec):
    images = [pictures(1, *size)[0] for size in ((40, 30), (20, 64))]
    maps = [torch.rand(image.shape[1:]) for image in images]
    alone = [codec.compress(image, weights=each)[0] for image, each in zip(images, maps, strict=True)]
    assert codec.compress(images, weights=maps) == alone


def test_a_saved_codec_loads_around_untrained_networks(codec, tmp_path):
    gibq.save(copy.deepcopy(codec).set_distortion("ms-ssim"), tmp_path / "codec")
    untrained = gibq.LatentCodec(nn.Conv2d(3, 48, 4, 4, bias=False), nn.ConvTranspose2d(48, 3, 4, 4, bias=False))
    with pytest.raises(gibq.NotFittedError, match="fit_latent_codec"):
        untrained.compress(pictures(1))
    loaded = gibq.load(untrained, tmp_path / "codec")
    x = pictures(2, 30, 50)
    assert loaded.compress(x) == codec.compress(x)
    assert loaded.compress(x, effort=4) == copy.deepcopy(codec).set_distortion("ms-ssim").compress(x, effort=4)


def test_a_codec_of_other_networks_is_refused_and_changes_nothing(codec, tmp_path):
    gibq.save(codec, tmp_path / "codec")
    other = gibq.LatentCodec(nn.Conv2d(3, 8, 4, 4), nn.ConvTranspose2d(8, 3, 4, 4))
    before = snapshot(other)
    with pytest.raises(ValueError, match="does not fit"):
        gibq.load(other, tmp_path / "codec")
    assert has_state(other, before)
    with pytest.raises(gibq.NotFittedError):
        other.compress(pictures(1))
    with pytest.raises(ValueError, match=r"Pass gibq.LatentCodec\(encoder, decoder\)"):
        gibq.load(nn.Sequential(*cosine_transforms(1.0)), tmp_path / "codec")


def test_a_codec_says_that_its_file_lacks_the_users_distortion(codec, tmp_path):
    gibq.save(copy.deepcopy(codec).set_distortion(nn.L1Loss()), tmp_path / "codec")
    loaded = gibq.load(gibq.LatentCodec(*cosine_transforms(1.0)), tmp_path / "codec")
    with pytest.warns(gibq.FitWarning, match="set_distortion"):
        loaded.compress(pictures(1), effort=1)


RECEIVER = """
import sys, torch, torch_gibq as gibq, pictures
torch.backends.mkldnn.enabled = False
codec = gibq.load(gibq.LatentCodec(*pictures.cosine_transforms(1.0)), sys.argv[1] + "/codec").double()
torch.save(codec.decompress(torch.load(sys.argv[1] + "/files")), sys.argv[1] + "/images")
"""


def test_another_kind_of_receiver_gets_the_same_images(codec, tmp_path):
    assert codec.coders["context"].quantizers[0].predictor != "none"
    files = codec.compress(pictures(2, 256, 256), step=0.7, weights=torch.rand(256, 256))
    gibq.save(codec, tmp_path / "codec")
    torch.save(files, tmp_path / "files")
    run_python("-c", RECEIVER, tmp_path, ATEN_CPU_CAPABILITY="default", MKL_CBWR="COMPATIBLE", OMP_NUM_THREADS="3")
    torch.testing.assert_close(torch.load(tmp_path / "images").float(), codec.decompress(files), atol=1e-5, rtol=0)


def test_damaged_and_foreign_files_are_refused(codec):
    rng = random.Random(0)
    [packet] = codec.compress(pictures(1))
    for _ in range(300):
        place = rng.randrange(rng.choice([12, len(packet)]))
        flipped = packet[:place] + bytes([packet[place] ^ 1 << rng.randrange(8)]) + packet[place + 1 :]
        with pytest.raises(gibq.PacketError):
            codec.decompress([rng.choice([flipped, packet[:place], packet + b"\0", rng.randbytes(place)])])
    other = copy.deepcopy(codec)
    other.model.decoder.weight += 0.01
    with pytest.raises(gibq.PacketError, match="another codec"):
        other.decompress([packet])


@pytest.mark.parametrize("weights", [None, torch.rand(64, 64) ** 8, torch.ones(64, 64)])
def test_damage_behind_a_valid_checksum_gives_an_error_or_a_finite_image(codec, weights, monkeypatch):
    monkeypatch.setattr(layout, "_FRAME", layout.Frame(checksum=False))
    small = copy.deepcopy(codec)
    small.max_pixels = 128 * 128
    [packet] = small.compress(pictures(1), weights=weights)
    rng = random.Random(0)
    images = []
    refusals = 0
    for _ in range(300):
        place = rng.randrange(1, rng.choice([14, len(packet)]))
        damaged = packet[:place] + rng.randbytes(rng.randrange(3)) + rng.choice([b"", packet[place + 1 :]])
        try:
            images.append(small.decompress([damaged]))
        except gibq.PacketError:
            refusals += 1
    assert images and refusals
    assert all(image.isfinite().all() for image in images)
    with pytest.raises(gibq.PacketError, match="max_pixels"):
        codec.decompress([packet[:2] + 2 * write_number(10**6) + packet[4:]])


@pytest.mark.skipif(sys.platform != "linux", reason="it limits its memory as Linux does")
def test_fuzzed_files_and_saved_codecs_are_refused_or_decode_under_a_cap_on_memory():
    outcomes = run_python(Path(__file__).with_name("fuzz_files.py"), 150)
    assert all(kind in outcomes for kind in ("file refused", "file decoded", "codec refused", "codec loaded"))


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
        (lambda codec, x: codec.compress(x, effort=-1), "effort must be an integer"),
        (lambda codec, x: codec.compress(x, effort=0.5), "effort must be an integer"),
        (lambda codec, x: codec.compress(x, weights=torch.ones(8, 8)), r"input's size, \(64, 64\)"),
        (lambda codec, x: codec.compress(x, weights=torch.ones(3, 64, 64)), "one for each of the 1 inputs"),
        (lambda codec, x: codec.compress(x, weights=-torch.ones(64, 64)), "not negative"),
        (lambda codec, x: codec.compress(x, weights=torch.zeros(64, 64)), "not all zero"),
        (lambda codec, x: copy.deepcopy(codec).set_distortion("psnr"), "distortion must be 'mse'"),
        (lambda codec, x: copy.deepcopy(codec).set_distortion("spectral"), "is for waveforms"),
        (lambda codec, x: copy.deepcopy(codec).set_distortion(lambda a, b: 1.0)(x, effort=1), "must return a tensor"),
        (lambda codec, x: copy.deepcopy(codec).half().compress(x), "float32"),
    ],
)
def test_bad_input_is_named(codec, call, message):
    with pytest.raises(ValueError, match=message):
        call(codec, pictures(1))
