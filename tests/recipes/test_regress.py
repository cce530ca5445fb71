import json

import numpy as np
import pytest
from PIL import Image

from torch_gibq.recipes import cli
from torch_gibq.recipes.data.images.loading import load_images
from torch_gibq.recipes.reading import as_rgb


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--train", "--quantizer", "trellis", "--trainer.max_epochs", "30"]])
def test_own_arrays_of_any_type_and_offset(tmp_path, flags):
    x = np.random.default_rng(0).integers(100, size=(2000, 2, 3))
    np.savez(tmp_path / "own.npz", x=x + 1e10, y=x[:, 0, 0] - x[:, 1, 2])
    assert (
        cli.main(["regress", "--data", str(tmp_path / "own.npz"), "--bits", "8", "--out", str(tmp_path), *flags]) == 0
    )
    coded = json.loads((tmp_path / "results.json").read_text())["results"][0]
    assert coded["nmse"] < 0.2 and coded["bits"] < 10


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("regress --data {}/own.csv", "at least 10 are needed"),
        ("synthetic --data {}/own.csv", "such as a CSV"),
        ("regress --data {}/uneven.npz", "20 rows of x, but 19 of y"),
        ("synthetic --train_samples 100000000000", "the limit here is"),
        ("synthetic --gaussian.inputs 10000000", "the limit here is"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, capsys, arguments, cause):
    (tmp_path / "own.csv").write_text("x,y\n1,2\n")
    np.savez(tmp_path / "uneven.npz", x=np.ones(20), y=np.ones(19))
    assert cli.main([*arguments.format(tmp_path).split(), "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("dtype", "white"), [("f4", 1), ("f4", 255), ("u2", 65535), ("i4", 255)])
def test_a_tiff_of_any_depth_keeps_its_brightness(tmp_path, dtype, white):
    Image.fromarray((np.array([[0, 0.2, 1]]) * white).astype(dtype)).save(tmp_path / "grey.tiff")
    assert np.asarray(as_rgb(Image.open(tmp_path / "grey.tiff")))[0, :, 0].tolist() == [0, 51, 255]


def test_every_file_of_a_folder_is_used_or_counted(tmp_path):
    for name in ("a.jfif", "b.avif", "c.JPG", "d.png", "notes.txt"):
        (tmp_path / name).touch()
    task = load_images(tmp_path)
    assert len(task.train) + len(task.test) == 4
    assert "skipping 1 files" in task.description


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--train", "--network.width", "16", "--network.batch_size", "32"]])
def test_a_table_sorted_by_its_class_labels_is_classified(tmp_path, flags):
    x = np.random.default_rng(0).normal(size=(300, 3)) + 5 * np.eye(3).repeat(100, 0)
    lines = [f"{a};{b};{c};{kind}" for (a, b, c), kind in zip(x, np.repeat(["oak", "ash", "elm"], 100), strict=True)]
    (tmp_path / "own.csv").write_text("\n".join(["a;b;c;Kind", *lines]).replace(".", ","))
    arguments = ["--data", str(tmp_path / "own.csv"), "--target", "kind", "--bits", "8", "--out", str(tmp_path)]
    assert cli.main(["regress", *arguments, *flags]) == 0
    assert json.loads((tmp_path / "results.json").read_text())["results"][0]["accuracy"] > 0.95
