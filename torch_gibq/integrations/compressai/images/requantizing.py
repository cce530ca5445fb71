"""One call from a trained CompressAI model to a better codec."""

import contextlib
import copy
import math
import random
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, MOST_TOLERANCE
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.conditional import ENOUGH_VALUES
from torch_gibq.fitting.prediction import Example
from torch_gibq.fitting.warnings import warn
from torch_gibq.layers.conditional import ConditionalQuantizer
from torch_gibq.running.models import copy_model, dtype_of, unwrap
from torch_gibq.running.tasks import TaskSpec

from .codec import OCTAVES, ImageCodec
from .inputs import each_image
from .packet import LEVELS_PER_OCTAVE
from .passes import Reader, Recorder, Replay, Writer

_MOST_CROPS, _CROP_SIDE = 96, 256
_MOST_IMAGES = 4096
_TRIAL_CROPS = 8
_AMPLIFICATION_STEPS, _MOST_AMPLIFICATION_STEPS, _DAMPING = (1.0, 0.3, 0.05), 4, 0.01
_FRAME_BYTES, _NOTABLE_LOSS = 32, 0.2
_TOLERANCE_MARGIN = 8
_COSTLY_TOLERANCE = 1e-3

Prepared = tuple[Tensor, Tensor | None, Any]


@torch.inference_mode(False)
def requantize(
    model: nn.Module,
    images: Any = None,
    task: Any = None,
    *,
    objective: TaskSpec | None = None,
    rounds: int = 3,
    states: int = 128,
    tolerance: float | None = None,
    progress: bool = True,
) -> ImageCodec:
    """Return a codec that needs fewer bytes than a trained CompressAI model, at any rate. The model stays as it is.

    Args:
        model: A factorized, hyperprior, checkerboard or ELIC model, whose layers may have been changed.
        images: A few dozen images like those to be sent, from 0 to 1: a batch, a list or a loader. Without any, the
            codec keeps Gaussian tables. It may then save nothing, but two machines can each build the same one.
        task: A network that will read the decoded images, from 0 to 1. The sender then gives each region the step
            that the network deserves there. The receiver does not need it.
        objective: What counts in the network's output, as ``task`` does for ``insert``: ``"classification"``,
            ``"mse"`` or a function of the output. By default logits are a classification, and all else is ``"mse"``.
        rounds: How often the sender tries a packet on the task, and steers its errors away from what the task reacts
            to. With 0 it only picks the regions' steps, which is faster.
        states: As for :class:`ConditionalQuantizer`.
        tolerance: By what share two machines' scales may differ. By default it is measured on ``images``.
        progress: Show a bar.

    Raises:
        ValueError: If the model has a pixel-by-pixel context, or the images do not suit it.
    """
    with naming_errors("requantize"):
        stream = iter(()) if images is None else islice(each_image(images), _MOST_IMAGES)
        first = list(islice(stream, 1))
        if images is not None and not first:
            raise ValueError("images is empty. Pass at least one, or None.")
        codec = ImageCodec(model, states, first[0].shape[1] if first else 3)
        codec.set_task(task, objective, rounds=rounds)
        crops = [codec.prepare(crop) for crop in _random_crops(chain(first, stream), codec.geometry.stride)]
        if tolerance is None and crops:
            tolerance = _measured_tolerance(codec, crops[:_TRIAL_CROPS])
        _fit_predictors(codec, crops)
        for index, octave in enumerate(tqdm(OCTAVES, "fitting tables", leave=False, disable=not progress, delay=1)):
            options: dict[str, Any] = {} if tolerance is None else {"tolerance": tolerance}
            quantizer = ConditionalQuantizer(states, **options).to(codec.quantizers[index].header)
            if crops:
                quantizer.fit(_latents(codec, crops, octave), distributed=False)
            codec.quantizers[index] = quantizer.eval()
            if crops:
                codec.amplification[index] = _best_amplification(codec, crops[: 2 * _TRIAL_CROPS], octave)
        if crops and not codec.expects_task:
            _warn_if_worse(codec, copy_model(unwrap(model)).to(dtype_of(codec)).eval(), crops[:_TRIAL_CROPS])
    return codec


def _random_crops(images: Iterator[Tensor], stride: int) -> list[Tensor]:
    """Return a uniform sample of the images' squares. They hold whole tiles, so that no padding is learned from."""
    chance, kept, seen = random.Random(0), list[Tensor](), 0
    for image in images:
        sides = [min(side, max(stride, min(side, _CROP_SIDE) // stride * stride)) for side in image.shape[2:]]
        for _ in range(min(_MOST_CROPS, max(1, image[0, 0].numel() // _CROP_SIDE**2))):
            top, left = (chance.randint(0, whole - side) for whole, side in zip(image.shape[2:], sides, strict=True))
            place, seen = len(kept) if seen < _MOST_CROPS else chance.randint(0, seen), seen + 1
            if place < _MOST_CROPS:
                kept[place : place + 1] = [image[..., top : top + sides[0], left : left + sides[1]].clone()]
    chance.shuffle(kept)
    return kept


def _fit_predictors(codec: ImageCodec, crops: Sequence[Prepared]) -> None:
    examples: list[list[Example]] = [[] for _ in codec.predictors]
    for padded, y, regions in crops:
        codec.send(recorder := Recorder(codec.setting(0, regions)._replace(amplification=(0, 0, 0))), padded, y)
        for own, (values, scales, means, decoded) in zip(examples, recorder.latents, strict=True):
            parts = (values, decoded, scales) if means is None else (values - means, decoded - means, scales)
            own.append(Example(*(part.float().cpu() for part in parts)))
    for predictor, own in zip(codec.predictors, examples, strict=True):
        predictor.fit(own)


def _latents(codec: ImageCodec, crops: Sequence[Prepared], octave: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield latents and their scales over a step of one, from crops that are coded all across the octave."""
    chance, values = random.Random(octave), 0
    for index in range(max(len(crops), 8)):
        padded, y, regions = crops[(index + octave * len(crops) // 2) % len(crops)]
        setting = codec.setting(LEVELS_PER_OCTAVE * octave, regions)
        setting = setting._replace(step=setting.step * 2 ** chance.uniform(-0.5, 0.5))
        codec.send(recorder := Recorder(setting), padded, y)
        yield from recorder.residuals
        values += sum(latent.y.numel() for latent in recorder.latents)
        if values >= ENOUGH_VALUES:
            return


def _best_amplification(codec: ImageCodec, crops: Sequence[Prepared], octave: int) -> Tensor:
    """Take one step of Gauss and Newton towards the best mean PSNR. Images are nearly linear in the amplification."""
    usual, steps = codec.amplification[OCTAVES.index(octave)].cpu().double(), torch.tensor(_AMPLIFICATION_STEPS).diag()

    def errors(crop: Prepared, amplification: Tensor) -> Tensor:
        setting = codec.setting(LEVELS_PER_OCTAVE * octave, crop[2])._replace(amplification=amplification.tolist())
        sent = codec.send(writer := Writer(setting), *crop[:2])
        decoded = codec.receive(Reader(setting, writer.payloads), sent["shape"], len(sent["strings"]))
        return (decoded - crop[0]).flatten().nan_to_num(0, 0, 0).cpu().double()

    curvature, slope = 1e-9 * torch.eye(len(usual), dtype=torch.float64), torch.zeros_like(usual)
    for crop in crops:
        start = errors(crop, usual)
        changes = torch.stack([errors(crop, usual + step) - start for step in steps])
        size = start.square().sum() + 1e-6 * len(start)
        curvature, slope = curvature + changes @ changes.T / size, slope + changes @ start / size
    moves = torch.linalg.solve(curvature + _DAMPING * curvature.diag().diag(), -slope)
    return usual + steps.double() @ moves * min(1, _MOST_AMPLIFICATION_STEPS / (moves.abs().max() + 1e-9))


@torch.no_grad()
def _warn_if_worse(codec: ImageCodec, stock: nn.Module, crops: Sequence[Prepared]) -> None:
    """A model that changes its latent in ways of its own may not suit the stand-ins."""
    limits, errors = [], []
    for padded, _, _ in crops:
        output = stock(padded)
        bits = -torch.stack([likelihoods.log2().sum() for likelihoods in output["likelihoods"].values()]).sum()
        limits.append(int(bits.nan_to_num(0, 0, 0) / 8) + _FRAME_BYTES)
        errors.append((output["x_hat"].clamp(0, 1) - padded).square().mean())
    images = [padded for padded, _, _ in crops]
    with contextlib.suppress(ValueError):  # The model's estimate may be less than any real packet.
        ours = sum(
            (new - old).square().mean() for new, old in zip(codec(images, max_bytes=limits), images, strict=True)
        )
        if (loss := 10 * math.log10((ours + 1e-9) / (sum(errors) + 1e-9))) > _NOTABLE_LOSS:
            warn(f"At the model's own rate, this codec's PSNR is {loss:.1f} dB lower than the model's. Keep the model.")


def _measured_tolerance(codec: ImageCodec, crops: Sequence[Prepared]) -> float:
    """Another machine's rounding errors are of the size of this one's, which float64 shows."""
    single, double = (copy.deepcopy(codec).cpu().to(dtype) for dtype in (torch.float32, torch.float64))
    error = 0.0
    for padded, _, _ in crops:
        sent = single.send(recorder := Recorder(single.setting(0)), padded.cpu().float())
        double.receive(replay := Replay(double.setting(0), recorder), sent["shape"], len(sent["strings"]))
        error = max(error, replay.largest_error)
    if _TOLERANCE_MARGIN * error > _COSTLY_TOLERANCE:
        warn(
            f"This model's scales move by a share of {error:.2g} with rounding errors, so packets that decode on any "
            "machine take notably more bytes. If both ends are alike, pass tolerance=1e-4."
        )
    return float(f"{min(max(_TOLERANCE_MARGIN * error, LEAST_TOLERANCE), MOST_TOLERANCE):.1e}")
