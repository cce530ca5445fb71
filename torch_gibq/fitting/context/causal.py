"""Fits a causal code in closed loop: it codes the pieces, fits the predictor to what was rebuilt, and repeats."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import torch
from einops import einsum, rearrange
from torch import Tensor
from torch.nn.functional import pad

from torch_gibq.coding.codes.capped_causal import CappedCausalCode
from torch_gibq.coding.codes.causal import CausalCode
from torch_gibq.coding.context.history import LAGS
from torch_gibq.coding.context.predictor import MOST_CHANNELS, WEIGHT_UNITS, snap
from torch_gibq.coding.grid_coder import Coded, GridCoder
from torch_gibq.coding.levels import OPENING_SYMBOLS
from torch_gibq.fitting.caps import fit_capped
from torch_gibq.fitting.tables import Estimate, fit_bank_near, refit, searched_bank, with_opening_tables

from .channels import (
    FINAL_ELEMENTS,
    LEAST_GAIN,
    TRIAL_ELEMENTS,
    Goal,
    Judge,
    as_stored,
    channel_choices,
    moved_onto,
    on_budget,
    rebased,
    with_zero_at_rest,
)
from .examples import CHUNK_ELEMENTS
from .linear import Products, best_weights
from .pieces import Pieces

_PIECE_FRAMES = 256
"""Frames are coded one after another, so many short pieces are quicker than a few long ones."""
_ROUNDS = 3
_ROUGH_ELEMENTS = 1 << 19
_SLOWEST_DECAY = 0.95
"""An error in the receiver's past shrinks at least by this factor with each frame, in the long run."""
_NOISES = (0, 1 / 16, 1 / 4, 1, 4, 16)
"""Variances to add to the past, in squared steps."""
_LEAST_ENERGY = 1.0


class _Loop(NamedTuple):
    """Pieces that were coded for real. The arrays are (pieces, frames, channels)."""

    channels: Tensor
    rebuilt: Tensor
    residuals: Tensor
    mask: Tensor


def fit_causal(pieces: Pieces, goal: Goal, room: int | None) -> CausalCode:
    """``room`` is the most bytes of a frame, if there is a cap."""
    pieces = _as_sequences(pieces)
    training, held_out = pieces.split()
    judge = Judge(training, held_out, goal, _settled)
    plain = min(map(judge.settled, _unpredicted_codes(training, goal)), key=judge.cost)
    best = plain
    if len(pieces) > 1 and pieces.values.shape[2] > 1:
        predicted = plain
        for _ in range(_ROUNDS):
            predicted = judge.settled(_with_predictor(rebased(predicted), judge))
        best = judge.better(plain, predicted, max(LEAST_GAIN, judge.chance_gain(predicted.weights.shape[1])))
    if room is not None:
        return _capped(best, pieces, room)
    return on_budget(_settled(best, pieces, goal), pieces.at_most(FINAL_ELEMENTS), goal)


def follow_causal_drift(code: CausalCode, pieces: Pieces, goal: Goal, keeps_values: bool) -> CausalCode:
    """Bring a code to its budget on other pieces, and leave its predictor. A capped one is always on its budget."""
    pieces = _as_sequences(pieces)
    if code.is_capped:
        return code if keeps_values else moved_onto(code, pieces)
    if not keeps_values:
        code = _settled(moved_onto(code, pieces), pieces, goal)
    return on_budget(code, pieces.at_most(FINAL_ELEMENTS), goal)


def _as_sequences(pieces: Pieces) -> Pieces:
    if pieces.position_axes != 1:
        raise ValueError("causal=True needs sequences, with one position dimension, but the data are maps.")
    return pieces.shortened(_PIECE_FRAMES)


def _unpredicted_codes(pieces: Pieces, goal: Goal) -> list[CausalCode]:
    coder = GridCoder.of(goal.grid, with_opening_tables(searched_bank(goal.grid), torch.zeros(0, OPENING_SYMBOLS)))
    codes = []
    for own in channel_choices(pieces, goal):
        weakest_first = {name: own[name].flip(-1) for name in ("axes", "deviation", "octaves")}
        codes.append(CausalCode(coder, **(own | weakest_first), weights=torch.zeros(0, 0, dtype=torch.float64)))
    return codes


def _with_predictor(code: CausalCode, judge: Judge) -> CausalCode:
    """Fit the weights, and turn the predicted channels to the principal axes of what the weights leave."""
    count = min(len(code.mean), MOST_CHANNELS)
    seen, unseen = (_coded(code, part.at_most(FINAL_ELEMENTS), count) for part in (judge.training, judge.held_out))
    weights = _stable_weights(_products(seen, code.step), _products(unseen, code.step))

    real = seen.mask[..., 0]
    channels = seen.channels[real]
    residuals = channels - torch.cat([_pasts(part) @ weights for part in seen.rebuilt.split(64)])[real]
    covariance = residuals.T @ (_importance(residuals) * residuals) / len(residuals)
    axes = code.axes.clone()
    if axes.dim() == 2:
        turn = torch.linalg.eigh(covariance).eigenvectors
        axes[:, -count:] = axes[:, -count:] @ turn
    else:
        order = covariance.diagonal().argsort()
        turn = torch.eye(count, dtype=torch.float64)[:, order]
        axes[-count:] = axes[-count:][order]
    turned = einsum(turn, weights.view(LAGS, count, count), turn, "a source, lag a b, b target -> lag source target")

    least = 1e-3 * code.step
    deviation = code.deviation.clone()
    deviation[-count:] = (channels @ turn).square().mean(0).sqrt().clamp(min=least)
    octaves = code.octaves.clone()
    octaves[-count:] = ((turn.T @ covariance @ turn).diagonal().clamp(min=least**2).sqrt() / code.step).log2()
    return replace(
        code,
        axes=as_stored(axes) if axes.dim() == 2 else axes,
        deviation=as_stored(deviation),
        octaves=as_stored(octaves),
        weights=snap(turned.flatten(0, 1), WEIGHT_UNITS),
    )


def _coded(code: CausalCode, pieces: Pieces, count: int) -> _Loop:
    """Keep the last ``count`` channels."""
    request = pieces.request()
    passes = code.search(pieces.rows, request)
    channels = code.to_channels(pieces.rows, request)
    arrays = (channels, torch.from_numpy(code.rebuilt(passes)[0]), passes[0].original.view(channels.shape))
    return _Loop(*(each[..., -count:] for each in arrays), mask=pieces.mask.flatten(1, 2))  # type: ignore[misc]


def _pasts(rebuilt: Tensor) -> Tensor:
    """Return what a ``History`` holds before each frame."""
    windows = pad(rebuilt, (0, 0, LAGS, -1)).unfold(1, LAGS, 1).flip(-1)
    return rearrange(windows, "piece frame channel lag -> piece frame (lag channel)")


def _importance(residuals: Tensor) -> Tensor:
    """Busy frames count less, since their gains take care of them. The result has a mean of one."""
    energy = residuals.square().mean(-1, keepdim=True)
    importance = 1 / (energy / energy.mean().clamp(min=1e-300) + _LEAST_ENERGY)
    return importance / importance.mean()


def _products(loop: _Loop, unit: float) -> Products:
    """The first frames of a piece have no whole past, and would teach the predictor to distrust it."""
    frames, count = loop.channels.shape[1:]
    is_settled = torch.arange(frames)[:, None] >= min(LAGS, frames // 4)
    importance = _importance(loop.residuals) * loop.mask * is_settled
    inputs = torch.zeros(LAGS * count, LAGS * count, dtype=torch.float64)
    cross = torch.zeros(LAGS * count, count, dtype=torch.float64)
    for chunk in torch.arange(len(importance)).split(max(1, CHUNK_ELEMENTS // (frames * LAGS * count))):
        pasts = _pasts(loop.rebuilt[chunk] / unit).flatten(0, 1)
        weighted = (importance[chunk].flatten(0, 1) * pasts).T
        inputs += weighted @ pasts
        cross += weighted @ loop.channels[chunk].flatten(0, 1) / unit
    total = importance.sum().clamp(min=1e-30)
    return Products(inputs / total, cross / total)


def _stable_weights(seen: Products, unseen: Products) -> Tensor:
    """Channels that are seldom sent get wild weights, which would cost all others their decay. Noise tames them."""
    is_own = torch.eye(seen.cross.shape[1], dtype=torch.bool).repeat(LAGS, 1)
    white = torch.eye(len(is_own), dtype=torch.float64)
    noisy = (seen._replace(inputs=seen.inputs + variance * white) for variance in _NOISES)
    candidates = (_decaying(best_weights(products, unseen, is_own)) for products in noisy)
    return min(candidates, key=lambda weights: float(unseen.errors(weights).sum()))


def _decaying(weights: Tensor) -> Tensor:
    """Draw all poles inwards until the slowest is quick enough, so that a receiver recovers from a loss."""
    count = weights.shape[1]
    shift = torch.eye(len(weights), len(weights) - count, dtype=weights.dtype)
    slowest = float(torch.linalg.eigvals(torch.cat([weights, shift], 1)).abs().max())
    factor = _SLOWEST_DECAY / max(slowest, _SLOWEST_DECAY)
    return weights * factor ** torch.arange(1, LAGS + 1).repeat_interleave(count)[:, None]


def _settled(code: CausalCode, pieces: Pieces, goal: Goal) -> CausalCode:
    """Fit a code's tables to the pieces, and roughly its level."""
    some = pieces.at_most(_ROUGH_ELEMENTS)
    code = on_budget(code, some, goal)
    for part in (some, pieces.at_most(TRIAL_ELEMENTS)):
        code, _ = refit(code, part.rows, part.request(), _bank_and_gains, rounds=1)
    return on_budget(code, some, goal)


def _bank_and_gains(coder: GridCoder, passes: Sequence[Coded]) -> Estimate:
    [coded] = passes
    bank, extra_bits = fit_bank_near(searched_bank(coder.grid), coder, passes)
    gains = torch.from_numpy(coded.prior.choice.frames)
    gains = gains.flatten() if coded.prior.used is None else gains[coded.prior.used[..., 0]]
    openings = pad(gains[:, None], (0, OPENING_SYMBOLS - 1))
    return Estimate(with_opening_tables(with_zero_at_rest(bank), openings), extra_bits)


def _capped(code: CausalCode, pieces: Pieces, room: int) -> CappedCausalCode:
    """Under a cap a busy frame is rebuilt coarsely, which leaves other residuals. So the tables are fitted twice."""
    shared = {each.name: getattr(code, each.name) for each in fields(code)}
    capped = replace(CappedCausalCode(**shared, room=room), is_capped=True)
    pieces = pieces.at_most(TRIAL_ELEMENTS)
    for _ in range(2):
        loop = _coded(code, pieces, len(code.mean))
        residuals = loop.residuals[loop.mask[..., 0]].float()
        residuals = residuals[torch.randperm(len(residuals), generator=torch.Generator().manual_seed(0))]
        capped = capped.with_model(fit_capped(capped.fixed_code, residuals[:, None], None, room).coder.model)
        code = capped
    return capped
