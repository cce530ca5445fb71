"""Waveforms of any length."""

import copy
import zlib

import pytest
import torch
from sounds import RATE, Lapped, lapped_codec, snr, tones

import torch_gibq as gibq
from torch_gibq.coding.files.packet import Bundle, Container
from torch_gibq.coding.files.segments import Segments

pytestmark = pytest.mark.slow  # The tests share a fit that takes seconds.

LONG = 13 * RATE + 3


@pytest.fixture(scope="module")
def codec():
    return lapped_codec()


@pytest.fixture(scope="module")
def long_file(codec):
    return codec.compress(tones(1, LONG, seed=1))[0]


def test_the_budget_is_a_rate_per_second_at_any_length(codec):
    for length in (RATE // 2, 2 * RATE):
        files = codec.compress(tones(12, length, seed=1))
        assert 8 * sum(map(len, files)) / (12 * length / RATE) == pytest.approx(24000, rel=0.1)


def test_a_plain_vector_is_a_mono_sound(codec):
    x = tones(1, 1001, seed=1)
    assert codec.compress([x[0, 0].numpy()]) == codec.compress(x)


def test_the_joins_of_a_long_sound_are_as_clean_as_the_rest(codec, long_file):
    x = tones(1, LONG, seed=1)
    segments, files = Segments.read(long_file)
    error = (codec.decompress([long_file]) - x).abs()[0, 0]
    joins = torch.cat(
        [error[window.start - 50 : window.start + segments.overlap + 50] for window in segments.windows[1:]]
    )
    assert len(files) == 4
    assert joins.max() < error[100:-100].max() < 0.1
    # The control: the networks do go wrong where a segment ends.
    assert (codec.decompress([files[1]]) - x[..., segments.windows[1]]).abs().max() > 2 * joins.max()


def test_the_networks_never_see_more_than_a_segment(codec):
    codec = copy.deepcopy(codec)
    lengths = []
    codec.model.encoder.register_forward_hook(lambda layer, args, output: lengths.append(args[0].shape[-1]))
    codec.model.decoder.register_forward_hook(lambda layer, args, output: lengths.append(output.shape[-1]))
    codec(tones(1, LONG), effort=1)
    assert max(lengths) < LONG / 3


def test_a_limit_is_filled_and_goes_where_the_sound_is_hard(codec):
    x = tones(1, LONG, seed=1)
    x[..., : LONG // 4] += 0.05 * torch.randn(LONG // 4)
    [file] = codec.compress(x, max_bytes=30000)
    lengths = list(map(len, Segments.read(file)[1]))
    assert 27000 < len(file) <= 30000
    assert lengths[0] > 1.5 * lengths[-1]
    assert snr(codec.decompress([file]), x) > 12
    with pytest.raises(ValueError, match="too few for its 4 segments"):
        codec.compress(x, max_bytes=30)


def test_weights_serve_a_long_sound_even_if_a_whole_segment_has_none(codec):
    x = tones(1, LONG, seed=1)
    weights = (torch.arange(LONG) < LONG // 4).float()
    error = (codec(x, weights=weights) - x).square()
    assert 4 * error[..., 100 : LONG // 5].mean() < error[..., LONG // 2 : -100].mean()


def test_damaged_and_forged_long_files_are_refused(codec, long_file):
    segments, files = Segments.read(long_file)
    forged = [
        long_file[:-1],
        long_file[:500] + bytes([long_file[500] ^ 1]) + long_file[501:],
        segments.write(files[:-1]),
        segments.write(files[::-1]),
        segments._replace(hop=0).write(files),
        segments._replace(length=1 << 40, hop=1 << 38).write(files),
        Bundle(Container.RECORDING, segments, files).write(),
    ]
    body = long_file[:2]
    for file in [*forged, body + zlib.crc32(body).to_bytes(4, "big")]:
        with pytest.raises(gibq.PacketError):
            codec.decompress([file])


def test_a_sound_far_over_the_budget_gets_a_warning_unless_a_step_was_chosen(codec, recwarn):
    noise = 0.3 * torch.randn(1, 1, RATE)
    codec.compress(noise, step=1)
    assert not recwarn.list
    with pytest.warns(gibq.FitWarning, match="kbit/s"):
        codec.compress(noise)


def test_a_saved_codec_keeps_its_sample_rate(codec, tmp_path):
    gibq.save(codec, tmp_path / "codec.safetensors")
    model = Lapped()
    assert gibq.load(gibq.LatentCodec(model.encoder, model.decoder), tmp_path / "codec.safetensors").sample_rate == RATE


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "one budget"), ({"kbps": 3}, "sample_rate"), ({"kbps": 3, "bits_per_position": 8}, "one budget")],
)
def test_a_bad_budget_is_named(options, message):
    model = Lapped()
    with pytest.raises(ValueError, match=message):
        gibq.fit_latent_codec(model.encoder, model.decoder, tones(2, 400), **options)
