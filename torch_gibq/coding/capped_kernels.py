"""The compiled loops of the search under a cap. ``capped_search`` checks their arguments and explains the method."""

import math

import numpy as np

from torch_gibq._compiled import kernel
from torch_gibq.search.grid_kernels import point_of, search_packet

from . import range_kernels
from .entropy_model import CENTROID_REACH
from .levels import (
    DISTANCE_TABLE,
    GAIN_TABLE,
    HIGHEST_LEVEL,
    LEVELS_PER_GAIN,
    LEVELS_PER_OCTAVE,
    OPENING_SYMBOLS,
    STEP_FACTORS,
    UNSENT_RANK,
)
from .range_coder import MAX_BYTES_PER_SYMBOL, SKIPPED
from .scales import HIGHEST_RANK, LOWEST_RANK, TABLE_OF_RANK

_SEARCHES = 3
"""It stops after so many if one of them fits and nearly fills the packet."""
_MOST_SEARCHES = 24
_SURE_BITS = 1.05
"""An interval this much wider than the last bit holds two code words, of which one does not end on a zero byte."""
_LUCKY_BITS = 3.0
"""A narrower interval may still hold one."""
_WEIGHT_OCTAVES_PER_LEVEL = 0.25
_WEIGHT_REACH = 1.5
"""In levels. Within this distance of the last level, only the weight changes."""
_MOST_STEPS = 2.0**21
_LARGEST_MOVE = 8.0 * LEVELS_PER_OCTAVE


@kernel(inline="always")
def _entry(rank: int) -> np.uint64:
    return np.uint64(min(max(rank, LOWEST_RANK), HIGHEST_RANK) - LOWEST_RANK)


@kernel(inline="always")
def _token_bits(token_bits: np.ndarray, row: int, symbol: int) -> float:
    token, raw_bits = range_kernels.token_of(symbol)
    return token_bits[np.uint64(row), np.uint64(min(token, token_bits.shape[1] - 1))] + raw_bits


@kernel()
def _count_ranks(ranks: np.ndarray, counts: np.ndarray, present: np.ndarray) -> int:
    """Count how often each rank occurs, list those that do in ``present``, and return how many they are."""
    kinds = 0
    for rank in ranks:
        if rank == UNSENT_RANK:
            continue
        slot = min(max(rank + 2 * HIGHEST_LEVEL, 0), len(counts) - 1)
        if counts[slot] == 0:
            present[kinds] = slot
            kinds += 1
        counts[slot] += 1
    return kinds


@kernel()
def usual_levels(ranks: np.ndarray, lengths: np.ndarray, expected: np.ndarray, levels: np.ndarray) -> None:
    """Find the finest level at which usual values fit each length. It takes only integers, so both ends agree."""
    counts = np.zeros(4 * HIGHEST_LEVEL + 1, np.int64)
    present = np.empty(len(counts), np.int64)
    totals = np.empty(2 * HIGHEST_LEVEL + 1, np.int64)
    kinds = 0
    for sample in range(len(lengths)):
        if sample == 0 or len(ranks) > 1:
            for slot in present[:kinds]:
                counts[slot] = 0
            kinds = _count_ranks(ranks[sample], counts, present)
            totals[:] = -1
        low = 0
        high = 2 * HIGHEST_LEVEL
        while low < high:
            middle = (low + high) >> 1
            if totals[middle] < 0:
                totals[middle] = 0
                for slot in present[:kinds]:
                    totals[middle] += counts[slot] * expected[_entry(slot - HIGHEST_LEVEL - middle)]
            if totals[middle] <= 256 * 8 * lengths[sample]:
                high = middle
            else:
                low = middle + 1
        levels[sample] = low - HIGHEST_LEVEL


@kernel()
def _choose_tables(ranks: np.ndarray, shift: int, tables: np.ndarray) -> None:
    for place in range(len(ranks)):
        tables[place] = SKIPPED if ranks[place] == UNSENT_RANK else TABLE_OF_RANK[_entry(ranks[place] + shift)]


@kernel(fastmath=True)
def _first_guess(
    values: np.ndarray,
    ranks: np.ndarray,
    inverse_spread: np.ndarray,
    usual: int,
    live_shares: np.ndarray,
    token_bits: np.ndarray,
    gain_row: int,
) -> tuple[int, float, float]:
    """Return the gain, the level that is expected to fill the packet, and the bits that one level is worth."""
    features = len(inverse_spread)
    live = magnitude = energy = 1e-3
    for position in range(0, len(values), features):
        for feature in range(features):
            place = np.uint64(position + feature)
            share = live_shares[_entry(ranks[place] - usual)]
            standard = abs(values[place]) * inverse_spread[feature]
            live += share
            magnitude += share * standard
            energy += share * np.float64(standard) ** 2
    width = min(max(1.25 * magnitude / live, 1e-9), 1e9)  # A Gaussian's deviation is 1.25 times its mean magnitude.

    gain = 0
    least_cost = np.inf
    nearest = math.floor(2 * math.log2(width))
    for option in (0, nearest, nearest + 1):
        cost = live * (option / 2 + 0.72 * width**2 * 2.0**-option) + _token_bits(token_bits, gain_row, option)
        if cost < least_cost:
            gain = option
            least_cost = cost

    variance = min(energy / live, 1.3 * width**2) * 2.0**-gain
    excess = 0.72 * (variance - 1) + (3 + _token_bits(token_bits, gain_row, gain)) / max(live, 2.0)
    level = usual + LEVELS_PER_GAIN * gain + LEVELS_PER_OCTAVE * min(excess, 2.0)
    return gain, level, max(live, 1.0) / LEVELS_PER_OCTAVE


@kernel(fastmath=True)
def _measure(
    kind: int,
    features: int,
    values: np.ndarray,
    symbols: np.ndarray,
    states: np.ndarray,
    tables: np.ndarray,
    zoom: float,
    centroids: np.ndarray,
    token_bits: np.ndarray,
) -> tuple[float, float]:
    """Return the code length and the squared error of one packet's values. Those that are not sent are zero."""
    contexts = len(token_bits) // len(centroids)
    bits = error = 0.0
    for position in range(0, len(values), features):
        for feature in range(features):
            place = np.uint64(position + feature)
            table = tables[place]
            if table < 0:
                continue
            bits += _token_bits(token_bits, table * contexts + states[place], np.int64(symbols[place]))
            point = np.float32(point_of(kind, symbols[place], states[place], feature))
            cell = min(max(int(point), -CENTROID_REACH), CENTROID_REACH) + CENTROID_REACH
            rebuilt = (point + centroids[np.uint64(table), np.uint64(cell)]) * zoom
            error += (float(values[place]) - rebuilt) ** 2
    return bits, error


@kernel()
def _fits_exactly(
    gain: int,
    distance: int,
    symbols: np.ndarray,
    states: np.ndarray,
    tables: np.ndarray,
    cdf: np.ndarray,
    contexts: int,
    length: int,
) -> bool:
    """Run the range coder on one packet, and return whether it can end at that length."""
    size = OPENING_SYMBOLS + len(symbols)
    whole = np.empty((1, size), np.float32)
    rows = np.empty((1, size), np.int32)
    whole[0, 0] = gain
    whole[0, 1] = distance
    rows[0, 0] = GAIN_TABLE * contexts
    rows[0, 1] = DISTANCE_TABLE * contexts
    for place in range(len(symbols)):
        whole[0, OPENING_SYMBOLS + place] = symbols[place]
        rows[0, OPENING_SYMBOLS + place] = SKIPPED if tables[place] < 0 else tables[place] * contexts + states[place]
    coders = range_kernels.new_coders(1, True)
    output = np.empty((1, MAX_BYTES_PER_SYMBOL * size + length + 1), np.uint8)
    # The rows have the states in them already, so the machine has only one.
    range_kernels.encode(whole, rows, cdf, np.zeros((1, 2), np.uint32), np.zeros(1, np.uint32), size, coders, output)
    return range_kernels.finish_exactly(output[0], (coders[0, 0], coders[0, 1], coders[0, 2]), length)


@kernel()
def code_within(
    values: np.ndarray,
    ranks: np.ndarray,
    lengths: np.ndarray,
    usual: np.ndarray,
    inverse_spread: np.ndarray,
    cdf: np.ndarray,
    token_bits: np.ndarray,
    centroids: np.ndarray,
    live_shares: np.ndarray,
    kind: int,
    cells: np.ndarray,
    arrivals: np.ndarray,
    state_bits: tuple[int, ...],
    stretch: int,
    best_symbols: np.ndarray,
    best_states: np.ndarray,
    best_openings: np.ndarray,
    is_sent: np.ndarray,
) -> None:
    """For each sample, find symbols that fill its length with the least error, or else leave ``is_sent`` clear.

    The *aim* is a level with a fraction, which secants move towards a full packet. The fraction becomes a weight.
    """
    size = values.shape[1]
    features = len(inverse_spread)
    contexts = len(cdf) // len(centroids)
    gain_row = GAIN_TABLE * contexts
    scaled = np.empty((1, size), np.float32)
    weight = np.ones((1, 1), np.float32)
    tables = np.empty((1, size), np.int32)
    symbols = np.zeros((1, size), np.float32)
    states = np.zeros((1, size), np.int8)
    for sample in range(len(values)):
        own = values[sample]
        own_ranks = ranks[sample if len(ranks) > 1 else 0]
        room = 8.0 * lengths[sample]
        least_error = 0.0  # It starts as that of an empty payload.
        largest = 1e-30
        for place in range(size):
            least_error += float(own[place]) ** 2
            largest = max(largest, abs(own[place]))
        if room == 0 or least_error == 0:
            continue

        gain, aim, slope = _first_guess(
            own, own_ranks, inverse_spread, usual[sample], live_shares, token_bits, gain_row
        )
        finest = math.ceil(LEVELS_PER_OCTAVE * math.log2(largest / _MOST_STEPS))
        finest = min(max(finest, -HIGHEST_LEVEL), HIGHEST_LEVEL)
        too_fine = -np.inf
        too_coarse = np.inf
        level = 2 * HIGHEST_LEVEL
        spare = room
        has_fitted = False
        last_aim = last_excess = np.nan
        for trial in range(_MOST_SEARCHES):
            aim = min(max(aim, finest), HIGHEST_LEVEL)
            if abs(aim - level) >= _WEIGHT_REACH:
                level = round(aim)
            distance = level - usual[sample] - LEVELS_PER_GAIN * gain
            weight[0, 0] = 2.0 ** (_WEIGHT_OCTAVES_PER_LEVEL * (level - aim))
            zoom = STEP_FACTORS[HIGHEST_LEVEL + level]
            inverse_zoom = STEP_FACTORS[HIGHEST_LEVEL - level]
            for place in range(size):
                scaled[0, place] = own[place] * inverse_zoom
            _choose_tables(own_ranks, LEVELS_PER_GAIN * gain - level, tables[0])
            search_packet(kind, scaled, tables, weight, cells, arrivals, state_bits, stretch, symbols, states)
            bits, error = _measure(kind, features, own, symbols[0], states[0], tables[0], zoom, centroids, token_bits)
            bits += _token_bits(token_bits, gain_row, gain)
            bits += _token_bits(token_bits, DISTANCE_TABLE * contexts, distance)

            excess = bits * (1 + 1e-6) - room
            fits = excess <= -_SURE_BITS
            if not fits and excess < _LUCKY_BITS and error < least_error:
                fits = _fits_exactly(gain, distance, symbols[0], states[0], tables[0], cdf, contexts, lengths[sample])
            if fits and error < least_error:
                least_error = error
                is_sent[sample] = True
                best_symbols[sample] = symbols[0]
                best_states[sample] = states[0]
                best_openings[sample, 0] = gain
                best_openings[sample, 1] = distance
            if fits:
                has_fitted = True
                spare = min(spare, -excess)
                too_coarse = min(too_coarse, aim)
            else:
                too_fine = max(too_fine, aim)

            margin = 0.5 + 0.001 * room
            has_tried_enough = trial + 1 >= _SEARCHES
            allowed_spare = min(20, 3 + 7 * slope) + 0.01 * room if has_tried_enough else 2 * margin
            is_cornered = has_tried_enough and too_coarse - too_fine < 0.05
            if has_fitted and (spare < allowed_spare or is_cornered):
                break
            if aim == (finest if fits else HIGHEST_LEVEL):
                break

            if abs(excess - last_excess) > 16 or abs(aim - last_aim) > 4:  # Smaller moves are mostly chance.
                slope = max((last_excess - excess) / (aim - last_aim), slope / 3)
            last_aim = aim
            last_excess = excess
            caution = 0 if has_fitted else max(0, trial + 2 - _SEARCHES) * 2.0
            aim += min(max((excess + margin + caution) / slope, -_LARGEST_MOVE), _LARGEST_MOVE)
            is_bracketed = too_fine < too_coarse and math.isfinite(too_coarse - too_fine)
            if is_bracketed and not too_fine < aim < too_coarse:
                aim = (too_fine + too_coarse) / 2
