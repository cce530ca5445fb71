import json
import os
import shutil
from collections import OrderedDict

import pytest
import torch
import torchvision
from matplotlib.image import imread
from PIL import Image
from safetensors.torch import load_file
from torch import nn
from torchvision.models.resnet import BasicBlock
from torchvision.transforms import functional

import torch_gibq as gibq
from torch_gibq.recipes import cli
from torch_gibq.training.tuning.judge import Judge

COLOURS = {"blue": 2, "green": 1, "red": 0}
FLAGS = ("--size", 16, "--mean", 0.5, "--std", 0.25, "--bits", 32, "--batch_size", 16)


def small_network(classes=1000):
    stem = nn.Sequential(nn.Conv2d(3, 16, 4, 4), nn.BatchNorm2d(16), nn.ReLU())
    layers = OrderedDict(stem=stem, layer3=BasicBlock(16, 16), flatten=nn.Flatten(), fc=nn.Linear(256, classes))
    return nn.Sequential(layers).eval()


@pytest.fixture(scope="module", autouse=True)
def small_resnet():
    """In place of torchvision's ResNet-18, with the same "pretrained" weights every time."""

    def get_model(name, weights):
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return small_network()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torchvision.models, "get_model", get_model)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Noise in which one colour is a little stronger."""
    root, random = tmp_path_factory.mktemp("colours"), torch.Generator().manual_seed(0)
    for part, count in (("train", 43), ("val", 20)):
        for colour, channel in COLOURS.items():
            (root / part / colour).mkdir(parents=True)
            images = 0.8 * torch.rand(count, 3, 16, 16, generator=random)
            images[:, channel] += 0.2
            for index, pixels in enumerate(images):
                functional.to_pil_image(pixels).save(root / part / colour / f"{index}.png")
    (root / "val" / "red" / "broken.png").write_text("not found")
    return root


@pytest.fixture(scope="module")
def weights(folder, small_resnet, tmp_path_factory):
    out = tmp_path_factory.mktemp("trained")
    image(folder, out, "--weights", "random", "--train", "model", "--epochs", 6)
    return out / "trained.safetensors"


def image(data, out, *flags):
    assert cli.main(list(map(str, ["image", "--data", data, "--out", out, *FLAGS, *flags]))) == 0
    return json.loads((out / "results.json").read_text())["results"]


@pytest.mark.slow
def test_each_layer_and_budget_gets_a_row(folder, weights, tmp_path, capsys):
    *rows, unquantized = image(folder, tmp_path, "--weights", weights, "--after", "stem", "layer3", "--bits", 64, 0)
    assert [(row["model"], row["budget"]) for row in rows] == [
        (f"after {layer}", bits) for layer in ("stem", "layer3") for bits in (0, 64)
    ]
    printed = capsys.readouterr()
    for row in rows:
        assert row["bytes"] == pytest.approx(row["budget"] / 8, rel=0.25)
        assert row["accuracy"] > 0.9 if row["budget"] else row["accuracy"] == pytest.approx(1 / 3)
        assert f"{row['bytes']:.1f}" in printed.out and f"{row['accuracy']:.1%}" in printed.out
    assert unquantized["accuracy"] > 0.9 and imread(tmp_path / "rate.png").std() > 0
    assert "exceed" not in printed.out and "only guesses" not in printed.out
    assert "broken.png" in printed.err and "Unreadable files left out: 1" in printed.out


@pytest.mark.slow
def test_the_saved_model_gives_the_reported_figures_on_torchvisions_reading_of_the_folder(
    folder, weights, tmp_path, monkeypatch
):
    # So few images cannot prove a gain, and the tuned model would be the plain one.
    monkeypatch.setattr(Judge, "_is_harmless", lambda judge, trial: True)
    flags = ("--weights", weights, "--save")
    image(folder, tmp_path / "plain", *flags)
    _, tuned, _ = image(folder, tmp_path / "tuned", *flags, "--finetune", "bottleneck", "--finetune_steps", 60)
    assert tuned["model"] == "after layer3, fine-tuned"
    samples = [sample for sample in torchvision.datasets.ImageFolder(folder / "val").imgs if "broken" not in sample[0]]
    x = torch.stack([(functional.to_tensor(Image.open(path)) - 0.5) / 0.25 for path, _ in samples])
    sender, receiver = gibq.split(gibq.load(small_network(3), tmp_path / "tuned" / "layer3-32.safetensors"))
    plain_sender, _ = gibq.split(gibq.load(small_network(3), tmp_path / "plain" / "layer3-32.safetensors"))
    packets = sender(x)
    assert packets != plain_sender(x)
    is_right = receiver(packets).argmax(1) == torch.tensor([label for _, label in samples])
    assert sum(map(len, packets)) / len(x) == pytest.approx(tuned["bytes"])
    assert is_right.double().mean().item() == pytest.approx(tuned["accuracy"])


@pytest.mark.slow
def test_without_labels_agreement_stands_in_whether_or_not_models_are_kept(folder, tmp_path, capsys):
    swept = image(folder / "train" / "red", tmp_path, "--bits", 200)
    assert "no labels, so the measure is agreement" in capsys.readouterr().out
    assert 0 < swept[0]["agreement"] < swept[1]["agreement"] == 1 and "accuracy" not in swept[0]
    assert image(folder / "train" / "red", tmp_path, "--bits", 200, "--save") == list(map(pytest.approx, swept))


@pytest.mark.slow
def test_other_classes_give_agreement_until_a_head_is_trained(folder, tmp_path, capsys):
    assert "agreement" in image(folder, tmp_path)[0]
    assert "1,000 classes and the data 3" in capsys.readouterr().out
    assert image(folder, tmp_path, "--train", "head", "--epochs", 3)[-1]["accuracy"] > 0.9
    trained, original = load_file(tmp_path / "trained.safetensors"), torchvision.models.get_model("resnet18", None)
    assert [key for key, value in original.state_dict().items() if not value.equal(trained[key])] == [
        "fc.weight",
        "fc.bias",
    ]


@pytest.mark.slow
def test_packets_far_over_their_budget_are_pointed_out(folder, weights, tmp_path, capsys):
    data = shutil.copytree(folder / "train", tmp_path / "data" / "train").parent
    (data / "val").mkdir()
    for index in range(8):
        functional.to_pil_image(torch.rand(3, 4, 4).round()).save(data / "val" / f"{index}.png")
    row, _ = image(data, tmp_path / "out", "--weights", weights)
    # This checks only the premise: the command speaks up from 44 bits at a budget of 32. A coder that spends less on
    # unlike images is a better one, so asking for twice the budget would be wrong.
    assert row["bits"] > 48
    assert "exceed their budget" in capsys.readouterr().out


@pytest.mark.slow
def test_a_model_that_only_guesses_is_pointed_out(folder, weights, tmp_path, capsys):
    image(folder, tmp_path, "--weights", weights, "--mean", "[-5, 0.5, 0.5]")
    assert "only guesses" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--after layer33", "The top level has stem, layer3, flatten, fc"),
        ("--after layer3.conv1", "cannot split after 'layer3.conv1'"),
        ("--model resnet19", "resnet18"),
        ("--weights nowhere.pt", "no weights file nowhere.pt"),
        ("--weights random", "Add --train model"),
        ("--data {}/train/red --train head", "needs labels"),
        ("--train head --weights old/trained.safetensors --out old", "would overwrite"),
        ("--size 40", "does not take images of 40 px"),
        ("--std 0", "std"),
        ("--mean 0.1 0.2", "one or three"),
        ("--bits -8", "-8"),
        ("--test_images 0", "test_images"),
        ("--device abacus", "abacus"),
        ("--out {}/runs", "inside --data"),
    ],
)
def test_bad_input_ends_in_one_line_that_names_it(folder, tmp_path, capsys, flags, cause):
    arguments = ["image", "--data", folder, "--out", tmp_path, *FLAGS, *(flag.format(folder) for flag in flags.split())]
    assert cli.main(list(map(str, arguments))) == 2
    line = capsys.readouterr().err.splitlines()[-1]
    assert line.startswith("gibq: error:") and cause in line
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.skipif("GIBQ_FASHION_MNIST" not in os.environ, reason="GIBQ_FASHION_MNIST is not set")
def test_a_timm_network_learns_fashion_mnist_and_keeps_its_accuracy_in_32_bytes(tmp_path):
    pytest.importorskip("timm")
    model = ("--model", "timm/test_resnet", "--weights", "random", "--train", "model", "--size", 32, "--bits", 256)
    sizes = ("--train_images", 3000, "--calibration_images", 400, "--test_images", 400, "--batch_size", 32)
    coded, unquantized = image(os.environ["GIBQ_FASHION_MNIST"], tmp_path, *model, *sizes)
    assert unquantized["accuracy"] > 0.6 and coded["accuracy"] > unquantized["accuracy"] - 0.03
    assert coded["bytes"] == pytest.approx(32, rel=0.05)
