import json

import pytest
import torch

pytest.importorskip("compressai")

from compressai.models import Elic2022Chandelier, Elic2022Official, MeanScaleHyperprior, ScaleHyperprior
from image_models import cosine_codec, pictures
from PIL import Image
from torchvision.transforms.functional import pil_to_tensor

import torch_gibq as gibq
from torch_gibq.integrations.compressai import requantize
from torch_gibq.recipes.cli import main
from torch_gibq.recipes.codecs import decode, encode
from torch_gibq.recipes.codecs.models import read_model
from torch_gibq.recipes.codecs.pictures import psnr, read_image, write_image

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


def run(*arguments):
    return main(list(map(str, arguments)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Images, and the results of a short ``gibq codec`` on them."""
    folder = tmp_path_factory.mktemp("codec")
    torch.manual_seed(0)
    (folder / "images").mkdir()
    for index, image in enumerate(pictures(4, 130, 150)):
        write_image(folder / "images" / f"{index}.png", image)
    flags = {"width": 8, "latent_channels": 8, "steps": 40, "finetune_steps": 2, "batch_size": 2, "size": 64}
    flags |= {"task": "squeezenet1_1", "task_weights": "random", "data": folder / "images", "out": folder}
    assert run("codec", *(f"--{name}={value}" for name, value in flags.items())) == 0
    return folder


@pytest.mark.slow
def test_it_measures_each_codec_beside_the_stock_model_jpeg_and_webp(folder):
    points = json.loads((folder / "results.json").read_text())["points"]
    names = {"stock model", "requantized", "fine-tuned", "for the task", "JPEG", "WebP"}
    assert {point["codec"] for point in points} == names
    rates = [point["bits_per_pixel"] for point in points if point["codec"] == "requantized"]
    assert rates[0] > rates[-1] > 0
    assert (folder / "rate.png").read_bytes().startswith(b"\x89PNG")


def as_bytes(image):
    return (255 * image).round().byte()


def seeded(kind, *widths):
    torch.manual_seed(1)
    return kind(*widths).eval()


def codec_in(path):
    """The codec that a file holds or leads to, built without the commands."""
    if path.name == "plain.pth":
        return requantize(seeded(MeanScaleHyperprior, 8, 8))
    loaded = gibq.load(ScaleHyperprior(8, 8), path)
    return requantize(loaded.eval()) if path.name == "model.safetensors" else loaded


@pytest.mark.slow
def test_a_model_that_cannot_be_requantized_is_refused_before_training(folder, tmp_path, capsys):
    flags = ["--model=bmshj2018-hyperprior-vbr", "--width=8", "--latent_channels=8", "--task=null"]
    assert run("codec", "--data", folder / "images", "--out", tmp_path / "out", *flags) != 0
    assert "offsets of its own" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("checkpoint", ["codec.safetensors", "finetuned.safetensors", "model.safetensors", "plain.pth"])
def test_an_image_becomes_a_file_and_comes_back(folder, checkpoint, tmp_path):
    torch.save({"epoch": 3, "state_dict": seeded(MeanScaleHyperprior, 8, 8).state_dict()}, folder / "plain.pth")
    names = {"model.safetensors": ["--model=bmshj2018-hyperprior"], "plain.pth": ["--model=mbt2018-mean"]}
    flags = ["--checkpoint", folder / checkpoint, *names.get(checkpoint, [])]
    photo = folder / "images" / "1.png"
    assert run("encode", photo, tmp_path / "file", "--max_bytes", 300, *flags) == 0
    assert run("decode", tmp_path / "file", *flags) == 0
    assert (tmp_path / "file").stat().st_size <= 300
    [expected] = codec_in(folder / checkpoint)(pil_to_tensor(Image.open(photo)), max_bytes=300)
    assert torch.equal(pil_to_tensor(Image.open(tmp_path / "file.png")), as_bytes(expected))


@pytest.mark.slow
def test_a_codec_that_works_gives_the_photo_back(tmp_path, monkeypatch):
    codec = requantize(cosine_codec())
    monkeypatch.setattr(encode, "read_codec", lambda *flags: codec)
    monkeypatch.setattr(decode, "read_codec", lambda *flags, only_decodes: codec)
    photo = Image.fromarray(as_bytes(pictures(1, 40, 56)[0]).permute(1, 2, 0).numpy())
    photo.save(tmp_path / "photo.png")
    assert run("encode", tmp_path / "photo.png", "--step", 0.25) == 0
    assert run("decode", tmp_path / "photo.png.gibq") == 0
    decoded = pil_to_tensor(Image.open(tmp_path / "photo.png.gibq.png")) / 255
    original = pil_to_tensor(photo) / 255
    assert psnr(decoded, original) > 35
    assert psnr(decoded.flip(0), original) < 20  # Exchanged colours would be seen.


@pytest.mark.parametrize("kind", [Elic2022Official, Elic2022Chandelier])
def test_elic_is_read_with_any_groups(kind, tmp_path):
    model = seeded(kind, 8, 16, [3, 4, 9])
    gibq.save(model, tmp_path / "model.safetensors")
    assert read_model(kind.__name__, str(tmp_path / "model.safetensors"), None).groups == [3, 4, 9]


@pytest.mark.slow
def test_the_elic_codec_of_the_default_widths_encodes_and_decodes(folder, tmp_path):
    flags = ["--steps=1", "--finetune_steps=0", "--batch_size=1", "--size=64", "--task=null", "--test_images=1"]
    assert run("codec", "--model=elic2022-official", "--data", folder / "images", "--out", tmp_path, *flags) == 0
    photo = folder / "images" / "1.png"
    checkpoint = tmp_path / "codec.safetensors"
    assert run("encode", photo, tmp_path / "file", "--checkpoint", checkpoint) == 0
    assert run("decode", tmp_path / "file", "--checkpoint", checkpoint) == 0
    [expected] = gibq.load(Elic2022Official(32, 192), checkpoint)(read_image(photo))
    assert torch.equal(read_image(tmp_path / "file.png"), as_bytes(expected))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "cut short"),
        (b"\x89PNG\r\n", "no file from a codec"),
        (b"\xe9\x02\xff\xff\x7f\xff\xff\x7f", "over --max_pixels"),
        (b"\xe9\x02\x01\x01" + bytes(5 << 20), "too many for an image of 1 x 1"),
        (b"\xe9\x02\x40\x40" + bytes(40), "damaged"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_named_and_nothing_is_written(folder, content, message, tmp_path, capsys):
    (tmp_path / "file").write_bytes(content)
    assert run("decode", tmp_path / "file", "--checkpoint", folder / "codec.safetensors") == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "file.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "give --checkpoint"),
        (["--model=mbt2018-meen"], "nearest names are mbt2018-mean"),
        (["--model=mbt2018-mean"], "or --quality"),
        (["--model=mbt2018-mean", "--checkpoint={}/model.safetensors"], "does not fit a stock MeanScaleHyperprior"),
        (["--out={}/images/0.png"], "is the image itself"),
    ],
)
def test_bad_flags_are_named(folder, flags, message, capsys):
    assert run("encode", folder / "images" / "0.png", *(flag.format(folder) for flag in flags)) == 2
    assert message in capsys.readouterr().err
