"""`fit_latent_codec` serves many kinds of autoencoder, or says why not."""

import copy
import itertools

import numpy as np
import pytest
import torch
from pictures import cosine_transforms, error, pictures
from support import has_state, snapshot
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_gibq as gibq

untrained = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


def fit(encoder, decoder, data, bits=24, **options):
    return gibq.fit_latent_codec(encoder, decoder, data, bits, states=0, **options)


class WithMethods(nn.Module):
    def __init__(self):
        super().__init__()
        self.down = nn.Sequential(nn.Conv2d(3, 4, 3, 2, 1), nn.BatchNorm2d(4), nn.Dropout(), nn.Conv2d(4, 4, 3, 3))
        self.up = nn.ConvTranspose2d(4, 3, 6, 6)

    def encode(self, x):
        return self.down(x.mul_(2))

    def decode(self, latent):
        return self.up(latent.relu_())


def methods():
    model = WithMethods()
    return model, model.encode, model.decode


def pair(encoder, decoder):
    return nn.ModuleList([encoder, decoder]), encoder, decoder


def vector_latent():
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(3 * 12 * 8, 6))
    return pair(encoder, nn.Sequential(nn.Linear(6, 3 * 12 * 8), nn.Unflatten(1, (3, 12, 8))))


def normed(layer):
    return nn.utils.parametrizations.weight_norm(layer)


# How to build one, the shape of its data, and its strides.
AUTOENCODERS = {
    "methods": (methods, (3, 24, 24), (6, 6)),
    "vector latent": (vector_latent, (3, 12, 8), (12, 8)),
    "grey": (lambda: pair(nn.Conv2d(1, 4, 4, 2, 1), nn.ConvTranspose2d(4, 1, 4, 2, 1)), (1, 17, 21), (2, 2)),
    "unequal strides": (
        lambda: pair(nn.Conv2d(3, 4, (4, 2), (4, 2)), nn.ConvTranspose2d(4, 3, (4, 2), (4, 2))),
        (3, 16, 16),
        (4, 4),
    ),
    "audio": (
        lambda: pair(normed(nn.Conv1d(1, 8, 70, 70)), normed(nn.ConvTranspose1d(8, 1, 70, 70))),
        (1, 1500),
        (70,),
    ),
}


@pytest.mark.slow
@untrained
@pytest.mark.parametrize("name", AUTOENCODERS)
def test_fine_files_give_what_the_autoencoder_does_at_any_size_and_are_saved(name, tmp_path):
    build, shape, strides = AUTOENCODERS[name]
    model, encoder, decoder = build()
    before = snapshot(model)
    codec = fit(encoder, decoder, torch.randn(40, *shape))
    assert has_state(model, before) and model.training
    assert all(weight.requires_grad for weight in model.parameters())
    assert codec.geometry.strides == strides

    gibq.save(codec, tmp_path / "codec")
    loaded = gibq.load(gibq.LatentCodec(*build()[1:]), tmp_path / "codec")
    whole = torch.randn(1, shape[0], *(strides if name == "vector latent" else [5 * each for each in strides]))
    model.eval()
    with torch.no_grad():
        expected = decoder(encoder(whole.clone()))
    torch.testing.assert_close(loaded.decompress(codec.compress(whole, step=1 / 64)), expected, atol=0.02, rtol=0)
    odd = [torch.randn(shape[0], *[side] * len(strides)) for side in (1, 31)]
    assert [each.shape for each in loaded.decompress(codec.compress(odd, effort=1))] == [each.shape for each in odd]


@pytest.mark.slow
def test_single_images_of_a_size_that_the_encoder_refuses_are_not_taken_for_sequences():
    codec = fit(nn.PixelUnshuffle(2), nn.PixelShuffle(2), list(pictures(4, 23, 25)))
    assert codec(pictures(1, 9, 9)).shape == (1, 3, 9, 9)


@untrained
def test_tiles_are_coded_in_their_places():
    _, encoder, decoder = vector_latent()
    codec = fit(encoder, decoder, torch.randn(40, 3, 12, 8))
    x = torch.randn(1, 3, 24, 24)
    with torch.no_grad():
        expected = decoder(encoder(x[..., 12:, 8:16]))
    torch.testing.assert_close(codec(x, step=1 / 64)[..., 12:, 8:16], expected, atol=0.02, rtol=0)


@pytest.mark.slow
def test_functions_serve_and_data_may_come_in_any_form():
    images = (255 * pictures(4, 24, 24)).byte()
    networks = (lambda x: nn.functional.pixel_unshuffle(x, 2), lambda latent: nn.functional.pixel_shuffle(latent, 2))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(images, torch.arange(4)), 3)
    forms = (images / 255, list(images), loader, iter(images.numpy()))
    x = pictures(1, 24, 24)
    [file] = {fit(*networks, form).compress(x)[0] for form in forms}
    assert error(fit(*networks, images).decompress([file]), x) < 0.1 * x.var()


@pytest.mark.slow
def test_images_in_another_range_are_not_clamped_and_far_larger_values_are_reported():
    x = 4 * pictures(5) - 2
    codec = fit(*cosine_transforms(1.0), x[:4])
    assert error(codec(x[4:]), x[4:]) < 0.05 * x.var()
    with pytest.warns(gibq.FitWarning, match="fitted on values up to"):
        codec.compress(255 * x[4:])
    with pytest.raises(ValueError, match="NaN"):
        codec.compress(x * torch.nan)


@pytest.mark.slow
def test_waveforms_of_any_lengths_meet_the_budget_and_gain_from_a_spectral_search():
    encoder = nn.Conv1d(1, 16, 16, 16, bias=False)
    decoder = nn.ConvTranspose1d(16, 1, 16, 16, bias=False)
    decoder.weight.data = encoder.weight.data = torch.linalg.qr(torch.randn(16, 16)).Q[:, None]
    clips = [torch.randn(1, length + 7).unfold(1, 8, 1).mean(2) for length in range(3000, 9000, 700)]
    codec = fit(encoder, decoder, clips[:-1], bits=32, distortion="spectral")
    x = clips[-1][None]
    assert 8 * len(codec.compress(x)[0]) / (x.shape[2] / 16) == pytest.approx(32, rel=0.05)
    measure = codec.distortion.against(x)
    assert measure(codec(x, effort=8)) < 0.8 * measure(codec(x))


@untrained
def test_a_codec_that_is_no_better_than_nothing_says_so():
    encoder, decoder = cosine_transforms(12.0)
    with pytest.warns(gibq.FitWarning, match="model's range"):
        fit(nn.Sequential(nn.Hardtanh(0, 1), encoder), decoder, 255 * pictures(4))


@pytest.mark.slow
@untrained
def test_a_random_encoder_is_reported():
    encoder, decoder = cosine_transforms(12.0)
    with pytest.warns(gibq.FitWarning, match="returns the mean"):
        fit(lambda x: torch.normal(encoder(x), 0.1), decoder, pictures(2))


@untrained
@pytest.mark.slow
def test_one_image_is_enough_for_a_codec_that_works():
    codec = gibq.fit_latent_codec(*cosine_transforms(12.0), pictures(1), 48, states=4)
    x = pictures(1)
    assert error(codec(x), x) < 0.05 * x.var()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"encoder": "g_a"}, "encoder must be a module or a function"),
        ({"encoder": lambda x: (x, x)}, "one tensor of floats, but gave a tuple"),
        ({"encoder": lambda x: x.long()}, "one tensor of floats, but gave torch.int64"),
        ({"encoder": lambda x: cosine_transforms(1.0)[0](x) * torch.nan}, "NaN"),
        ({"decoder": nn.Conv2d(48, 3, 1)}, "came back as"),
        ({"data": pictures(2).permute(0, 2, 3, 1)}, "64 channels"),
        ({"data": []}, "data is empty"),
        ({"data": torch.rand(10, 48)}, "For plain vectors"),
        ({"data": pictures(2) * torch.nan}, "NaN"),
        ({"data": [pictures(1), pictures(1)[:, :1]]}, "3 channels first"),
        ({"bits_per_position": -1}, "bits_per_position must be"),
        ({"distortion": "spectral"}, "is for waveforms"),
        ({"states": 5}, "states must be one of"),
    ],
)
def test_bad_input_is_named(change, message):
    encoder, decoder = cosine_transforms(12.0)
    arguments = {"encoder": encoder, "decoder": decoder, "data": pictures(2), "bits_per_position": 24}
    with pytest.raises(ValueError, match=message):
        gibq.fit_latent_codec(**arguments | change)


def unchanged_sequences():
    """An encoder and a decoder that take nothing but `(batch, 2, time)`, and change nothing."""
    layer = nn.Conv1d(2, 2, 1, bias=False)
    nn.init.dirac_(layer.weight)
    return layer, copy.deepcopy(layer)


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda x: x, list, lambda x: DataLoader(TensorDataset(x, x[:, 0, 0]), 64)])
def test_many_inputs_in_order_are_sampled_to_their_end(form):
    def recording():
        return torch.randn(9000, 2, 16) * torch.where(torch.arange(9000) < 4500, 0.25, 1.0)[:, None, None]

    codec = gibq.fit_latent_codec(*unchanged_sequences(), form(recording()), 8, states=0, progress=False)
    quantizer = codec.coders["context"].quantizers[0]
    packets = quantizer.compress(recording()[::10].mT)
    assert 8 * np.mean(list(map(len, packets))) / 16 == pytest.approx(8, rel=0.05)


@pytest.mark.slow
def test_an_endless_stream_is_cut_short_with_a_warning():
    endless = (torch.randn(2, 16) for _ in itertools.count())
    with pytest.warns(gibq.FitWarning, match="only their first 2048 batches"):
        gibq.fit_latent_codec(*unchanged_sequences(), endless, 8, states=0, progress=False)
