"""Sounds that are unlike the calibration, and a calibration on ten seconds."""

import contextlib
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

import torch_gibq as gibq
from benchmarks.timing import print_table
from torch_gibq.codecs.distortions import spectral_loss
from torch_gibq.recipes.codecs.sounds import read_sound

from .files import bits_a_frame
from .setup import BITS_PER_STAGE, FILE_KBPS, FRAMES_PER_SECOND, RATE, Setup

LITTLE_SECONDS = 10


def show_unusual(setup: Setup) -> None:
    speech = setup.test[:3].flatten()[None, None]
    sounds = {"Speech": speech, "Silence": torch.zeros_like(speech), "Clipped speech": (20 * speech).clamp(-1, 1)}
    if setup.arguments.music:
        music, _ = read_sound(setup.arguments.music, RATE, 1 << 28, print)
        sounds["Music"] = torch.from_numpy(music).mean(0)[None, None, : LITTLE_SECONDS * RATE]
    header = ("Sound", "kbit/s", "Spectral distance", "Lyra's at no fewer bits", "Warnings")
    print_table("At a step of one", header, (beside_lyra(setup, name, sound) for name, sound in sounds.items()))

    networks = (setup.model.encoder, setup.model.decoder)
    little = next(x for x in setup.training if x.shape[2] >= LITTLE_SECONDS * RATE)[..., : LITTLE_SECONDS * RATE]
    with fit_warnings() as caught:
        codec = gibq.fit_latent_codec(*networks, little, kbps=FILE_KBPS, sample_rate=RATE, progress=False)
        files = codec.compress(setup.test)
    point = setup.measured(bits_a_frame(map(len, files)), codec.decompress(files))
    print(f"\nFrom {LITTLE_SECONDS} s of one speaker, for {FILE_KBPS} kbit/s: {point}. Warnings: {caught[:2]}")


def beside_lyra(setup: Setup, name: str, sound: Tensor) -> tuple[object, ...]:
    codec = setup.codec()
    with fit_warnings() as caught:
        files = codec.compress(sound)
    bits_a_second = 8 * len(files[0]) * RATE / sound.shape[2]
    setup.model.quantizer.stages = min(int(bits_a_second / FRAMES_PER_SECOND / BITS_PER_STAGE) + 1, 46)
    distances = (spectral_loss(each, sound) ** 0.5 for each in (codec.decompress(files), setup.model(sound)))
    return name, f"{bits_a_second / 1000:.2f}", *(f"{each:.4f}" for each in distances), len(caught)


@contextlib.contextmanager
def fit_warnings() -> Iterator[list[str]]:
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(each.message) for each in caught if each.category is gibq.FitWarning]
