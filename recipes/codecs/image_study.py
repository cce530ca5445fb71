"""``gibq codec`` on images: trains a small codec, requantizes it, and measures it beside JPEG and WebP."""

import copy
import functools
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.transforms.functional import center_crop, resize
from tqdm.auto import tqdm

import torch_gibq as gibq
from torch_gibq.integrations.compressai import requantize, use_conditional_quantizer
from torch_gibq.recipes.data.images.batches import LossReport, random_part
from torch_gibq.recipes.data.images.loading import Images, load_images
from torch_gibq.recipes.images.classifier import Classifier
from torch_gibq.recipes.outputs import RESULTS, prepare_folder, write_json
from torch_gibq.recipes.tables import format_table

from . import curves, training
from .models import architecture, read_model
from .pictures import read_image

_STEPS = (0.5, 0.7, 1.0, 1.4, 2.0, 3.0)
_QUALITIES = (5, 10, 25, 50, 75)
_CALIBRATION_IMAGES = 256
_TUNING_SLOWDOWN = 10
_STOCK = "model.safetensors"
_CODEC = "codec.safetensors"
_TUNED = "finetuned.safetensors"
_PLOT = "rate.png"


def study_images(flags: SimpleNamespace) -> None:
    """The flags are those of ``gibq codec``."""
    folder = Path(flags.out).expanduser()
    source = load_images(flags.data)
    classifier = None if flags.task is None else Classifier(flags.task, flags.task_weights)
    torch.manual_seed(flags.seed)
    is_new = flags.checkpoint is None and flags.quality is None
    stock: Any = (
        _new_model(flags.model, flags.width, flags.latent_channels)
        if is_new
        else read_model(flags.model, flags.checkpoint, flags.quality)
    )
    requantize(stock, states=1, progress=False)  # A model that it refuses is refused before any training.
    images, _ = _read_all(random_part(source.train, flags.train_images, flags.seed))
    test, labels = _read_all(random_part(source.test, flags.test_images, flags.seed))
    test = [center_crop(resize(image, [flags.size], antialias=True), [flags.size]) for image in test]
    will_tune = flags.finetune_steps > 0 and any(
        name.endswith("gaussian_conditional") for name, _ in stock.named_modules()
    )
    is_written = {RESULTS: True, _PLOT: True, _CODEC: True, _STOCK: is_new, _TUNED: will_tune}
    prepare_folder(
        folder, [name for name in is_written if is_written[name]], inputs=[flags.checkpoint, flags.task_weights]
    )
    print(f"Images: {source.description}. {len(images):,} train, {len(test):,} test.", flush=True)

    train = functools.partial(
        training.train, images=images, batch_size=flags.batch_size, seed=flags.seed, trainer=flags.trainer or {}
    )
    train = functools.partial(train, distortion_weight=flags.distortion_weight)
    if is_new:
        train(stock, steps=flags.steps, learning_rate=flags.learning_rate)
    stock.update(force=True)
    if is_new:
        gibq.save(stock, folder / _STOCK)
    calibration = images[:: -(-len(images) // _CALIBRATION_IMAGES)]
    codecs = {"requantized": requantize(stock, calibration, exact=flags.exact)}
    gibq.save(codecs["requantized"], folder / _CODEC)
    if will_tune:
        tuned = use_conditional_quantizer(copy.deepcopy(stock))
        gibq.calibrate(tuned, [next(iter(training.Crops(images, 64, flags.seed)))])
        train(tuned, steps=flags.finetune_steps, learning_rate=flags.learning_rate / _TUNING_SLOWDOWN)
        codecs["fine-tuned"] = requantize(tuned, calibration)
        gibq.save(codecs["fine-tuned"], folder / _TUNED)

    network = None
    accuracy_name = "agreement"
    if classifier is not None:
        network = classifier.on_pixels()
        outputs = classifier.outputs_for(source.classes)
        codecs["for the task"] = copy.deepcopy(codecs["requantized"]).set_task(network)
        if outputs is not None and source.has_test_labels:
            labels = [outputs[label] for label in labels]
            accuracy_name = "accuracy"
        else:
            labels = [int(network(image[None] / 255).argmax()) for image in test]
    trials = [("stock model", "", curves.through_stock_model(stock, codecs["requantized"]))]
    trials += [(name, f"step {step:g}", curves.through_codec(codecs[name], step)) for name in codecs for step in _STEPS]
    trials += [(kind, f"quality {q}", curves.through_format(kind, q)) for kind in ("JPEG", "WebP") for q in _QUALITIES]
    points = [
        curves.Point(name, setting, *curves.measure(round_trip, test, network, labels))
        for name, setting, round_trip in tqdm(trials, "testing", leave=False, delay=1)
    ]
    _report(points, accuracy_name, vars(flags), folder)


def _new_model(name: str, width: int, latent_channels: int) -> nn.Module:
    kind = architecture(name)
    try:
        return kind(width) if name.lower().startswith("cheng") else kind(width, latent_channels)
    except (RuntimeError, AssertionError, ValueError) as error:
        raise ValueError(f"{name} cannot have --width {width} and --latent_channels {latent_channels}.") from error


def _read_all(images: Images) -> tuple[list[Tensor], list[int]]:
    pictures = []
    labels = []
    losses = LossReport()
    for index in range(len(images)):
        source, label = images[index]
        try:
            pictures.append(read_image(source, functools.partial(losses.note, source)))
            labels.append(label)
        except ValueError as error:
            print(f"Skipping a file: {error}", file=sys.stderr)
    if not pictures:
        raise ValueError("none of the images can be read.")
    return pictures, labels


def _report(points: list[curves.Point], accuracy_name: str, settings: dict[str, Any], folder: Path) -> None:
    columns = {"bits_per_pixel": ("Bits a pixel", ".3f"), "psnr": ("PSNR (dB)", ".2f")}
    rows = [{"model": f"{point.codec} {point.setting}", **point._asdict()} for point in points]
    print(format_table(rows, columns | {"accuracy": (accuracy_name.capitalize(), ".1%")}))
    report = {"settings": settings, "accuracy_is": accuracy_name, "points": [point._asdict() for point in points]}
    write_json(folder / RESULTS, report)
    curves.plot(points, accuracy_name, folder / _PLOT)
    print(f"The codec, the table and rate.png are in {folder}.")
