"""Makes a codec of any trained autoencoder."""

import contextlib
import math
from itertools import chain, islice
from typing import Any

import torch
from torch import Tensor

from torch_gibq._checks import check_amount, check_choice, is_array
from torch_gibq.coding.grids import GRID_STATES
from torch_gibq.errors import naming_errors
from torch_gibq.fitting.warnings import warn

from .calibration import MOST_INPUTS, Plan, calibrate_codec, sample_crops
from .codec import LatentCodec
from .geometry import INPUT_ERRORS, UnsuitedSizesError, cropped
from .inputs import each_array, each_input
from .model import Form, read_form

_EXAMPLE_SIDES = {1: 1 << 16, 2: 256}
_MOST_AUDIO_CHANNELS = 8
_PIXEL_SLACK = 0.01
_JUDGED_CROPS = 8
_LEAST_GAIN_OVER_NOTHING = 0.1


@torch.inference_mode(False)
def fit_latent_codec(
    encoder: Any,
    decoder: Any,
    data: Any,
    bits_per_position: float,
    distortion: Any = "mse",
    *,
    states: int = 128,
    progress: bool = True,
) -> LatentCodec:
    """Return a codec that writes files of any size and rate, from a trained autoencoder, which stays as it is.

    It finds the strides by running the networks. If they take only one size, it codes larger inputs in tiles of that
    size. It fits a :class:`ContextQuantizer` to the latent, and keeps a trellis or plain rounding, whichever gives the
    better held-out files.

    Args:
        encoder, decoder: As for :class:`LatentCodec`. Both must be deterministic: of a VAE, give the mean.
        data: Inputs like those to be sent: a batch, a loader, or a list of any sizes. A few hundred are best. If all
            are images from 0 to 1, or uint8 or uint16, the codec takes only such images and clamps its outputs.
        bits_per_position: The mean bits for each position of the latent at ``step=1``, on data like these.
        distortion: ``"mse"``, ``"ms-ssim"`` for images, ``"spectral"`` for waveforms, or a differentiable function of
            a decoded batch and its original. It chooses the grid, and ``effort`` keeps it small.
        states: The size of the trellis to try, as for :class:`ContextQuantizer`.
        progress: Show bars.

    Example:
        >>> encoder, decoder = torch.nn.PixelUnshuffle(2), torch.nn.PixelShuffle(2)
        >>> codec = fit_latent_codec(encoder, decoder, torch.rand(4, 3, 32, 32), bits_per_position=24)
        >>> codec.decompress(codec.compress(torch.rand(1, 3, 30, 50), effort=2)).shape
        torch.Size([1, 3, 30, 50])
    """
    with naming_errors("fit_latent_codec"):
        check_amount("bits_per_position", bits_per_position)
        check_choice("states", states, GRID_STATES)
        codec = LatentCodec(encoder, decoder)
        arrays = each_array(data)
        first = next(arrays, None)
        if first is None or not math.prod(first.shape):
            raise ValueError("data is empty.")
        axes = _count_axes(codec, first, is_batch=is_array(data))
        inputs = islice(each_input(chain([first], arrays), axes, are_pixels=False), MOST_INPUTS)
        example = next(inputs)
        _find_form(codec, example)
        codec.set_distortion(distortion)
        crops = sample_crops(chain([example], inputs), codec.geometry.strides)
        codec.set_form(read_form(codec.form._replace(peak=_peak_of(crops))))
        plan = Plan(states, float(bits_per_position), None, progress)
        calibrate_codec(codec, crops, plan)
        _warn_if_useless(codec, crops[:_JUDGED_CROPS])
    return codec


def _count_axes(codec: LatentCodec, first: Any, is_batch: bool) -> int:
    """Three dimensions may be one image or a batch of sequences, which only the encoder can tell."""
    choices = {2: [1], 3: [1, 2], 4: [2]}.get(first.ndim)
    if choices is None or (is_batch and first.ndim == 2):
        raise ValueError(
            f"data must be (batch, channels, height, width) or (batch, channels, length), but is {tuple(first.shape)}. "
            "For plain vectors, use fit_codec or insert."
        )
    if len(choices) == 1:
        return choices[0]
    for axes in (2, 1):
        example = next(each_input(first, axes, are_pixels=False))
        with contextlib.suppress(*INPUT_ERRORS, ValueError), codec.running():
            codec.model.encode(cropped(example, [_EXAMPLE_SIDES[axes]] * axes).to(codec.like))
            return axes
    return 1 if first.shape[1] <= _MOST_AUDIO_CHANNELS else 2  # The encoder may need other sizes.


def _find_form(codec: LatentCodec, example: Tensor) -> None:
    axes = example.dim() - 2
    form = Form(example.shape[1], axes, peak=math.inf)
    part = cropped(example, [_EXAMPLE_SIDES[axes]] * axes).to(codec.like)
    with codec.running():
        strides = codec.model.likely_strides(part)
    try:
        codec.set_form(form, strides)
    except UnsuitedSizesError as error:
        try:
            codec.set_form(form._replace(tile=tuple(example.shape[2:])))
        except (UnsuitedSizesError, *INPUT_ERRORS):
            raise error from error.__cause__
    with codec.running():
        x = codec.padded(part)
        first, second = (codec.model.encode(x) for _ in range(2))
    if not torch.allclose(first, second, rtol=1e-3, atol=1e-3 * float(first.std().nan_to_num()), equal_nan=True):
        warn("The encoder is random, and its noise costs bits. For a VAE, pass an encoder that returns the mean.")


def _peak_of(crops: list[Tensor]) -> float | None:
    """Return ``None`` for pixels."""
    least = min(float(crop.min()) for crop in crops)
    most = max(float(crop.max()) for crop in crops)
    if crops[0].dim() == 4 and least >= -_PIXEL_SLACK and most <= 1 + _PIXEL_SLACK:
        return None
    return max(-least, most)


def _warn_if_useless(codec: LatentCodec, crops: list[Tensor]) -> None:
    """The usual cause is data in another range than the model was trained on."""
    ours = 0.0
    flat = 0.0
    with torch.no_grad():
        for crop in crops:
            original = crop.to(codec.like)
            measure = codec.distortion.against(original)
            ours += float(measure(codec(original))) / len(crops)  # type: ignore[arg-type]
            flat += float(measure(original.mean(list(range(2, crop.dim())), keepdim=True).expand_as(crop))) / len(crops)
    if flat - ours < _LEAST_GAIN_OVER_NOTHING * abs(flat):
        warn(
            f"The decoded files have a distortion of {ours:.3g}, and each input's plain mean has {flat:.3g}. Check "
            "the budget, and that the data lie in the model's range. For audio, pass distortion='spectral'."
        )
