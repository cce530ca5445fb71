"""What is sent over the link in the image recipe: a split classifier's packets, or the image as WebP."""

import contextlib
import functools
import io
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

import torch_gibq as gibq
from torch_gibq.recipes.codecs.pictures import image_file, read_image
from torch_gibq.recipes.data.images.batches import ImageBatches, random_part
from torch_gibq.recipes.data.images.loading import load_images
from torch_gibq.recipes.images.classifier import Classifier
from torch_gibq.running.models import copy_model
from torch_gibq.running.tasks.base import main_output

from .schemes import Codec, Projection
from .sources import Source

_BATCH = 20
_CALIBRATION_IMAGES = 500
_TRIAL_IMAGES = 100
_WEBP_SETTINGS = (
    (8, 5),
    (8, 50),
    (5, 20),
    (4, 20),
    (4, 50),
    (3, 20),
    (3, 50),
    (2, 20),
    (2, 50),
    (1, 20),
    (1, 50),
    (1, 80),
)
"""By how much an image is shrunk, and the quality, from the shortest file to the longest."""
_AMPLIFICATIONS = (1.0, 1.25, 1.6)


def image_source(data: str, classifier: Classifier, after: str, most_bytes: int, samples: int, seed: int) -> Source:
    task = load_images(data)
    network = classifier.network.requires_grad_(False)
    labels = classifier.outputs_for(task.classes) if task.has_test_labels else None

    def read(images: Any, count: int, labels: Sequence[int] | None) -> tuple[Tensor, Tensor]:
        """Without labels, the original model's answers stand in."""
        batches = ImageBatches(
            random_part(images, count, seed), classifier.preprocessing, labels, {}, batch_size=_BATCH
        )
        pairs = [(x, y[0] if y else _answers(network, x)) for x, *y in batches]
        return torch.cat([x for x, _ in pairs]), torch.cat([y for _, y in pairs])

    calibration, answers = read(task.train, _CALIBRATION_IMAGES, None)
    parts = {"trial": (calibration[:_TRIAL_IMAGES], answers[:_TRIAL_IMAGES]), "test": read(task.test, samples, labels)}
    model = copy_model(network)
    gibq.insert(model, after, calibration, 8 * most_bytes, "classification", quantizer="trellis", cap=True)
    sender, receiver = gibq.split(model)

    def wrong(part: str, answers: Sequence[Tensor]) -> float:
        return 100 * float((torch.cat(list(answers)) != parts[part][1]).float().mean())

    def send(part: str, max_bytes: int) -> list[bytes]:
        return [packet for x in parts[part][0].split(_BATCH) for packet in sender(x, max_bytes=max_bytes)]

    def error(part: str, packets: Sequence[bytes | None]) -> float:
        return wrong(part, [_answers(receiver, packets[n : n + _BATCH]) for n in range(0, len(packets), _BATCH)])

    webp = _WebP(classifier, {name: x for name, (x, _) in parts.items()})
    others = {"WebP": Codec(webp.send, lambda part, files: wrong(part, webp.answers(files)))}
    projection = _projection(sender, receiver, calibration, parts["test"][0], functools.partial(wrong, "test"))
    error_name = "Top-1 error (%)" if labels is not None else "Changed answers (%)"
    return Source(f"{task.description}, cut after {after}", error_name, Codec(send, error), projection, others)


def _answers(model: nn.Module, batch: Any) -> Tensor:
    return main_output(model(batch)).argmax(1)


def _projection(sender: Any, receiver: Any, calibration: Tensor, test: Tensor, wrong: Any) -> Projection:
    """Analog values get the best of a few amplifications on the test images themselves, which favours them."""
    cut = sender.site.cut
    bottleneck = sender.bottleneck
    name = sender.site.signature.inputs[0].name

    def slots(x: Tensor) -> Tensor:
        found = cut.collect({name: x}, sender.run)
        return bottleneck.analyze([each.features for each in found], bottleneck.positions({}, found))[0]

    def answers(values: Tensor) -> Tensor:
        def decode(blanks: Any) -> list[Tensor]:
            return bottleneck.synthesize(values.view(len(values), *shape), bottleneck.positions({}, blanks))

        return main_output(cut.exchange({name: test[: len(values)]}, receiver.run, decode)).argmax(1)

    def error(estimate: Tensor) -> float:
        return min(wrong([answers(factor * part) for part in estimate.split(_BATCH)]) for factor in _AMPLIFICATIONS)

    known, new = (torch.cat([*map(slots, x.split(_BATCH))]) for x in (calibration, test))
    shape = known.shape[1:]
    return Projection(known.flatten(1), new.flatten(1), error)


class _WebP:
    """Sends each image as the longest of some WebP files that fits. The receiver runs the whole classifier."""

    def __init__(self, classifier: Classifier, images: dict[str, Tensor]) -> None:
        steps = classifier.preprocessing
        self._network = classifier.on_pixels()
        self._side = steps.size
        self._mean, deviation = (torch.tensor(values).view(3, 1, 1) for values in (steps.mean, steps.std))
        self._files = {name: [self._ladder(x * deviation + self._mean) for x in part] for name, part in images.items()}

    def send(self, part: str, max_bytes: int) -> list[bytes]:
        return [max((b"", *(file for file in files if len(file) <= max_bytes)), key=len) for files in self._files[part]]

    def answers(self, files: Sequence[bytes | None]) -> list[Tensor]:
        images = torch.stack([*map(self._opened, files)])
        return [_answers(self._network, x) for x in images.split(_BATCH)]

    def _ladder(self, image: Tensor) -> list[bytes]:
        def file(shrink: int, quality: int) -> bytes:
            small = interpolate(image[None], max(1, self._side // shrink), mode="bicubic", antialias=True)[0]
            return image_file((255 * small).round().clamp(0, 255).byte(), "WEBP", quality=quality)

        return [file(*setting) for setting in _WEBP_SETTINGS]

    def _opened(self, file: bytes | None) -> Tensor:
        image = self._mean
        with contextlib.suppress(ValueError):  # A frame that is lost or empty leaves the mean colour.
            image = read_image(io.BytesIO(file or b"")) / 255
        return interpolate(image[None], self._side, mode="bicubic")[0]
