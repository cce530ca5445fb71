import gzip
import io
import os
import struct

import numpy as np
import pytest
import torch
import torchvision
from PIL import Image
from safetensors.torch import save_file

from torch_gibq.recipes.data import DataError
from torch_gibq.recipes.data.images.batches import ImageBatches, Preprocessing, random_part
from torch_gibq.recipes.data.images.loading import NO_LABEL, load_images
from torch_gibq.recipes.images.classifier import Classifier

PLAIN = Preprocessing(4, 4, "nearest", [0, 0, 0], [1, 1, 1])
SMALL = "squeezenet1_1"


def write_images(root, names):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (6, 4), "red").save(root / name, "PNG")
    return root


def listing(images, root):
    return [(path.relative_to(root).as_posix(), label) for path, label in images]


def write_idx(folder, ending="", pack=bytes):
    folder.mkdir(parents=True, exist_ok=True)
    for part, count in (("train", 6), ("t10k", 3)):
        pixels = np.random.default_rng(count).integers(256, size=(count, 5, 7), dtype=np.uint8)
        for name, values in (("images", pixels), ("labels", np.arange(count, dtype=np.uint8) % 3)):
            header = struct.pack(f">2x2B{values.ndim}I", 8, values.ndim, *values.shape)
            (folder / f"{part}-{name}-idx{values.ndim}-ubyte{ending}").write_bytes(pack(header + values.tobytes()))
    return folder


def as_lists(images):
    return [(np.asarray(images[index][0]).tolist(), images[index][1]) for index in range(len(images))]


@pytest.mark.parametrize("inside", ["", "val"])
def test_class_folders_are_read_as_torchvision_does_and_every_second_image_is_held_out(tmp_path, inside):
    root = write_images(tmp_path / inside, "dog/1.png dog/deep/2.JPG cat/4.png cat/3.png cat/5.png")
    expected = listing([(root / path, label) for path, label in torchvision.datasets.ImageFolder(root).samples], root)
    write_images(root, "cover.png cat/._3.png .ipynb_checkpoints/6.png __MACOSX/7.png notes/read.txt")
    task = load_images(tmp_path)
    assert (listing(task.train, root), listing(task.test, root)) == (expected[::2], expected[1::2])
    assert task.classes == ["cat", "dog"] and task.has_test_labels and "without 1 outside" in task.description


def test_val_is_held_out_before_test_and_may_lack_classes(tmp_path):
    write_images(tmp_path, "Train/a/1.png Train/b/2.png Train/c/3.png val/b/4.png val/c/5.png test/6.png")
    assert listing(load_images(tmp_path).test, tmp_path) == [("val/b/4.png", 1), ("val/c/5.png", 2)]


@pytest.mark.parametrize(
    ("names", "classes"),
    [
        ("1.png 2.png 3.png 4.png README.md", []),
        ("all/1.png all/2.png all/3.png all/4.png", []),
        ("train/a/1.png train/b/2.png test/3.png test/4.png", ["a", "b"]),
    ],
)
def test_images_outside_class_folders_have_no_labels(tmp_path, names, classes):
    task = load_images(write_images(tmp_path, names))
    assert [label for _, label in task.test] == [NO_LABEL] * 2
    assert task.classes == classes and not task.has_test_labels


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        ("", {}, "does not exist"),
        ("notes.txt", {}, "no images, but notes.txt"),
        ("1.png 2.png", {}, "has 2 images; at least 4"),
        ("train/a/1.png train/b/2.png val/a/3.png val/z/4.png", {}, "class folders z"),
        ("1.png", {"download": True}, "Add --dataset"),
        ("1.png", {"dataset": "CIFAR11"}, "nearest names are CIFAR10"),
        ("1.png", {"dataset": "cifar-10"}, "add --download"),
        ("1.png", {"dataset": "EMNIST"}, "needs more than a folder"),
        ("1.png", {"dataset": "ImageNet", "download": True}, "cannot download ImageNet"),
    ],
)
def test_an_unusable_source_is_explained(tmp_path, names, options, message):
    with pytest.raises(DataError, match=message):
        load_images(write_images(tmp_path / "data", names), **options)


@pytest.mark.parametrize(("ending", "pack"), [("", bytes), (".gz", gzip.compress), (".gz", bytes)])
def test_idx_files_give_what_torchvision_reads_from_them(tmp_path, ending, pack):
    write_idx(tmp_path / "FashionMNIST" / "raw")
    theirs, ours = load_images(tmp_path, "fashion-mnist"), load_images(write_idx(tmp_path / "flat", ending, pack))
    assert (as_lists(ours.train), as_lists(ours.test)) == (as_lists(theirs.train), as_lists(theirs.test))
    assert (len(theirs.train), len(theirs.test), theirs.classes[1], len(ours.classes)) == (6, 3, "Trouser", 3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.unlink(), "not t10k-labels-idx1-ubyte"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "cut off"),
        (lambda path: path.write_bytes(gzip.decompress(path.read_bytes())[:-1]), "2 values for the shape"),
        (lambda path: path.write_text("<html>"), "not an idx file"),
        (lambda path: path.with_name(path.name.replace("t10k", "train")).write_bytes(path.read_bytes()), "3 labels"),
    ],
)
def test_damaged_idx_files_are_explained(tmp_path, damage, message):
    damage(write_idx(tmp_path, ".gz", gzip.compress) / "t10k-labels-idx1-ubyte.gz")
    with pytest.raises(DataError, match=message):
        load_images(tmp_path)


def test_a_torchvision_dataset_with_named_splits_and_no_class_names(tmp_path, monkeypatch):
    savemat = pytest.importorskip("scipy.io").savemat
    for part, labels in (("train", [1, 2, 3, 1]), ("test", [2, 1])):
        pixels = np.zeros((32, 32, 3, len(labels)), np.uint8)
        savemat(tmp_path / f"{part}_32x32.mat", {"X": pixels, "y": np.array(labels)[:, None]})
    monkeypatch.setattr(torchvision.datasets.SVHN, "_check_integrity", lambda self: True)
    task = load_images(tmp_path, "SVHN")
    assert [label for _, label in as_lists(task.test)] == [2, 1] and len(task.classes) == 4


def test_only_the_flag_downloads(tmp_path, monkeypatch):
    monkeypatch.setattr(torchvision.datasets.MNIST, "download", lambda self: write_idx(tmp_path / "MNIST" / "raw"))
    with pytest.raises(DataError, match="--download"):
        load_images(tmp_path, "MNIST")
    assert len(load_images(tmp_path, "MNIST", download=True).train) == 6


@pytest.mark.slow
@pytest.mark.skipif("GIBQ_FASHION_MNIST" not in os.environ, reason="GIBQ_FASHION_MNIST is not set")
def test_debians_fashion_mnist_is_read_as_it_lies():
    task = load_images(os.environ["GIBQ_FASHION_MNIST"], "FashionMNIST")
    assert (len(task.train), len(task.test), len(task.classes)) == (60_000, 10_000, 10)
    assert task.train.pixels.mean() / 255 == pytest.approx(0.2860, abs=1e-4)


@pytest.mark.parametrize("mode", ["L", "LA", "P", "RGBA", "CMYK", "I;16"])
def test_every_colour_mode_gives_the_same_grey(mode):
    grey = Image.fromarray(np.full((4, 6), 51 * 257, np.uint16)) if mode == "I;16" else Image.new("L", (6, 4), 51)
    torch.testing.assert_close(PLAIN(grey.convert(mode)), torch.full((3, 4, 4), 0.2))


def test_a_photo_is_turned_upright(tmp_path):
    upright = Image.fromarray(np.arange(16, dtype=np.uint8).reshape(4, 4))
    exif = Image.Exif()
    exif[0x0112] = 6  # The orientation tag: turn clockwise to view.
    upright.rotate(90).save(tmp_path / "photo.png", exif=exif)
    [(x,)] = ImageBatches([(tmp_path / "photo.png", NO_LABEL)], PLAIN, None, {}, batch_size=2)
    assert torch.equal(x[0], PLAIN(upright))


@pytest.mark.parametrize("workers", [0, 1])
def test_broken_files_are_skipped_and_named_once(tmp_path, capsys, workers):
    photo = io.BytesIO()
    Image.effect_noise((64, 64), 50).save(photo, "JPEG")
    contents = {"empty.jpg": b"", "text.jpg": b"<html>", "cut.jpg": photo.getvalue()[:-500], "ok.jpg": photo.getvalue()}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    images, unreadable = [(tmp_path / name, index) for index, name in enumerate(contents)], {}
    batches = ImageBatches(images, PLAIN, [10, 11, 12, 13], unreadable, batch_size=2, workers=workers)
    assert [y.tolist() for _ in range(2) for _, y in batches] == [[13], [13]]
    assert list(unreadable) == [str(path) for path, _ in images[:3]] and capsys.readouterr().err.count("cut.jpg") == 1
    with pytest.raises(DataError, match="None of the images can be read"):
        list(ImageBatches(images[:3], PLAIN, None, {}, batch_size=2))


def test_a_part_is_drawn_from_all_classes():
    part = random_part(range(1000), 50, seed=0)
    assert len(set(part)) == 50 and len({index // 100 for index in part}) == 10


def test_preprocessing_is_that_of_the_published_weights():
    image = Image.effect_noise((300, 260), 50).convert("RGB")
    published = torchvision.models.get_model_weights(SMALL).DEFAULT.transforms()
    assert torch.equal(Classifier(SMALL, "random").preprocessing(image), published(image))
    timm = pytest.importorskip("timm")
    ours = Classifier("timm/resnet10t.c3_in1k", "random")
    published = timm.data.create_transform(**timm.data.resolve_model_data_config(ours.network))
    assert torch.equal(ours.preprocessing(image), published(image))


@pytest.fixture(scope="module")
def network():
    return torchvision.models.get_model(SMALL, num_classes=7).eval()


@pytest.mark.parametrize(
    "write",
    [
        save_file,
        torch.save,
        lambda state, path: torch.save({"epoch": 3, "model": {f"module.{k}": v for k, v in state.items()}}, path),
        lambda state, path: torch.save({"state_dict": {f"net.{k}": v for k, v in state.items()}}, path),
    ],
)
def test_a_weights_file_sets_the_number_of_classes(tmp_path, network, write):
    write(network.state_dict(), tmp_path / "weights")
    classifier, x = Classifier(SMALL, str(tmp_path / "weights")), torch.randn(2, 3, 32, 32)
    assert classifier.classes == 7 and torch.equal(classifier.network(x), network(x))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda network: network, "could run code"),
        (lambda network: [1, 2], "no state_dict"),
        (lambda network: network.features.state_dict(), "missing, such as features.0.weight; .* unknown"),
        (lambda network: network.state_dict() | {"features.0.weight": torch.ones(64, 1, 3, 3)}, "1 of another shape"),
        (lambda network: {"features.gibq_bottleneck.mean": torch.ones(1)}, "already has a bottleneck"),
    ],
)
def test_unusable_weights_are_explained(tmp_path, network, content, message):
    torch.save(content(network), tmp_path / "weights.pt")
    with pytest.raises(ValueError, match=message):
        Classifier(SMALL, str(tmp_path / "weights.pt"))


def test_a_failed_download_names_the_way_out(monkeypatch):
    def offline(*args, **kwargs):
        raise OSError("no network")

    monkeypatch.setattr(torchvision.models.WeightsEnum, "get_state_dict", offline)
    with pytest.raises(ValueError, match=r"no network.*--weights"):
        Classifier(SMALL, "pretrained")


def test_a_subset_of_imagenet_is_matched_by_its_folder_names():
    pytest.importorskip("timm")
    classifier = Classifier(SMALL, "random")
    names = torchvision.models.get_model_weights(SMALL).DEFAULT.meta["categories"]
    assert [names[index] for index in classifier.outputs_for(["n01440764", "n03888257"])] == ["tench", "parachute"]
    assert classifier.outputs_for(["n01440764", "n00000000"]) is None and classifier.outputs_for(["a", "b"]) is None
