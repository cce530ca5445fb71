import json

import pytest
import torch

pytest.importorskip("compressai")

from compressai.models import MeanScaleHyperprior
from image_models import pictures

from torch_gibq.recipes.cli import main
from torch_gibq.recipes.codecs.pictures import read_image, write_image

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


def test_it_measures_each_codec_beside_the_stock_model_jpeg_and_webp(folder):
    points = json.loads((folder / "results.json").read_text())["points"]
    names = {"stock model", "requantized", "fine-tuned", "for the task", "JPEG", "WebP"}
    assert {point["codec"] for point in points} == names
    rates = [point["bits_per_pixel"] for point in points if point["codec"] == "requantized"]
    assert rates[0] > rates[-1] > 0
    assert (folder / "rate.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("checkpoint", ["codec.safetensors", "finetuned.safetensors", "model.safetensors", "plain.pth"])
def test_an_image_becomes_a_file_and_comes_back(folder, checkpoint, tmp_path):
    torch.save({"epoch": 3, "state_dict": MeanScaleHyperprior(8, 8).state_dict()}, folder / "plain.pth")
    names = {"model.safetensors": ["--model=bmshj2018-hyperprior"], "plain.pth": ["--model=mbt2018-mean"]}
    flags = ["--checkpoint", folder / checkpoint, *names.get(checkpoint, [])]
    assert run("encode", folder / "images" / "1.png", tmp_path / "file", "--max_bytes", 300, *flags) == 0
    assert run("decode", tmp_path / "file", *flags) == 0
    assert (tmp_path / "file").stat().st_size <= 300
    assert read_image(tmp_path / "file.png").shape == (3, 130, 150)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "cut short"),
        (b"\x89PNG\r\n", "no image from an ImageCodec"),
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
