"""``gibq image``: a camera runs the first layers of a classifier, and sends a few bytes to the rest."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn

import torch_gibq as gibq
from torch_gibq._plain_checks import check_amount, check_count
from torch_gibq.fitting.warnings import rehearsing
from torch_gibq.recipes.data.images.batches import ImageBatches, Preprocessing, random_part
from torch_gibq.recipes.data.images.loading import NO_LABEL, ImageTask, load_images
from torch_gibq.recipes.outputs import RESULTS, prepare_folder, write_json
from torch_gibq.recipes.regression.network import QuantizerName
from torch_gibq.recipes.regression.sweep import UNQUANTIZED, as_budgets
from torch_gibq.recipes.tables import format_table
from torch_gibq.running.models import device_of, find_module
from torch_gibq.running.tasks import Classification
from torch_gibq.surgery.sweeping import Sweep, SweepPoint, bytes_and_quality

from .classifier import PRETRAINED, RANDOM, Classifier
from .training import train_classifier

_BUDGETS = (2048, 8192)
_TRIAL_IMAGES = 8
_TRIAL_BITS = 64
_TASK = "classification"
_PLOT = "rate.png"
_TRAINED = "trained.safetensors"
_TUNED = ", fine-tuned"
_NOTABLE_EXCESS = 1.1


def run(
    *,
    data: str,
    dataset: str | None = None,
    download: bool = False,
    model: str = "resnet18",
    weights: str = PRETRAINED,
    size: int | None = None,
    mean: float | list[float] | None = None,
    std: float | list[float] | None = None,
    after: str | list[str] = "layer3",
    bits: float | list[float] | None = None,
    quantizer: QuantizerName = "auto",
    train: Literal["head", "model"] | None = None,
    epochs: int | None = None,
    finetune: Literal["bottleneck", "model"] | None = None,
    finetune_steps: int = 500,
    train_images: int | None = None,
    calibration_images: int = 1000,
    test_images: int | None = None,
    batch_size: int = 32,
    workers: int = 0,
    device: str = "cpu",
    save: bool = False,
    seed: int = 0,
    out: str = "runs/image",
) -> None:
    """Split an image classifier at a layer, and measure real bytes against accuracy on held-out images.

    Args:
        data: A folder of images, of class folders, of train and val folders or of MNIST-style idx files; or the
            root of --dataset. Without labels, agreement with the original model stands in for accuracy.
        dataset: The name of a torchvision dataset, such as CIFAR10.
        download: Let torchvision download --dataset into --data.
        model: A torchvision name, or timm/ and a timm name, such as timm/resnet18.a1_in1k.
        weights: pretrained, random, or a file with a state_dict, from safetensors or torch.save.
        size: The side of the model's input in pixels; by default that of the published weights.
        mean: Subtracted from pixels of 0 to 1, one value or three; by default that of the published weights.
        std: Then divides them; likewise.
        after: One or more layers to cut after, as in model.named_modules().
        bits: One or more budgets in bits an image; by default 2048 8192, which is 256 and 1,024 bytes.
        quantizer: The quantizer in the bottleneck; auto picks one on held-out images.
        train: First train the head, or the whole model, on the labels; the result is trained.safetensors.
        epochs: The most epochs of --train; by default enough for 200 steps. The best on held-out images is kept.
        finetune: After each insertion, train the bottleneck, or the whole model, to give the original outputs.
        finetune_steps: Of --finetune.
        train_images: Use at most this many of the training images; by default all.
        calibration_images: How many of them calibrate the bottleneck.
        test_images: Use at most this many of the held-out images; by default all.
        batch_size: In every pass.
        workers: Processes that decode images.
        device: Where the model runs, such as cuda.
        save: Write each model with its bottleneck, for gibq.load.
        seed: Of the choice of images, and of training.
        out: The output folder.
    """
    settings = dict(locals())
    layers = list(dict.fromkeys([after] if isinstance(after, str) else after))
    budgets = as_budgets(bits, _BUDGETS)
    folder = Path(out).expanduser()
    _check_flags(settings, layers, budgets, folder)
    budgets = sorted(set(budgets))
    torch.manual_seed(seed)

    task = load_images(data, dataset, download=download)
    classifier = Classifier(model, weights)
    network = classifier.network.to(device)
    preprocessing = _adjusted(classifier.preprocessing, size, mean, std)
    _check_model(network, layers, preprocessing.size)
    labels = _match_classes(classifier, task, train is not None, is_random=weights == RANDOM)
    test_labels = labels if task.has_test_labels else None

    train_set = random_part(task.train, train_images, seed)
    test_set = random_part(task.test, test_images, seed)
    calibration_set = random_part(train_set, calibration_images, seed)
    unreadable: dict[str, str] = {}
    batches = functools.partial(
        ImageBatches, preprocessing=preprocessing, unreadable=unreadable, batch_size=batch_size, workers=workers
    )
    calibration = batches(calibration_set, labels=None)
    test = batches(test_set, labels=test_labels)
    outputs = [RESULTS, _PLOT]
    if train is not None:
        outputs.append(_TRAINED)
    if save:
        outputs += itertools.starmap(_model_file, itertools.product(layers, budgets))
    prepare_folder(folder, outputs, inputs=[weights])
    print(f"Images: {task.description}. {len(calibration_set):,} calibrate, {len(test_set):,} test.")
    print(f"Model: {model} at {preprocessing.size} px, weights: {weights}.", flush=True)

    if train is not None:
        train_classifier(classifier, train_set, functools.partial(batches, labels=labels, shuffle=True), train, epochs)
        gibq.save(network, folder / _TRAINED)
        print(f"Trained the {train}. To skip that next time: --weights {folder / _TRAINED}", flush=True)
    _try_cuts(network, layers, calibration)

    if finetune is None and not save:
        result = gibq.sweep(network, layers, budgets, calibration, test, task=_TASK, quantizer=quantizer)
    else:  # A sweep needs only one calibration a layer, but keeps no model.
        points = []
        measure = functools.partial(bytes_and_quality, network, test, Classification(), "testing")
        for layer, budget in itertools.product(layers, budgets):
            inserted = gibq.insert(copy.deepcopy(network), layer, calibration, budget, _TASK, quantizer=quantizer)
            points.append(SweepPoint(layer, budget, *measure(gibq.split(inserted))))
            if finetune is not None:
                tuning = batches(random_part(train_set, finetune_steps * batch_size, seed), labels=None)
                gibq.finetune(inserted, tuning, steps=finetune_steps, train=finetune)
                points.append(SweepPoint(layer + _TUNED, budget, *measure(gibq.split(inserted))))
            if save:
                gibq.save(inserted, folder / _model_file(layer, budget))
        result = Sweep(points, "accuracy", measure(None)[1])

    if test_labels is None:
        result = dataclasses.replace(result, quality_name="agreement")
    report = {"data": task.description, "settings": settings, "preprocessing": dataclasses.asdict(preprocessing)}
    _report(result, report | {"unreadable": unreadable}, folder)
    if test_labels is not None and result.unquantized < 1.2 / classifier.classes:
        print("Even unquantized, the model only guesses. Check --size, --mean, --std and the order of the classes.")
    print(f"Wrote results.json{', the models' if save else ''} and rate.png to {folder}")


def _model_file(layer: str, budget: float) -> str:
    return f"{layer}-{budget:g}.safetensors"


def _check_flags(flags: dict[str, Any], layers: Sequence[str], budgets: Sequence[float], folder: Path) -> None:
    """Refuse what can be refused before any data are read."""
    if not (layers and budgets):
        raise ValueError("after and bits each need at least one value.")
    for budget in budgets:
        check_amount("bits", budget)
    least = {"size": 1, "epochs": 1, "finetune_steps": 1, "batch_size": 2, "workers": 0, "test_images": 1}
    for name, bound in (least | {"train_images": 2, "calibration_images": 2}).items():
        if flags[name] is not None:
            check_count(name, flags[name], bound)
    check_count("seed", flags["seed"], 0, most=2**32 - 1)
    if flags["weights"] == RANDOM and flags["train"] is None:
        raise ValueError("random weights classify nothing. Add --train model.")
    if flags["train"] is not None and Path(flags["weights"]).expanduser().resolve() == (folder / _TRAINED).resolve():
        raise ValueError(f"--train would overwrite its own --weights, {flags['weights']}. Choose another --out.")
    if flags["dataset"] is None and folder.resolve().is_relative_to(Path(flags["data"]).expanduser().resolve()):
        raise ValueError(f"{folder} lies inside --data, where its plot would count as an image. Choose another --out.")
    try:
        torch.zeros(1, device=flags["device"]).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"cannot use the device {flags['device']!r}: {str(error).splitlines()[0]}") from error


def _adjusted(
    published: Preprocessing, size: int | None, mean: float | list[float] | None, std: float | list[float] | None
) -> Preprocessing:
    changes: dict[str, Any] = {} if size is None else {"size": size, "resize": size}
    for name, given in (("mean", mean), ("std", std)):
        if given is not None:
            values = torch.tensor(given, dtype=torch.float64).view(-1)
            if len(values) not in (1, 3) or not values.isfinite().all() or (name == "std" and values.min() <= 0):
                raise ValueError(f"{name} needs one or three finite values, for std above 0, but is {given}.")
            changes[name] = values.expand(3).tolist()
    return dataclasses.replace(published, **changes)


def _check_model(network: nn.Module, layers: Sequence[str], size: int) -> None:
    for layer in layers:
        try:
            find_module(network, layer)
        except ValueError as error:
            top = ", ".join(name for name, _ in network.named_children())
            raise ValueError(f"--after: {error} The top level has {top}.") from None
    try:
        with torch.no_grad():
            network(torch.zeros(1, 3, size, size, device=device_of(network)))
    except (RuntimeError, AssertionError) as error:
        raise ValueError(f"the model does not take images of {size} px ({error}). Change --size.") from error


def _match_classes(classifier: Classifier, task: ImageTask, will_train: bool, is_random: bool) -> Sequence[int] | None:
    """The model's output for each class of the data, after a change of head if need be; None if there is none."""
    if will_train and task.train[0][1] == NO_LABEL:
        raise ValueError(f"--train needs labels, but the training images have none: {task.description}.")
    if will_train and (is_random or classifier.classes != len(task.classes)):
        classifier.reset_head(len(task.classes))
    if classifier.classes == 0:
        raise ValueError("this model was published without a head. Add --train head, with labelled images.")
    labels = classifier.outputs_for(task.classes)
    if not task.has_test_labels:
        print("The held-out images have no labels, so the measure is agreement with the original model.")
    elif labels is None:
        print(
            f"The model has {classifier.classes:,} classes and the data {len(task.classes):,}, so the measure is "
            "agreement with the original model. For accuracy, add --train head."
        )
    return labels


def _try_cuts(network: nn.Module, layers: Sequence[str], batches: ImageBatches) -> None:
    """Split on a few images, so that a cut inside a skip connection is refused before the long passes."""
    few = torch.stack(list(itertools.islice((image for (x,) in batches for image in x), _TRIAL_IMAGES)))
    for layer in layers:
        with rehearsing():
            gibq.split(gibq.insert(copy.deepcopy(network), layer, few, _TRIAL_BITS, _TASK, probes=1, progress=False))


def _report(result: Sweep, report: dict[str, Any], folder: Path) -> None:
    quality = result.quality_name
    rows = list(_rows(result))
    write_json(folder / RESULTS, report | {"results": rows})
    result.plot(folder / _PLOT)
    print(format_table(rows, {"bytes": ("Bytes", ".1f"), quality: (quality.capitalize(), ".1%")}))
    if any(point.packet_bytes > _NOTABLE_EXCESS * point.bits / 8 + 1 for point in result.points):
        print("Packets exceed their budget: the calibration images are too few, or unlike the held-out ones.")
    if report["unreadable"]:
        print(f"Unreadable files left out: {len(report['unreadable']):,}. results.json lists them.")


def _rows(result: Sweep) -> Iterator[dict[str, Any]]:
    for point in result.points:
        sizes = {"budget": point.bits, "bits": 8 * point.packet_bytes, "bytes": point.packet_bytes}
        yield {"model": f"after {point.layer}", **sizes, result.quality_name: point.quality}
    yield {"model": UNQUANTIZED, "budget": None, "bits": None, "bytes": None, result.quality_name: result.unquantized}
