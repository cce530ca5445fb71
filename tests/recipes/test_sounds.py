"""``gibq encode``, ``decode`` and ``codec`` on sounds."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

pytest.importorskip("soundfile")
pytest.importorskip("soxr")

import soundfile
import sounds
from sounds import lapped_codec, snr, tones
from support import run_python

import torch_gibq as gibq
from torch_gibq.recipes.cli import main

pytestmark = pytest.mark.slow  # The tests share a fit that takes seconds.

FLAGS = ["--model", sounds.__file__, "--checkpoint", "codec.safetensors"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gibq.save(lapped_codec(), "codec.safetensors")


def write(name, rate=8000, channels=1, seconds=0.5, seed=1):
    sound = tones(channels, int(seconds * rate) + 1, seed, rate)[:, 0].T.numpy()
    soundfile.write(name, sound, rate)
    return sound


@pytest.mark.parametrize(
    ("name", "rate", "channels"), [("a.wav", 8000, 1), ("a.flac", 44100, 2), ("a.ogg", 22050, 2), ("a.WAV", 6000, 3)]
)
def test_a_sound_comes_back_at_its_own_rate_length_and_channels(name, rate, channels):
    original = write(name, rate, channels)
    assert main(["encode", name, *FLAGS]) == 0
    assert main(["decode", f"{name}.gibq", "--out", f"new-{name}", *FLAGS]) == 0
    decoded, its_rate = soundfile.read(f"new-{name}", always_2d=True)
    assert (its_rate, decoded.shape) == (rate, original.shape)
    assert snr(torch.from_numpy(decoded), torch.from_numpy(original)) > 18


def test_files_pass_between_the_commands_and_python_unless_they_were_resampled():
    original = torch.from_numpy(write("a.wav")).float().T
    write("b.wav", 16000)
    assert main(["encode", "a.wav", "b.wav", *FLAGS]) == 0
    assert snr(lapped_codec().decompress([Path("a.wav.gibq").read_bytes()]), original) > 18
    with pytest.raises(gibq.PacketError, match="needs gibq decode"):
        lapped_codec().decompress([Path("b.wav.gibq").read_bytes()])
    Path("c.gibq").write_bytes(lapped_codec().compress(original)[0])
    assert main(["decode", "c.gibq", *FLAGS]) == 0
    assert soundfile.info("c.gibq.wav").frames == original.shape[1]


def test_kbps_limits_the_whole_file_and_a_folder_keeps_to_sounds(capsys):
    Path("in").mkdir()
    write("in/a.wav", 16000, 2, seconds=1)
    Path("in/cover.png").write_bytes(b"picture")
    assert main(["encode", "in", "--out", "small", "--kbps", "16", *FLAGS]) == 0
    assert 1900 < Path("small/a.wav.gibq").stat().st_size <= 2000
    assert "leaving out 1" in capsys.readouterr().err
    assert main(["decode", "small", *FLAGS]) == 0
    assert soundfile.info("small/a.wav.gibq.wav").channels == 2


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg"])
def test_decode_replaces_its_own_output_but_no_original(suffix, capsys):
    write(f"a.{suffix}")
    before = Path(f"a.{suffix}").read_bytes()
    assert main(["encode", f"a.{suffix}", "a.gibq", *FLAGS]) == 0
    assert [main(["decode", "a.gibq", f"b.{suffix}", *FLAGS]) for _ in range(2)] == [0, 0]
    assert main(["decode", "a.gibq", f"a.{suffix}", *FLAGS]) == 2
    assert Path(f"a.{suffix}").read_bytes() == before
    assert "--overwrite" in capsys.readouterr().err


def spoil(kind):
    write("a.flac", seconds=2)
    content = bytearray(Path("a.flac").read_bytes())
    if kind == "no samples":
        soundfile.write("a.flac", np.zeros(0), 8000, format="WAV")
    elif kind == "NaN":
        soundfile.write("a.flac", np.full(100, np.nan), 8000, "FLOAT", format="WAV")
    elif kind == "endless":
        content[21] |= 0x0F  # These are the top bits of the number of samples.
        Path("a.flac").write_bytes(content)
    else:
        Path("a.flac").write_bytes({"empty": b"", "text": b"hello" * 99, "cut": content[: len(content) // 2]}[kind])


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("empty", "cannot read a.flac"),
        ("text", "cannot read a.flac"),
        ("cut", "a.flac"),
        ("no samples", "no sound"),
        ("NaN", "NaN"),
        ("endless", "minutes"),
    ],
)
def test_a_bad_sound_is_named_and_nothing_is_written(kind, message, capsys):
    spoil(kind)
    assert main(["encode", "a.flac", *FLAGS]) == 2
    assert message in capsys.readouterr().err
    assert not Path("a.flac.gibq").exists()


def test_a_wave_file_that_is_cut_off_gets_a_warning(capsys):
    write("a.wav")
    Path("a.wav").write_bytes(Path("a.wav").read_bytes()[:3000])
    assert main(["encode", "a.wav", *FLAGS]) == 0
    assert "cut off" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kept", "flags", "message"), [(0, [], "empty"), (-1, [], "damaged"), (None, ["--max_pixels=3999"], "max_pixels")]
)
def test_a_bad_file_is_not_decoded(kept, flags, message, capsys):
    write("a.wav")
    main(["encode", "a.wav", "a.gibq", *FLAGS])
    Path("a.gibq").write_bytes(Path("a.gibq").read_bytes()[:kept])
    assert main(["decode", "a.gibq", "b.wav", *FLAGS, *flags]) == 2
    assert message in capsys.readouterr().err
    assert not Path("b.wav").exists()


def test_an_exported_folder_serves_both_commands_without_torch():
    pytest.importorskip("onnxscript")
    original = write("a.wav")
    gibq.export(lapped_codec(), "exported")
    program = """
import sys; sys.modules["torch"] = None
from torch_gibq.recipes.cli import main
for call in ("encode a.wav", "decode a.wav.gibq b.wav"):
    assert main([*call.split(), "--checkpoint", "exported"]) == 0
"""
    run_python("-c", program)
    assert snr(torch.from_numpy(soundfile.read("b.wav", always_2d=True)[0]), torch.from_numpy(original)) > 18
    assert main(["decode", "a.wav.gibq", "c.wav", *FLAGS]) == 0


@pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")
@pytest.mark.parametrize("name", ["own", "encodec in chunks", "dac", "mimi"])
def test_codec_calibrates_plots_and_writes_clips_and_its_codec_encodes(name):
    Path("in").mkdir()
    for index in range(6):
        write(f"in/{index}.wav", seconds=0.2 if name == "own" else 1.5, seed=index)
    flags = ["--model", sounds.__file__]
    if name != "own":
        pytest.importorskip("transformers")
        from audio_models import lively

        lively(name).save_pretrained("model")
        flags = ["--model", "model"]
    kbps = "16" if name == "own" else "1"
    assert main(["codec", "--data", "in", "--out", "run", "--sample_rate", "8000", "--kbps", kbps, *flags]) == 0
    points = json.loads(Path("run/results.json").read_text())["points"]
    assert points[0]["kbps"] > points[4]["kbps"] > 0 and len(points) > 5
    assert name != "own" or points[0]["spectral_distance"] < points[4]["spectral_distance"]
    assert soundfile.info("run/clip1-step1.wav").frames == soundfile.info("run/clip1-original.wav").frames
    assert Path("run/rate.png").stat().st_size > 1000

    flags = [*(flags if name == "own" else []), "--checkpoint", "run/codec.safetensors"]
    assert main(["encode", "in/0.wav", "a.gibq", *flags]) == main(["decode", "a.gibq", *flags]) == 0
    assert soundfile.info("a.gibq.wav").channels == 1
