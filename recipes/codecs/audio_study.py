"""``gibq codec`` on sounds: calibrates an audio model, plots quality against rate, and writes clips to listen to."""

import functools
import random
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

import torch_gibq as gibq
from torch_gibq.codecs.distortions import spectral_loss
from torch_gibq.recipes.folders import is_named_like_a_sound, visible_files
from torch_gibq.recipes.outputs import CLIP_WRITER, RESULTS, prepare_folder, write_json
from torch_gibq.recipes.plots import plot_rate_curves
from torch_gibq.recipes.tables import format_table

from .opening import is_python_file, own_model
from .recordings import groups_of
from .sounds import Original, read_sound, write_sound

_STEPS = (0.5, 0.7, 1.0, 1.4, 2.0)
_SOUNDS_PER_HELD_OUT = 5
_TEST_SECONDS = 10
_CLIPS = 3
_LONGEST_SOUND = 1 << 28
_CODEC = "codec.safetensors"
_PLOT = "rate.png"


def study_sounds(flags: SimpleNamespace) -> None:
    """The flags are those of ``gibq codec``."""
    folder = Path(flags.out).expanduser()
    paths = list(filter(is_named_like_a_sound, visible_files(Path(flags.data).expanduser())))
    if len(paths) < 2:
        raise ValueError(f"{flags.data} holds one sound. At least two are needed, so that one can be held out.")
    random.Random(flags.seed).shuffle(paths)
    held_out = min(flags.test_sounds, max(1, len(paths) // _SOUNDS_PER_HELD_OUT))
    model, sample_rate, channels = _open_model(flags)
    test = [sound[None, :, : _TEST_SECONDS * sample_rate] for sound in _sounds(paths[:held_out], sample_rate, channels)]
    if not test:
        raise ValueError("none of the held-out sounds can be read.")
    settings = [(step, effort) for effort in sorted({0, flags.effort}) for step in _STEPS]
    names = ["original", *(_setting_name(*setting) for setting in settings)]
    clips = [f"clip{number}-{name}.wav" for number in range(1, min(_CLIPS, len(test)) + 1) for name in names]
    prepare_folder(folder, [RESULTS, _PLOT, _CODEC, *clips])
    print(f"Sounds: {len(paths) - held_out:,} calibrate and {held_out:,} test, at {sample_rate:,} Hz.", flush=True)

    codec = _fitted(model, _sounds(paths[held_out:], sample_rate, channels), sample_rate, flags)
    gibq.save(codec, folder / _CODEC)
    write_clips = functools.partial(_write_clips, folder, sample_rate)
    write_clips("original", test)
    seconds = sum(sound.shape[-1] for sound in test) / sample_rate
    points = []
    for step, effort in tqdm(settings, "testing", leave=False, delay=1):
        files = codec.compress(test, step, effort=effort)
        decoded = [codec.decompress([file]) for file in files]
        write_clips(_setting_name(step, effort), decoded)
        kbps = 8 * sum(map(len, files)) / seconds / 1000
        points.append(_point(f"effort {effort}", f"step {step:g}", kbps, decoded, test))
    points += _own_points(model, codec, test, is_python_file(flags.model))
    _report(points, vars(flags), folder)


def _open_model(flags: SimpleNamespace) -> tuple[Any, int, int]:
    """Return it with its sample rate and its channels."""
    if not is_python_file(flags.model):
        from .audio_models import trained_model

        model = trained_model(flags.model)
        return model, model.config.sampling_rate, getattr(model.config, "audio_channels", 1)
    if flags.sample_rate is None or flags.sample_rate < 1:
        raise ValueError(f"give the --sample_rate at which the model in {flags.model} works.")
    model = own_model(flags.model)
    return model, flags.sample_rate, getattr(model, "audio_channels", 1)


def _sounds(paths: Sequence[Path], sample_rate: int, channels: int) -> Iterator[Tensor]:
    for path in paths:
        note = functools.partial(print, f"Warning: {path}:", file=sys.stderr)
        try:
            sound, _ = read_sound(path, sample_rate, _LONGEST_SOUND, note)
        except ValueError as error:
            print(f"Skipping a file: {error}", file=sys.stderr)
            continue
        yield from map(torch.from_numpy, groups_of(sound, channels))


def _fitted(model: Any, sounds: Iterator[Tensor], sample_rate: int, flags: SimpleNamespace) -> gibq.LatentCodec:
    if is_python_file(flags.model):
        return gibq.fit_latent_codec(model.encoder, model.decoder, sounds, kbps=flags.kbps, sample_rate=sample_rate)
    from torch_gibq.integrations.transformers import requantize

    return requantize(model, sounds, flags.kbps)


@torch.no_grad()
def _own_points(model: Any, codec: gibq.LatentCodec, test: Sequence[Tensor], is_own: bool) -> list[dict[str, Any]]:
    """Return the model's own quantizer at its nominal rates, or for a user's model the latent as it is."""
    if is_own:
        outputs = (codec.model.decode(codec.model.encode(codec.padded(sound))) for sound in test)
        decoded = [codec.finished(output, sound.shape[2:]) for output, sound in zip(outputs, test, strict=True)]
        return [_point("unquantized", "", None, decoded, test)]
    from .audio_models import own_rates, own_round_trip

    return [
        _point("own quantizer, nominal", "", kbps, [own_round_trip(model, sound, arguments) for sound in test], test)
        for kbps, arguments in own_rates(model)
    ]


def _point(codec: str, setting: str, kbps: float | None, decoded: Sequence[Any], test: Sequence[Tensor]) -> Any:
    distance = fmean(float(spectral_loss(new, old)) ** 0.5 for new, old in zip(decoded, test, strict=True))
    return {"codec": codec, "setting": setting, "kbps": kbps, "spectral_distance": distance}


def _setting_name(step: float, effort: int) -> str:
    return f"step{step:g}-effort{effort}" if effort else f"step{step:g}"


def _write_clips(folder: Path, sample_rate: int, name: str, sounds: Sequence[Any]) -> None:
    for number, [sound] in enumerate(sounds[:_CLIPS], 1):
        original = Original(sample_rate, sound.shape[1], len(sound))
        write_sound(folder / f"clip{number}-{name}.wav", sound.numpy(force=True), sample_rate, original, CLIP_WRITER)


def _report(points: list[dict[str, Any]], settings: dict[str, Any], folder: Path) -> None:
    rows = [{"model": f"{point['codec']} {point['setting']}", **point} for point in points]
    print(format_table(rows, {"kbps": ("kbit/s", ".2f"), "spectral_distance": ("Spectral distance", ".4f")}))
    write_json(folder / RESULTS, {"settings": settings, "points": points})
    rows = [{**point, "model": point["codec"], "bits": point["kbps"]} for point in points]
    label = "Spectral distance (less is better)"
    plot_rate_curves(folder / _PLOT, rows, "spectral_distance", label, settings["data"], rate_label="kbit/s")
    print(f"The codec, the table, {_PLOT} and the clips are in {folder}.")
