"""These need Sionna and so numpy 2. ``make test-link`` runs them."""

import json
import math

import pytest
import torch
from PIL import Image

pytest.importorskip("sionna")

from torch_gibq.recipes import cli
from torch_gibq.recipes.link.radio import Radio, seed_channel
from torch_gibq.recipes.link.schemes import Projection, analog_estimate


@pytest.mark.parametrize(("code", "channel"), [("polar", "gaussian"), ("ldpc", "rayleigh")])
def test_a_frame_arrives_whole_or_is_lost(code, channel):
    seed_channel(0)
    radio, packets = Radio(64, code, channel), [bytes(row) for row in torch.randint(1, 256, (60, 15)).tolist()]
    padded = [packet + b"\0" for packet in packets]
    assert radio.send(packets, 16, 25) == padded
    assert radio.capacity(0) < 8 * 16 and radio.send(packets, 16, 0) == [None] * 60
    arrived = radio.send(packets, 16, {"gaussian": 7.5, "rayleigh": 10.5}[channel])
    assert 0 < arrived.count(None) < 60 and all(new in (old, None) for new, old in zip(arrived, padded, strict=True))


def test_capacities_match_their_closed_forms():
    assert Radio(10, "polar", "gaussian").capacity(10 * math.log10(3)) == pytest.approx(20)
    assert Radio(1, "polar", "rayleigh").capacity(0) == pytest.approx(0.596347 / math.log(2), rel=1e-3)  # e E1(1)


@pytest.mark.parametrize("features", [16, 4])
def test_analog_values_have_the_error_of_the_closed_form(features):
    seed_channel(0)
    trial, test = 3 * torch.randn(2, 20_000, features) + 1
    error = (analog_estimate(Projection(trial, test, None), Radio(8, "polar", "gaussian"), 10) - test).square().mean()
    assert error == pytest.approx(9 / (1 + 10 * 16 / features), rel=0.03)


def curves(folder, *arguments):
    assert cli.main(["link", *map(str, arguments), "--out", str(folder)]) == 0
    assert Image.open(folder / "link.png").size == (550, 400)
    points = json.loads((folder / "results.json").read_text())["results"]
    return {name: [p["error"] for p in points if p["scheme"] == name] for name in {p["scheme"] for p in points}}


def test_a_fixed_rate_has_a_cliff_and_nothing_beats_the_bound(tmp_path):
    errors = curves(tmp_path, "gaussian", "--snr", 3, 9, 15, "--samples", 400)
    ours, fixed, bound = errors["ours"], errors["fixed rate"], errors["bound"]
    assert fixed[0] > 0.98 > 0.85 > ours[0] > ours[1] > ours[2] and fixed[2] > 1.2 * ours[2]
    assert all(error > least for name in ("ours", "analog") for error, least in zip(errors[name], bound, strict=True))


def test_poses_improve_with_the_channel(tmp_path):
    low, high = curves(tmp_path, "pose", "--snr", 6, 20, "--samples", 200, "--channel", "rayleigh", "--code", "ldpc")[
        "ours"
    ]
    assert high < 0.9 * low


def test_images_are_sent_as_features_and_as_webp(tmp_path):
    (tmp_path / "images").mkdir()
    for index in range(24):
        pixels = torch.randint(256, (3, 3, 3), dtype=torch.uint8).numpy()
        Image.fromarray(pixels).resize((64, 64)).save(tmp_path / "images" / f"{index}.png")
    flags = ["--data", tmp_path / "images", "--model", "timm/resnet18.a1_in1k", "--uses", 400, "--snr", -30, 12]
    errors = curves(tmp_path / "out", "image", *flags)
    assert errors.keys() == {"ours", "fixed rate", "analog", "WebP"} and errors["ours"][1] < errors["ours"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--uses", "0"], "uses must"),
        (["--uses", "4"], "no polar frame"),
        (["--snr", "900"], "dB"),
        (["image"], "--data"),
    ],
)
def test_bad_flags_are_named(flags, message, tmp_path, capsys):
    assert cli.main(["link", *flags, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
