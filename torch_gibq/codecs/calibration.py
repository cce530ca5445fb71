"""Fits a codec to some inputs. It tries rounding and a trellis, and keeps the better on held-out files."""

import math
import random
from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

from torch import Tensor
from tqdm.auto import tqdm

from torch_gibq._tensors import fitting_mode
from torch_gibq.coding.files.drafts import Draft, NoRoomError, Source
from torch_gibq.coding.files.geometry import Geometry, window
from torch_gibq.coding.files.latent_codes import OCTAVES, hints_for
from torch_gibq.coding.files.packet import Coding
from torch_gibq.coding.files.passes import Writer
from torch_gibq.coding.files.regions import Rate
from torch_gibq.coding.grids import grid_with
from torch_gibq.coding.steady_tables import cells_for
from torch_gibq.fitting.context.channels import NETWORK_STEPS, Goal, warn_of_poor_fit
from torch_gibq.fitting.context.fit import fit_context
from torch_gibq.fitting.context.pieces import Batch, Pieces, sample_pieces
from torch_gibq.layers.context import ContextQuantizer

from .amplification import fit_amplification
from .codec import LatentCodec
from .coders import ContextCoder
from .sender import JudgedSource

MOST_INPUTS = 4096
"""So many are fetched from a loader."""
_MOST_CROPS = 512
_CROP_SIDE = 256
"""In pixels for an image, and in positions of the latent for a sequence."""
_ENOUGH_POSITIONS = 1 << 17
_MOST_HELD_OUT = 12
_TRIAL_NETWORK_STEPS = 120
_LEAST_GAIN = 0.015
"""That is 0.13 dB. A near tie goes to rounding, which a trained decoder also takes well on unusual inputs."""


class Plan(NamedTuple):
    """What a calibration may choose from."""

    states: int
    """The trellis to try beside plain rounding, or 0 for none."""
    bits_per_position: float | None
    """Without a budget, the step is that of the model's own rounding."""
    tolerance: float | None
    """That of a hyperprior's scales."""
    progress: bool


def sample_crops(inputs: Iterable[Tensor], geometry: Geometry) -> list[Tensor]:
    """Return a uniform sample of the inputs' crops in random order, in one pass and bounded memory."""
    chance = random.Random(0)
    kept: list[Tensor] = []
    for seen, crop in enumerate(crop for x in inputs for crop in _random_crops(x, geometry, chance)):
        place = seen if seen < _MOST_CROPS else chance.randint(0, seen)
        if place < _MOST_CROPS:
            kept[place : place + 1] = [crop.clone()]
    chance.shuffle(kept)
    return kept


def calibrate_codec(codec: LatentCodec, crops: Sequence[Tensor], plan: Plan) -> Sequence[Tensor]:
    """Give a codec its context coder. Of the coders that it has, only the model's own rounding stays.

    Returns:
        The crops that it was judged on. They were held out of the fit, unless there are only a few.
    """
    needs_judging = plan.states or plan.bits_per_position is not None
    held_out = min(len(crops) // 4, _MOST_HELD_OUT) if needs_judging else 0
    pieces = _pieces_of_latents(codec, crops[held_out:], plan)
    judged = crops[: held_out or _MOST_HELD_OUT]
    sources = [JudgedSource(codec, crop) for crop in judged if plan.states]
    states = _best_states(codec, pieces, sources, plan) if plan.states else 0
    _fit_coder(codec, pieces, states, plan, NETWORK_STEPS // len(pieces))
    _amplify(codec, sources, OCTAVES, plan)
    if plan.bits_per_position is not None:
        [quantizer] = codec.coders["context"].quantizers
        goal = Goal(quantizer.grid, plan.bits_per_position)
        with fitting_mode():
            warn_of_poor_fit(type(codec).__name__, quantizer.code, pieces[0], goal)
    return judged


def _best_states(codec: LatentCodec, pieces: Sequence[Pieces], sources: Sequence[Source], plan: Plan) -> int:
    """Each grid gets a brief fit, and the trellis must meet the lengths of the rounded files."""
    _fit_coder(codec, pieces, 0, plan, _TRIAL_NETWORK_STEPS)
    drafts = (Draft(source, Coding.CONTEXT, 0) for source in sources)
    rounded = [(draft.length, draft.distortion) for draft in drafts]
    _fit_coder(codec, pieces, plan.states, plan, _TRIAL_NETWORK_STEPS)
    _amplify(codec, sources, [0], plan)
    changes = []
    for source, (length, distortion) in zip(sources, rounded, strict=True):
        changes.append(_relative_change(_distortion_within(source, length), distortion))
    return plan.states if fmean(changes) < -_LEAST_GAIN else 0


def _distortion_within(source: Source, length: int) -> float:
    try:
        return source.fitting(Coding.CONTEXT, None, length).distortion
    except NoRoomError:
        return math.inf


def _relative_change(new: float, old: float) -> float:
    """It lies from -1 to 1, so that no single file decides."""
    if new == old:
        return 0.0
    if not math.isfinite(new + old):
        return 1.0 if math.isfinite(old) else -1.0
    return (new - old) / (abs(new) + abs(old))


def _fit_coder(codec: LatentCodec, pieces: Sequence[Pieces], states: int, plan: Plan, network_steps: int) -> None:
    goal = Goal(grid_with(states), plan.bits_per_position, network_steps, plan.progress)
    quantizers = []
    for own in pieces:
        with fitting_mode():
            code = fit_context(own, goal)
        quantizers.append(ContextQuantizer(len(code.mean), plan.bits_per_position or 0, states=states).take_code(code))
    kept = {coding: codec.coder(coding) for coding in codec.codings if coding == Coding.ROUNDING}
    codec.set_coders(kept | {Coding.CONTEXT: ContextCoder(quantizers, plan.tolerance)})


def _amplify(codec: LatentCodec, sources: Sequence[Source], octaves: Iterable[int], plan: Plan) -> None:
    """Only a model that expects scales has an amplification, and rounding needs none."""
    if plan.bits_per_position is None and not codec.code(Coding.CONTEXT).only_rounds:
        for octave in tqdm(octaves, "fitting gains", leave=False, disable=not plan.progress, delay=1):
            fit_amplification(codec.coder(Coding.CONTEXT), sources, octave)


def _pieces_of_latents(codec: LatentCodec, crops: Sequence[Tensor], plan: Plan) -> list[Pieces]:
    batches: list[list[Batch]] = [[] for _ in codec.geometry.trials[0].channels]
    cells = None if plan.tolerance is None else cells_for(plan.tolerance)
    positions = 0
    for crop in tqdm(crops, "encoding", leave=False, disable=not plan.progress, delay=1):
        for own, (values, scales) in zip(batches, _centred_latents(codec, crop), strict=True):
            values = values.movedim(1, -1).cpu().float()
            own.append(Batch(values, hints=None if cells is None else hints_for(scales, cells)[0].view(values.shape)))
        positions += batches[0][-1].values[..., 0].numel()
        if positions >= _ENOUGH_POSITIONS:
            break
    with fitting_mode():
        return [sample_pieces(own, distributed=False) for own in batches]


def _centred_latents(codec: LatentCodec, crop: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each main latent less the model's means, and its scales, which may depend on the earlier ones."""
    padded = codec.padded(crop)
    with codec.running():
        if Coding.ROUNDING not in codec.codings:
            latent = codec.transforms.encoder(padded)  # type: ignore[misc]
            if not latent.isfinite().all():
                raise ValueError("the encoder gave NaN or infinite values.")
            return iter([(latent, latent)])
        writer = Writer(codec.setting(Coding.ROUNDING, Rate(0))._replace(keeps_densities=False))
        codec.write_latents(writer, padded)
    return ((y if means is None else y - means, scales) for y, _, scales, means in writer.latents)


def _random_crops(x: Tensor, geometry: Geometry, chance: random.Random) -> Iterator[Tensor]:
    """Yield about as many as would cover the input. A crop holds whole tiles if it can, so no padding is learned."""
    size = x.shape[2:]
    if x.shape[1] != geometry.channels:
        raise ValueError(f"expected {geometry.channels} channels first, but got {tuple(x.shape[1:])}.")
    strides = geometry.strides
    longest = _CROP_SIDE if len(size) == 2 else geometry.tiles_for(_CROP_SIDE) * strides[0]
    sides = [
        min(side, max(1, min(side, longest) // stride) * stride) for side, stride in zip(size, strides, strict=True)
    ]
    for _ in range(min(max(1, size.numel() // max(longest, *strides) ** len(size)), _MOST_CROPS)):
        starts = [chance.randint(0, whole - side) for whole, side in zip(size, sides, strict=True)]
        yield window(x, starts, sides)
