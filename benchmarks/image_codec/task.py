"""The bytes that a classifier needs, from a hyperprior model."""

import copy
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from compressai.models import MeanScaleHyperprior
from torch import Tensor
from torch.nn.functional import interpolate, kl_div
from torchvision.transforms.functional import center_crop

from benchmarks.timing import print_table
from torch_gibq.integrations.compressai import requantize
from torch_gibq.recipes.codecs.pictures import read_image
from torch_gibq.recipes.images.classifier import Classifier

from .setup import Setup, length_at, mean_point, through

SIDE = 224
PLAIN_STEPS = (0.8, 1.3, 2, 3.2)
SEARCHED_STEPS = {3: (2.4, 4.8), 8: (3.4, 6.4)}


def show_task(setup: Setup) -> None:
    network = Classifier("timm/resnet18.a1_in1k", "pretrained").on_pixels()
    calibration = squares(setup.paths[::2][::5])
    test = squares(setup.paths[1::2][::2][:: setup.arguments.every])
    wanted = {id(x): network(x).log_softmax(1) for x in test}
    tasked = requantize(setup.model, calibration, network)
    plain = copy.deepcopy(tasked).set_task(None)

    def divergence(decoded: Tensor, x: Tensor) -> float:
        return float(kl_div(network(decoded).log_softmax(1), wanted[id(x)], reduction="sum", log_target=True))

    def rounded(x: Tensor, step: float) -> tuple[int, Tensor]:
        length, decoded = scaled_round_trip(setup.model, plain.geometry.padded(x), step)
        return length, decoded[..., :SIDE, :SIDE]

    trips = {"Requantized": [through(plain, step=step) for step in PLAIN_STEPS]}
    for effort, steps in ({0: PLAIN_STEPS} | SEARCHED_STEPS).items():
        trips[f"task=, effort={effort}"] = [through(tasked, step=step, effort=effort) for step in steps]
    curves = {name: [mean_point(trip, test, divergence) for trip in each] for name, each in trips.items()}
    for name, curve in curves.items():
        print(f"{name}:", "; ".join(f"{length:.0f} bytes at {kl:.3f}" for length, kl in curve))
    rows = []
    for step in (1, 1.5, 2.25):
        length, kl = mean_point(functools.partial(rounded, step=step), test, divergence)
        # A curve that never gets so poor gives its shortest files, which understates the saving.
        ours = [length_at(min(kl, curve[-1].quality), curve) for curve in curves.values()]
        rows.append((f"{kl:.3f}", f"{length:.0f}", *(f"{each:.0f} ({1 - each / length:.1%})" for each in ours)))
    print_table("Bytes for ResNet-18 (saved)", ("KL divergence", "Rounding", *curves), rows)


def squares(paths: Sequence[Path]) -> list[Tensor]:
    images = (read_image(path)[None] / 255 for path in paths)
    crops = (center_crop(x, [min(x.shape[2:])]) for x in images)
    return [interpolate(x, SIDE, mode="bilinear", antialias=True) for x in crops]


def scaled_round_trip(model: Any, x: Tensor, step: float) -> tuple[int, Tensor]:
    """Plain rounding of the latent over a step, through the model's own coder."""
    y = model.g_a(x)
    has_means = isinstance(model, MeanScaleHyperprior)
    conditional = model.gaussian_conditional
    z = model.h_a(y if has_means else y.abs())
    side = model.entropy_bottleneck.compress(z)
    parameters = model.h_s(model.entropy_bottleneck.decompress(side, z.shape[2:]))
    scales, means = parameters.chunk(2, 1) if has_means else (parameters, 0)
    indexes = conditional.build_indexes(scales / step)
    strings = conditional.compress((y - means) / step, indexes)
    return len(side[0] + strings[0]), model.g_s(conditional.decompress(strings, indexes) * step + means).clamp(0, 1)
