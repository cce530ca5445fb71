"""``gibq codec``: trains a small neural image codec, requantizes it, and measures it beside JPEG and WebP."""

import copy
import functools
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torchvision.transforms.functional import center_crop, resize
from tqdm.auto import tqdm

import torch_gibq as gibq
from torch_gibq._checks import check_amount, check_count
from torch_gibq.integrations.compressai import requantize, use_conditional_quantizer
from torch_gibq.recipes.data.images.batches import LossReport, random_part
from torch_gibq.recipes.data.images.loading import Images, load_images
from torch_gibq.recipes.images.classifier import PRETRAINED, Classifier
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


def run(
    *,
    data: str,
    model: str = "bmshj2018-hyperprior",
    checkpoint: str | None = None,
    quality: int | None = None,
    width: int = 32,
    latent_channels: int = 192,
    steps: int = 6000,
    finetune_steps: int = 500,
    distortion_weight: float = 0.0067,
    learning_rate: float = 2e-3,
    batch_size: int = 6,
    exact: bool = False,
    task: str | None = "resnet18",
    task_weights: str = PRETRAINED,
    train_images: int = 2000,
    test_images: int = 100,
    size: int = 256,
    seed: int = 0,
    out: str = "runs/codec",
    trainer: dict[str, Any] | None = None,
) -> None:
    """Train or load a CompressAI model, requantize it, and plot real bytes against PSNR and accuracy.

    Args:
        data: A folder of images, as for gibq image. Without labels, agreement stands in for accuracy.
        model: An architecture from CompressAI's zoo.
        checkpoint: Its weights, in place of training.
        quality: The level of the zoo's weights to download, in place of training.
        width: The channels of a new model's transforms.
        latent_channels: The channels of a new model's latent.
        steps: How long a new model trains, on crops of 128 pixels.
        finetune_steps: How long a copy then trains through a ConditionalQuantizer; 0 for not at all.
        distortion_weight: CompressAI's lambda. More gives larger files.
        learning_rate: Fine-tuning takes a tenth of it.
        batch_size: In training.
        exact: Make a codec that gives the model's very pixels at a step of one.
        task: A classifier, named as for gibq image, or null for none.
        task_weights: Its weights: pretrained, or a file.
        train_images: Keep at most this many training images in memory.
        test_images: Test on at most this many held-out images.
        size: They are resized and cut to squares of this side.
        seed: It decides the first weights, the crops and the choice of images.
        out: The output folder.
        trainer: Arguments of Lightning's Trainer, as in --trainer.precision bf16-mixed.
    """
    settings, folder = dict(locals()), Path(out).expanduser()
    for name in ("width", "latent_channels", "steps", "batch_size", "train_images", "test_images", "size"):
        check_count(f"--{name}", settings[name])
    check_count("--finetune_steps", finetune_steps, 0)
    for name in ("distortion_weight", "learning_rate"):
        check_amount(f"--{name}", settings[name])
    source, classifier = load_images(data), None if task is None else Classifier(task, task_weights)
    torch.manual_seed(seed)
    is_new = checkpoint is None and quality is None
    stock: Any = _new_model(model, width, latent_channels) if is_new else read_model(model, checkpoint, quality)
    requantize(stock, states=1, progress=False)  # A model that it refuses is refused before any training.
    images, _ = _read_all(random_part(source.train, train_images, seed))
    test, labels = _read_all(random_part(source.test, test_images, seed))
    test = [center_crop(resize(image, [size], antialias=True), [size]) for image in test]
    will_tune = finetune_steps > 0 and any(name.endswith("gaussian_conditional") for name, _ in stock.named_modules())
    is_written = {RESULTS: True, _PLOT: True, _CODEC: True, _STOCK: is_new, _TUNED: will_tune}
    prepare_folder(folder, [name for name in is_written if is_written[name]], inputs=[checkpoint, task_weights])
    print(f"Images: {source.description}. {len(images):,} train, {len(test):,} test.", flush=True)

    train = functools.partial(training.train, images=images, batch_size=batch_size, seed=seed, trainer=trainer or {})
    train = functools.partial(train, distortion_weight=distortion_weight)
    if is_new:
        train(stock, steps=steps, learning_rate=learning_rate)
    stock.update(force=True)
    if is_new:
        gibq.save(stock, folder / _STOCK)
    calibration = images[:: -(-len(images) // _CALIBRATION_IMAGES)]
    codecs = {"requantized": requantize(stock, calibration, exact=exact)}
    gibq.save(codecs["requantized"], folder / _CODEC)
    if will_tune:
        tuned = use_conditional_quantizer(copy.deepcopy(stock))
        gibq.calibrate(tuned, [next(iter(training.Crops(images, 64, seed)))])
        train(tuned, steps=finetune_steps, learning_rate=learning_rate / _TUNING_SLOWDOWN)
        codecs["fine-tuned"] = requantize(tuned, calibration)
        gibq.save(codecs["fine-tuned"], folder / _TUNED)

    network, accuracy_name = None, "agreement"
    if classifier is not None:
        network, outputs = classifier.on_pixels(), classifier.outputs_for(source.classes)
        codecs["for the task"] = copy.deepcopy(codecs["requantized"]).set_task(network)
        if outputs is not None and source.has_test_labels:
            labels, accuracy_name = [outputs[label] for label in labels], "accuracy"
        else:
            labels = [int(network(image[None] / 255).argmax()) for image in test]
    trials = [("stock model", "", curves.through_stock_model(stock, codecs["requantized"]))]
    trials += [(name, f"step {step:g}", curves.through_codec(codecs[name], step)) for name in codecs for step in _STEPS]
    trials += [(kind, f"quality {q}", curves.through_format(kind, q)) for kind in ("JPEG", "WebP") for q in _QUALITIES]
    points = [
        curves.Point(name, setting, *curves.measure(round_trip, test, network, labels))
        for name, setting, round_trip in tqdm(trials, "testing", leave=False, delay=1)
    ]
    _report(points, accuracy_name, settings, folder)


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
