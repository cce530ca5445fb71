"""No recipe replaces a file of the user's in its output folder, or leaves half of one."""

import errno
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image

import torch_gibq as gibq
from torch_gibq.recipes.cli import main

SYNTHETIC = "synthetic --bits 8 --gaussian.inputs 4 --gaussian.targets 2 --train_samples 500 --test_samples 50"
IMAGE = "image --data {images} --model squeezenet1_1 --weights random --train head --after features --size 32"
CODEC = "codec --data {images} --task null --width 4 --latent_channels 4"

pytestmark = pytest.mark.filterwarnings("ignore::torch_gibq.FitWarning")


@pytest.fixture(scope="module")
def images(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for label in "ab":
        (folder / label).mkdir()
        for index in range(4):
            Image.new("RGB", (8, 8)).save(folder / label / f"{index}.png")
    np.savez(folder / "arrays.npz", x=torch.randn(500, 4), y=torch.randn(500, 2))
    return folder


def write_a_users_file(path):
    """It has the format that its name says."""
    if path.suffix == ".png":
        Image.new("RGB", (8, 8)).save(path)
    elif path.suffix == ".json":
        path.write_text('{"data": "mine", "results": [1, 2]}')
    else:
        safetensors.torch.save_file({"weight": torch.ones(2)}, path, {"format": "pt"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "name"),
    [
        (SYNTHETIC, "results.json"),
        (SYNTHETIC, "rate.png"),
        ("pose --data {poses}", "skeletons.png"),
        ("regress --data {images}/arrays.npz", "results.json"),
        ("paper --figures 1 2", "figure2.png"),
        ("paper --figures 1 2", "figure2.json"),
        (IMAGE, "rate.png"),
        (IMAGE, "trained.safetensors"),
        (f"{IMAGE} --save --bits 64", "features-64.safetensors"),
        *[(CODEC, f"{stem}.safetensors") for stem in ("model", "codec", "finetuned")],
        (CODEC, "results.json"),
        ("link", "link.png"),
    ],
)
def test_a_users_file_stops_the_run_before_it_writes(command, name, images, few_poses, tmp_path, capsys):
    needed = {"codec": "compressai", "link": "sionna"}.get(command.split()[0], "torch")
    pytest.importorskip(needed)
    path = tmp_path / name
    write_a_users_file(path)
    earlier = path.read_bytes()
    assert main([*command.format(images=images, poses=few_poses).split(), "--out", str(tmp_path)]) == 2
    assert f"{name} exists and is not" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == earlier


@pytest.mark.slow
def test_a_run_replaces_its_own_earlier_files(tmp_path):
    contents = []
    for seed in "12":
        assert main([*SYNTHETIC.split(), "--seed", seed, "--out", str(tmp_path)]) == 0
        contents.append({path.read_bytes() for path in tmp_path.iterdir()})
    assert len(contents[0] | contents[1]) == 4


def test_a_run_does_not_replace_the_weights_that_it_reads(images, tmp_path, capsys):
    models = pytest.importorskip("compressai.models")
    path = tmp_path / "codec.safetensors"
    gibq.save(models.ScaleHyperprior(4, 4), path)
    assert main([*CODEC.format(images=images).split(), "--checkpoint", str(path), "--out", str(tmp_path)]) == 2
    assert "its own input" in capsys.readouterr().err


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch, capsys):
    def fsync(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command = [*SYNTHETIC.split(), "--train", "--network.width=8", "--resume", "--out", str(tmp_path)]
    assert main([*command, "--trainer.max_epochs=1"]) == 0
    checkpoint = tmp_path / "vmivq-8-seed0" / "last.ckpt"
    earlier = checkpoint.read_bytes()
    monkeypatch.setattr(os, "fsync", fsync)
    assert main([*command, "--trainer.max_epochs=2"]) == 2
    assert f"No space left on device: '{checkpoint}'" in capsys.readouterr().err
    assert checkpoint.read_bytes() == earlier
