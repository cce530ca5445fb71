"""Makes a codec of any trained autoencoder."""

import contextlib
import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_gibq._plain_checks import check_amount, check_choice, check_count, is_array
from torch_gibq._tensors import as_tensor
from torch_gibq.coding.files.geometry import cropped
from torch_gibq.coding.files.inputs import each_array, each_input
from torch_gibq.coding.files.model import MOST_SAMPLE_RATE, Form, read_form
from torch_gibq.coding.grids import GRID_STATES
from torch_gibq.errors import naming_errors, warn
from torch_gibq.running.samples import representative

from .calibration import MOST_INPUTS, Plan, calibrate_codec, sample_crops
from .codec import LatentCodec
from .probing import INPUT_ERRORS, UnsuitedSizesError

_EXAMPLE_SIDES = {1: 1 << 16, 2: 256}
_MOST_AUDIO_CHANNELS = 8
_PIXEL_SLACK = 0.01
_LEAST_GAIN_OVER_NOTHING = 0.1


@torch.inference_mode(False)
def fit_latent_codec(
    encoder: Any,
    decoder: Any,
    data: Any,
    bits_per_position: float | None = None,
    distortion: Any = None,
    *,
    kbps: float | None = None,
    sample_rate: int | None = None,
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
            a decoded batch and its original. It chooses the grid, and ``effort`` keeps it small. By default it is
            ``"spectral"`` if there is a ``sample_rate``, and else ``"mse"``.
        kbps: For audio, a budget in kbit/s in place of ``bits_per_position``. It needs the ``sample_rate``.
        sample_rate: That of the model and the data, in hertz. The codec keeps it for the commands that read audio.
        states: The size of the trellis to try, as for :class:`ContextQuantizer`.
        progress: Show bars.

    Example:
        >>> encoder, decoder = torch.nn.PixelUnshuffle(2), torch.nn.PixelShuffle(2)
        >>> codec = fit_latent_codec(encoder, decoder, torch.rand(4, 3, 32, 32), bits_per_position=24)
        >>> codec.decompress(codec.compress(torch.rand(1, 3, 30, 50), effort=2)).shape
        torch.Size([1, 3, 30, 50])
    """
    with naming_errors("fit_latent_codec"):
        _check_budget(bits_per_position, kbps, sample_rate)
        check_choice("states", states, GRID_STATES)
        codec = LatentCodec(encoder, decoder)
        arrays = each_array(representative(data, MOST_INPUTS))
        first = next(arrays, None)
        if first is None or not math.prod(first.shape):
            raise ValueError("data is empty.")
        axes = _count_axes(codec, first, is_batch=is_array(data))
        if sample_rate is not None and axes != 1:
            raise ValueError("sample_rate is for waveforms, (batch, channels, length), but the data are images.")
        inputs = each_input(chain([first], arrays), axes, False, as_tensor)
        example = next(inputs)
        _find_form(codec, example, sample_rate)
        usual_distortion = "mse" if sample_rate is None else "spectral"
        codec.set_distortion(usual_distortion if distortion is None else distortion)
        bits = bits_per_position if kbps is None else 1000 * kbps / codec.positions_per_second
        fit_to_budget(codec, chain([example], inputs), Plan(states, float(bits or 0), None, progress))
    return codec


def fit_to_budget(codec: LatentCodec, inputs: Iterable[Tensor], plan: Plan) -> None:
    """Calibrate a codec that knows its sizes, and whose model has no prior of its own."""
    crops = sample_crops(inputs, codec.geometry)
    if not crops:
        raise ValueError("data is empty.")
    codec.set_form(read_form(codec.form._replace(peak=_peak_of(crops))))
    _warn_if_useless(codec, calibrate_codec(codec, crops, plan))


def _check_budget(bits_per_position: float | None, kbps: float | None, sample_rate: int | None) -> None:
    if (bits_per_position is None) == (kbps is None):
        raise ValueError("it needs one budget: either bits_per_position or kbps.")
    if kbps is None:
        check_amount("bits_per_position", bits_per_position)
    else:
        check_amount("kbps", kbps)
    if kbps is not None or sample_rate is not None:
        check_count("sample_rate", sample_rate, most=MOST_SAMPLE_RATE)


def _count_axes(codec: LatentCodec, first: Any, is_batch: bool) -> int:
    """Three dimensions may be one image or a batch of sequences, which only the encoder can tell."""
    choices = {1: [1], 2: [1], 3: [1, 2], 4: [2]}.get(first.ndim)
    if choices is None or (is_batch and first.ndim == 2):
        raise ValueError(
            f"data must be (batch, channels, height, width) or (batch, channels, length), but is {tuple(first.shape)}. "
            "For plain vectors, use fit_codec or insert."
        )
    if len(choices) == 1:
        return choices[0]
    for axes in (2, 1):
        example = next(each_input(first, axes, False, as_tensor))
        with contextlib.suppress(*INPUT_ERRORS, ValueError), codec.running():
            codec.model.encode(cropped(example, [_EXAMPLE_SIDES[axes]] * axes).to(codec.like))
            return axes
    return 1 if first.shape[1] <= _MOST_AUDIO_CHANNELS else 2  # The encoder may need other sizes.


def _find_form(codec: LatentCodec, example: Tensor, sample_rate: int | None) -> None:
    axes = example.dim() - 2
    form = Form(example.shape[1], axes, peak=math.inf, sample_rate=sample_rate)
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


def _warn_if_useless(codec: LatentCodec, crops: Sequence[Tensor]) -> None:
    """The usual cause is data in another range than the model was trained on."""
    ours = 0.0
    flat = 0.0
    with torch.no_grad():
        for crop in crops:
            original = crop.to(codec.like)
            measure = codec.distortion.against(original)
            ours += float(measure(codec(original, step=1))) / len(crops)  # type: ignore[arg-type]
            flat += float(measure(original.mean(list(range(2, crop.dim())), keepdim=True).expand_as(crop))) / len(crops)
    if flat - ours < _LEAST_GAIN_OVER_NOTHING * abs(flat):
        warn(
            f"The decoded files have a distortion of {ours:.3g}, and each input's plain mean has {flat:.3g}. Check "
            "the budget, and that the data lie in the model's range. For audio, pass distortion='spectral'."
        )
