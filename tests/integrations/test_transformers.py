"""The audio codecs of transformers, against their own ``encode`` and ``decode``."""

import copy
import functools

import pytest
import torch

pytest.importorskip("transformers")

from audio_models import MODELS, clips, lively
from sounds import snr
from support import has_state, snapshot

import torch_gibq as gibq
from torch_gibq.integrations.transformers import requantize

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*each input's plain mean")]
each_model = pytest.mark.parametrize("name", MODELS)
KBPS = 1.2


@functools.cache
def fitted(name):
    model = lively(name)
    return requantize(model, clips(model, 64, 720), KBPS, states=8, progress=False)


@torch.no_grad()
def own_best(model, x):
    """EnCodec's best is its latent as it is, and that of the others is all of their codebooks."""
    if model.config.model_type == "encodec":
        model = copy.deepcopy(model)
        model.quantizer.encode = lambda latent, bandwidth: latent.transpose(0, 1)
        model.quantizer.decode = lambda codes: codes.transpose(0, 1)
    return model(x).audio_values.reshape(*x.shape[:2], -1)


@each_model
def test_a_fine_step_gives_the_models_own_best_output(name):
    model = lively(name)
    x = clips(model, 1, 720, seed=1)
    own = own_best(model, x)
    ours = fitted(name)(x, step=1 / 256)[..., : own.shape[-1]]
    of_another_input = own_best(model, clips(model, 1, 720, seed=2))
    assert snr(ours, own) > 30 + snr(of_another_input, own)


@each_model
def test_files_keep_the_rate_at_any_length_and_open_with_a_new_model(name, tmp_path):
    codec, model = fitted(name), lively(name)
    x = clips(model, 4, 2900, seed=1)
    files = codec.compress(x)
    assert 8 * sum(map(len, files)) / (4 * 2900 / 800) == pytest.approx(1000 * KBPS, rel=0.15)
    assert codec(x[:1, :, :3]).shape == x[:1, :, :3].shape
    gibq.save(codec, tmp_path / "codec.safetensors")
    loaded = gibq.load(lively(name, seed=1), tmp_path / "codec.safetensors")
    assert torch.equal(loaded.decompress(files), codec.decompress(files))


@each_model
def test_effort_lowers_the_distortion_in_no_more_bytes(name):
    codec = fitted(name)
    x = clips(lively(name), 1, 720, seed=1)
    plain, searched = (codec.compress(x, effort=effort) for effort in (0, 4))
    measure = codec.distortion.against(x)
    assert len(searched[0]) <= len(plain[0])
    assert measure(codec.decompress(searched)) < measure(codec.decompress(plain))


def test_normalisation_makes_the_result_the_same_at_any_loudness():
    codec = fitted("encodec in chunks")
    x = clips(lively("encodec in chunks"), 1, 720, seed=1)
    assert snr(1024 * codec(x / 1024, step=1 / 16), codec(x, step=1 / 16)) > 30
    assert codec(0 * x).abs().max() < 1e-5


def test_the_model_stays_as_it_is_and_bad_input_is_named():
    model = lively("encodec")
    state = snapshot(model)
    with pytest.raises(ValueError, match="expected 1 channels"):
        requantize(model, torch.zeros(2, 2, 800), KBPS)
    with pytest.raises(ValueError, match="empty"):
        requantize(model, [], KBPS)
    with pytest.raises(ValueError, match="fit_latent_codec"):
        requantize(model.encoder, torch.zeros(2, 1, 800), KBPS)
    assert has_state(model, state)
