"""Which files ``gibq encode`` and ``gibq decode`` read and write."""

import os
import shlex
from pathlib import Path

import pytest
import torch

pytest.importorskip("compressai")

from image_models import lively, pictures
from PIL import Image

from torch_gibq.integrations.compressai import requantize
from torch_gibq.recipes.cli import main
from torch_gibq.recipes.codecs import decode, encode
from torch_gibq.recipes.codecs.pictures import read_image, write_image


@pytest.fixture(scope="module")
def codec():
    torch.manual_seed(0)
    return requantize(lively("factorized"))


@pytest.fixture(autouse=True)
def photos(codec, tmp_path, monkeypatch):
    """A working folder with three photos, each of its own width."""
    monkeypatch.setattr(encode, "read_codec", lambda *flags: codec)
    monkeypatch.setattr(decode, "read_codec", lambda *flags, only_decodes: codec)
    monkeypatch.chdir(tmp_path)
    Path("album/trip").mkdir(parents=True)
    for name, width in (("a.png", 16), ("b.png", 24), ("album/trip/a.png", 32)):
        write_image(Path(name), pictures(1, 16, width)[0])
    Path("album/notes.txt").write_text("notes")


def gibq(line):
    return main(shlex.split(line))


def contents():
    return {path.as_posix(): path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def written_by(line, status=0):
    before = contents()
    assert gibq(line) == status
    after = contents()
    assert before.keys() <= after.keys()
    return {name for name in after if after[name] != before.get(name)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("a.png", {"a.png.gibq"}),
        ("a.png new", {"new"}),
        ("--source a.png --out new", {"new"}),
        ("a.png b.png", {"a.png.gibq", "b.png.gibq"}),
        ("a.png b.png --overwrite", {"a.png.gibq", "b.png.gibq"}),
        ("a.png b.png ./a.png --out new", {"new/a.png.gibq", "new/b.png.gibq"}),
        ("a.png --out new/", {"new/a.png.gibq"}),
        ("a.png --out album", {"album/a.png.gibq"}),
        ("a.png album", {"a.png.gibq", "album/trip/a.png.gibq"}),
        ("album --out new", {"new/trip/a.png.gibq"}),
        ("a.png --out album/notes.txt --overwrite", {"album/notes.txt"}),
    ],
)
def test_encode_writes_just_these_files(arguments, expected):
    assert written_by(f"encode {arguments}") == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("a.bin new.png", {"new.png": 16}),
        ("a.bin b.bin", {"a.bin.png": 16, "b.bin.png": 24}),
        (". --out new", {"new/a.bin.png": 16, "new/b.bin.png": 24}),
        ("b.bin a.png --overwrite", {"a.png": 24}),
    ],
)
def test_decode_writes_just_these_images(arguments, expected):
    assert gibq("encode a.png a.bin") == gibq("encode b.png b.bin") == 0
    assert {name: Image.open(name).width for name in written_by(f"decode {arguments}")} == expected


def test_names_are_not_read_as_yaml():
    names = ["[1], 2.png", "null", "010", "é: 'x'.png"]
    for name in names:
        Path(name).write_bytes(Path("a.png").read_bytes())
    assert written_by(f"encode a.png {shlex.join(names)}") == {f"{name}.gibq" for name in ["a.png", *names]}


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tiff", "gif"])
def test_the_second_argument_may_be_empty_or_an_earlier_output(suffix):
    Path("file").touch()
    Path(f"out.{suffix}").touch()
    for photo, width in (("a.png", 16), ("b.png", 24)):
        assert written_by(f"encode {photo} file") == {"file"}
        assert written_by(f"decode file out.{suffix}") == {f"out.{suffix}"}
        assert read_image(Path(f"out.{suffix}")).shape == (3, 16, width)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("encode a.png --out b.png", "b.png exists and is not a file from gibq encode"),
        ("encode b.png --out soft.png", "soft.png exists and is not"),
        ("encode a.png --out soft.png --overwrite", "is the image itself"),
        ("encode a.png --out hard.png --overwrite", "is the image itself"),
        ("encode a.png --out b.png --checkpoint b.png --overwrite", "or another input"),
        ("encode b.png a.png a.png.gibq", "a.png.gibq is the image itself, or another input"),
        ("encode a.png album/trip/a.png --out new", "would both be written to new"),
        ("encode a.png b.png --out album/notes.txt", "which is a file"),
        ("encode a.png b.png new", "put --out before it"),
        ("encode album new", "put --out before it"),
        ("encode a.png missing/new", "does not exist"),
        ("decode a.png.gibq a.png", "a.png exists and is not marked as an image from gibq decode"),
        ("decode a.png.gibq soft.png", "add --overwrite"),
        ("decode a.png.gibq --out a.png.gibq --overwrite", "is the file to decode itself"),
        ("decode a.png.gibq new.txt", "End it in .png"),
        ("decode album", "holds nothing to read"),
    ],
)
def test_a_call_that_would_harm_a_file_writes_none(line, message, capsys):
    assert gibq("encode a.png") == 0
    Path("soft.png").symlink_to("a.png")
    os.link("a.png", "hard.png")
    assert not written_by(line, status=2)
    assert message in capsys.readouterr().err


def test_a_bad_input_is_named_and_the_others_are_done(capsys):
    assert written_by("encode album/notes.txt a.png", status=2) == {"a.png.gibq"}
    errors = capsys.readouterr().err
    assert "Skipping album/notes.txt" in errors
    assert "1 of 2 files were skipped" in errors


def test_a_link_back_to_a_folder_above_is_not_followed():
    Path("album/trip/up").symlink_to("..")
    assert written_by("encode album --out new") == {"new/trip/a.png.gibq"}


def test_encode_says_what_it_drops(capsys):
    Image.new("RGBA", (16, 16), (9, 9, 9, 100)).save("logo.png")
    assert gibq("encode logo.png a.png") == 0
    [warning] = capsys.readouterr().err.splitlines()
    assert "logo.png: its transparency is dropped" in warning
