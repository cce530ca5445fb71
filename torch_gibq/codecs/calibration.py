"""Fits a codec to some images: its tolerance, its predictors, and the tables and amplification of each octave."""

import copy
import math
import random
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_gibq.coding.steady_tables import LEAST_TOLERANCE, MOST_TOLERANCE
from torch_gibq.fitting.conditional import ENOUGH_VALUES
from torch_gibq.fitting.prediction import Example
from torch_gibq.fitting.warnings import warn
from torch_gibq.layers.conditional import ConditionalQuantizer

from .codec import OCTAVES, FileCodec, Prepared
from .packet import LEVELS_PER_OCTAVE
from .passes import NO_AMPLIFICATION, Reader, Recorder, Replay, Writer
from .rate_search import NoRoomError

_MOST_CROPS = 96
_CROP_SIDE = 256
_TRIAL_CROPS = 8
_FEWEST_TABLE_CROPS = 8
_AMPLIFICATION_CROPS = 16
_AMPLIFICATION_PROBES = (1.0, 0.3, 0.05)
"""By how much each weight of an amplification is changed to see its effect."""
_LONGEST_MOVE = 4
"""No weight moves further than so many of its probes."""
_DAMPING = 0.01
_FRAME_BYTES = 32
_NOTABLE_LOSS_DB = 0.03
"""Near its own rate a trained decoder gains little from more bytes, so even this is a few percent of them."""
_TOLERANCE_MARGIN = 8
_COSTLY_TOLERANCE = 1e-3


def sample_crops(codec: FileCodec, images: Iterable[Tensor]) -> list[Prepared]:
    """Return a uniform sample of the images' squares, in one pass and bounded memory."""
    chance = random.Random(0)
    kept: list[Tensor] = []
    squares = (square for image in images for square in _random_squares(image, codec.geometry.stride, chance))
    for seen, square in enumerate(squares):
        if seen < _MOST_CROPS:
            kept.append(square.clone())
            continue
        place = chance.randint(0, seen)
        if place < _MOST_CROPS:
            kept[place] = square.clone()
    chance.shuffle(kept)
    return [codec.prepare(square) for square in kept]


def calibrate_codec(codec: FileCodec, crops: Sequence[Prepared], tolerance: float | None, progress: bool) -> None:
    """Fit a new codec in place. Without crops, it only gets the tolerance. Without a tolerance, that is measured."""
    if tolerance is None and crops:
        tolerance = _measured_tolerance(codec, crops[:_TRIAL_CROPS])
    _fit_predictors(codec, crops)
    for index, octave in enumerate(tqdm(OCTAVES, "fitting tables", leave=False, disable=not progress, delay=1)):
        unfitted = codec.quantizers[index]
        quantizer = ConditionalQuantizer(
            unfitted.states, tolerance=unfitted.tolerance if tolerance is None else tolerance
        ).to(unfitted.header)
        if crops:
            quantizer.fit(_residuals(codec, crops, octave), distributed=False)
        codec.quantizers[index] = quantizer.eval()
        if crops:
            codec.amplification[index] = _best_amplification(codec, crops[:_AMPLIFICATION_CROPS], octave)


@torch.no_grad()
def warn_if_worse(codec: FileCodec, crops: Sequence[Prepared], stock: Callable[[Tensor], tuple[float, Tensor]]) -> None:
    """Compare the codec with the model that it was made from. ``stock(image)`` gives its bits and its decoded image."""
    our_error = 1e-9
    stock_error = 1e-9
    for crop in crops[:_TRIAL_CROPS]:
        try:
            bits, theirs = stock(crop.padded)
        except (TypeError, LookupError) as error:  # The codec does not need that call, so its fit is not thrown away.
            warn(f"This codec could not be compared with its model, whose forward pass raised {error!r}.")
            return
        try:
            [ours] = codec(crop.padded, max_bytes=int(bits / 8) + _FRAME_BYTES)
        except NoRoomError:  # The model's estimate may be less than any real packet.
            continue
        our_error += float((ours - crop.padded).square().mean())
        stock_error += float((theirs - crop.padded).square().mean())
    loss_db = 10 * math.log10(our_error / stock_error)
    if loss_db > _NOTABLE_LOSS_DB:
        warn(f"At the model's own rate, this codec's PSNR is {loss_db:.2f} dB lower than the model's. Keep the model.")


def _random_squares(image: Tensor, stride: int, chance: random.Random) -> Iterator[Tensor]:
    """Yield about as many squares as would cover the image."""
    height, width = image.shape[2:]
    rows = _crop_side(height, stride)
    columns = _crop_side(width, stride)
    count = min(max(1, height * width // _CROP_SIDE**2), _MOST_CROPS)
    for _ in range(count):
        top = chance.randint(0, height - rows)
        left = chance.randint(0, width - columns)
        yield image[..., top : top + rows, left : left + columns]


def _crop_side(side: int, stride: int) -> int:
    """A crop holds whole tiles where the image allows, so that no padding is learned from."""
    tiles = max(1, min(side, _CROP_SIDE) // stride)
    return min(side, tiles * stride)


def _measured_tolerance(codec: FileCodec, crops: Sequence[Prepared]) -> float:
    """Another machine's rounding errors are of the size of this one's, which float64 shows."""
    single = copy.deepcopy(codec).cpu().float()
    double = copy.deepcopy(codec).cpu().double()
    error = 0.0
    for crop in crops:
        recorder = Recorder(single.setting(0))
        layout = single.write_latents(recorder, crop.padded.cpu().float())
        replay = Replay(double.setting(0), recorder)
        double.read_latents(replay, layout)
        error = max(error, replay.largest_error)
    tolerance = _TOLERANCE_MARGIN * error
    if tolerance > _COSTLY_TOLERANCE:
        warn(
            f"This model's scales move by a share of {error:.2g} with rounding errors, so packets that decode on any "
            "machine take notably more bytes. If both ends are alike, pass tolerance=1e-4."
        )
    tolerance = min(max(tolerance, LEAST_TOLERANCE), MOST_TOLERANCE)
    return float(f"{tolerance:.1e}")


def _fit_predictors(codec: FileCodec, crops: Sequence[Prepared]) -> None:
    examples: list[list[Example]] = [[] for _ in codec.predictors]
    for crop in crops:
        recorder = Recorder(codec.setting(0, crop.regions)._replace(amplification=NO_AMPLIFICATION))
        codec.write_latents(recorder, crop.padded, crop.latent)
        for own, latent in zip(examples, recorder.latents, strict=True):
            means = 0 if latent.means is None else latent.means
            parts = (latent.y - means, latent.decoded - means, latent.scales)
            own.append(Example(*(part.float().cpu() for part in parts)))
    for predictor, own in zip(codec.predictors, examples, strict=True):
        predictor.fit(own)


def _residuals(codec: FileCodec, crops: Sequence[Prepared], octave: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield what is coded and its scales, over a step of one, from crops that are coded all across the octave."""
    chance = random.Random(octave)
    first = octave * len(crops) // 2  # Neighbouring octaves start from other crops.
    values = 0
    for index in range(max(len(crops), _FEWEST_TABLE_CROPS)):
        crop = crops[(first + index) % len(crops)]
        setting = codec.setting(LEVELS_PER_OCTAVE * octave, crop.regions)
        recorder = Recorder(setting._replace(step=setting.step * 2 ** chance.uniform(-0.5, 0.5)))
        codec.write_latents(recorder, crop.padded, crop.latent)
        yield from recorder.residuals
        values += sum(latent.y.numel() for latent in recorder.latents)
        if values >= ENOUGH_VALUES:
            return


def _best_amplification(codec: FileCodec, crops: Sequence[Prepared], octave: int) -> Tensor:
    """Take one Gauss-Newton step towards the best mean PSNR. Images are nearly linear in the amplification."""
    usual = codec.amplification[OCTAVES.index(octave)].cpu().double()
    probes = torch.tensor(_AMPLIFICATION_PROBES).diag().double()
    curvature = 1e-9 * torch.eye(len(usual), dtype=torch.float64)
    slope = torch.zeros_like(usual)
    for crop in crops:
        errors = _pixel_errors(codec, crop, octave, usual)
        changes = torch.stack([_pixel_errors(codec, crop, octave, usual + probe) - errors for probe in probes])
        squared_error = errors.square().sum() + 1e-6 * len(errors)
        curvature += changes @ changes.T / squared_error
        slope += changes @ errors / squared_error
    moves = torch.linalg.solve(curvature + _DAMPING * curvature.diag().diag(), -slope)
    shortening = min(1, _LONGEST_MOVE / (moves.abs().max() + 1e-9))
    return usual + probes @ moves * shortening


def _pixel_errors(codec: FileCodec, crop: Prepared, octave: int, amplification: Tensor) -> Tensor:
    setting = codec.setting(LEVELS_PER_OCTAVE * octave, crop.regions)._replace(amplification=amplification.tolist())
    writer = Writer(setting)
    layout = codec.write_latents(writer, crop.padded, crop.latent)
    decoded = codec.read_latents(Reader(setting, writer.payloads), layout)
    return (decoded - crop.padded).flatten().nan_to_num(0, 0, 0).cpu().double()
