"""The compiled loops of the capped coder. ``capped_coder`` checks their arguments and explains the method."""

import math

import numpy as np

from torch_gibq._compiled import kernel
from torch_gibq.search.grid_kernels import point_of, search_packet

from . import range_kernels
from .scales import (
    CENTROID_REACH,
    GAIN_TABLE,
    HIGHEST_LEVEL,
    HIGHEST_RANK,
    LEVEL_TABLE,
    LEVELS_PER_GAIN,
    LEVELS_PER_OCTAVE,
    LOWEST_RANK,
    OPENING_SYMBOLS,
    STEP_FACTORS,
    TABLE_OF_RANK,
    UNSENT_RANK,
)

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


@kernel(inline="always")
def _entry(rank: int) -> np.uint64:
    return np.uint64(min(max(rank, LOWEST_RANK), HIGHEST_RANK) - LOWEST_RANK)


@kernel(inline="always")
def _token_bits(token_bits: np.ndarray, row: int, symbol: int) -> float:
    token, raw_bits = range_kernels.token_of(symbol)
    return token_bits[np.uint64(row), np.uint64(min(token, token_bits.shape[1] - 1))] + raw_bits


@kernel()
def usual_levels(ranks: np.ndarray, lengths: np.ndarray, expected: np.ndarray, levels: np.ndarray) -> None:
    """Find the finest level at which usual values fit each length. It takes only integers, so both ends agree."""
    counts, totals = np.zeros(4 * HIGHEST_LEVEL + 1, np.int64), np.empty(2 * HIGHEST_LEVEL + 1, np.int64)
    present, kinds = np.empty(len(counts), np.int64), 0
    for sample in range(len(lengths)):
        if sample == 0 or ranks.shape[0] > 1:
            for kind in range(kinds):
                counts[present[kind]] = 0
            kinds = 0
            totals[:] = -1
            for rank in ranks[sample]:
                if rank != UNSENT_RANK:
                    slot = min(max(rank + 2 * HIGHEST_LEVEL, 0), len(counts) - 1)
                    present[kinds] = slot
                    kinds += counts[slot] == 0 and kinds < len(present) - 1
                    counts[slot] += 1
        low, high = 0, 2 * HIGHEST_LEVEL
        while low < high:
            middle = (low + high) >> 1
            if totals[middle] < 0:
                totals[middle] = 0
                for kind in range(kinds):
                    totals[middle] += counts[present[kind]] * expected[_entry(present[kind] - HIGHEST_LEVEL - middle)]
            low, high = (low, middle) if totals[middle] <= lengths[sample] << 11 else (middle + 1, high)
        levels[sample] = low - HIGHEST_LEVEL


@kernel()
def _choose_tables(ranks: np.ndarray, shift: int, contexts: int, tables: np.ndarray, rows: np.ndarray) -> None:
    """Fill in the table of each value, and the rows of the opening symbols and the values."""
    rows[0], rows[1] = GAIN_TABLE * contexts, LEVEL_TABLE * contexts
    for place in range(len(ranks)):
        table = -1 if ranks[place] == UNSENT_RANK else TABLE_OF_RANK[_entry(ranks[place] + shift)]
        tables[place], rows[OPENING_SYMBOLS + place] = table, table * contexts


@kernel()
def _rebuild(
    kind: int,
    features: int,
    symbols: np.ndarray,
    states: np.ndarray,
    tables: np.ndarray,
    level: int,
    centroids: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill in what the symbols of one packet stand for, in the steps of level 0."""
    factor = STEP_FACTORS[level + HIGHEST_LEVEL]
    for position in range(0, len(values), features):
        for feature in range(features):
            place = np.uint64(position + feature)
            point = np.float32(point_of(kind, symbols[place], states[place], feature))
            cell = np.uint64(min(max(int(point), -CENTROID_REACH), CENTROID_REACH) + CENTROID_REACH)
            value = (point + centroids[np.uint64(max(tables[place], 0)), cell]) * factor
            values[place] = value if tables[place] >= 0 else 0


@kernel()
def choose_all_tables(
    ranks: np.ndarray, shifts: np.ndarray, contexts: int, tables: np.ndarray, rows: np.ndarray
) -> None:
    for sample in range(len(tables)):
        _choose_tables(ranks[sample if len(ranks) > 1 else 0], shifts[sample], contexts, tables[sample], rows[sample])


@kernel()
def rebuild_all(
    kind: int,
    features: int,
    symbols: np.ndarray,
    states: np.ndarray,
    tables: np.ndarray,
    levels: np.ndarray,
    centroids: np.ndarray,
    values: np.ndarray,
) -> None:
    for sample in range(len(values)):
        own = (symbols[sample, OPENING_SYMBOLS:], states[sample, OPENING_SYMBOLS:], tables[sample], levels[sample])
        _rebuild(kind, features, *own, centroids, values[sample])


@kernel(fastmath=True)
def _first_guess(
    values: np.ndarray,
    ranks: np.ndarray,
    inverse_deviation: np.ndarray,
    usual: int,
    slopes: np.ndarray,
    token_bits: np.ndarray,
    contexts: int,
) -> tuple[int, float, float]:
    """Return the gain, the level that is expected to fill the packet, and the bits that one level is worth."""
    live, size, energy, features = 1e-3, 1e-3, 1e-3, len(inverse_deviation)
    for position in range(0, len(values), features):
        for feature in range(features):
            place = np.uint64(position + feature)
            slope, standard = slopes[_entry(ranks[place] - usual)], abs(values[place]) * inverse_deviation[feature]
            live, size, energy = live + slope, size + slope * standard, energy + slope * float(standard) ** 2
    width = min(max(1.25 * size / live, 1e-9), 1e9)  # A Gaussian's deviation is 1.25 times its mean magnitude.
    gain, least, nearest = 0, np.inf, math.floor(2 * math.log2(width))
    for option in (0, nearest, nearest + 1):
        cost = live * (option / 2 + 0.72 * width**2 * 2.0**-option) + _token_bits(
            token_bits, GAIN_TABLE * contexts, option
        )
        if cost < least:
            gain, least = option, cost
    variance = min(energy / live, 1.3 * width**2) * 2.0**-gain
    excess = 0.72 * (variance - 1) + (6 + _token_bits(token_bits, GAIN_TABLE * contexts, gain) - 3) / max(live, 2.0)
    return (
        gain,
        usual + LEVELS_PER_GAIN * gain + LEVELS_PER_OCTAVE * min(excess, 2.0),
        max(live, 1.0) / LEVELS_PER_OCTAVE,
    )


@kernel(fastmath=True)
def _measure(
    values: np.ndarray,
    rebuilt: np.ndarray,
    symbols: np.ndarray,
    states: np.ndarray,
    rows: np.ndarray,
    token_bits: np.ndarray,
) -> tuple[float, float]:
    """Return the code length and the squared error of one packet."""
    bits, error = 0.0, 0.0
    for place in range(len(rows)):
        if rows[place] >= 0:
            bits += _token_bits(token_bits, rows[place] + states[place], np.int64(symbols[place]))
    for place in range(len(values)):
        error += (float(values[place]) - rebuilt[place]) ** 2
    return bits, error


@kernel()
def code_within(
    values: np.ndarray,
    ranks: np.ndarray,
    lengths: np.ndarray,
    usual: np.ndarray,
    inverse_deviation: np.ndarray,
    cdf: np.ndarray,
    token_bits: np.ndarray,
    centroids: np.ndarray,
    slopes: np.ndarray,
    kind: int,
    cells: np.ndarray,
    arrivals: np.ndarray,
    state_bits: tuple[int, ...],
    next_state: np.ndarray,
    state_context: np.ndarray,
    stretch: int,
    best_symbols: np.ndarray,
    best_states: np.ndarray,
    best_values: np.ndarray,
    is_sent: np.ndarray,
) -> None:
    """For each sample, find symbols that fill its length with the least error, or else clear ``is_sent``."""
    size, contexts, features = values.shape[1], len(cdf) // len(centroids), len(inverse_deviation)
    scaled, rebuilt, weight = np.empty((1, size), np.float32), np.empty(size, np.float32), np.ones((1, 1), np.float32)
    tables, rows = np.empty((1, size), np.int32), np.empty((1, OPENING_SYMBOLS + size), np.int32)
    symbols, states = np.zeros(rows.shape, np.float32), np.zeros(rows.shape, np.int8)
    own_symbols = symbols[0, OPENING_SYMBOLS:].reshape(1, size)
    own_states = states[0, OPENING_SYMBOLS:].reshape(1, size)
    output, end = np.empty(8 * rows.shape[1] + lengths.max(), np.uint8), np.empty(1, np.int64)
    for sample in range(len(values)):
        own, own_ranks, room = values[sample], ranks[sample if len(ranks) > 1 else 0], 8.0 * lengths[sample]
        least, largest = 0.0, 1e-30
        for place in range(size):
            least, largest = least + float(own[place]) ** 2, max(largest, abs(own[place]))
        if room == 0 or least == 0:
            continue
        gain, aim, slope = _first_guess(own, own_ranks, inverse_deviation, usual[sample], slopes, token_bits, contexts)
        finest = min(
            max(math.ceil(LEVELS_PER_OCTAVE * math.log2(largest / _MOST_STEPS)), -HIGHEST_LEVEL), HIGHEST_LEVEL
        )
        too_fine, too_coarse, level, spare, has_fitted = -np.inf, np.inf, 2 * HIGHEST_LEVEL, room, False
        last_aim, last_excess = np.nan, np.nan
        for trial in range(_MOST_SEARCHES):
            aim = min(max(aim, finest), HIGHEST_LEVEL)
            level = level if abs(aim - level) < _WEIGHT_REACH else round(aim)
            weight[0, 0] = 2.0 ** (_WEIGHT_OCTAVES_PER_LEVEL * (level - aim))
            inverse = STEP_FACTORS[HIGHEST_LEVEL - level]
            for place in range(size):
                scaled[0, place] = own[place] * inverse
            _choose_tables(own_ranks, LEVELS_PER_GAIN * gain - level, contexts, tables[0], rows[0])
            search_packet(kind, scaled, tables, weight, cells, arrivals, state_bits, stretch, own_symbols, own_states)
            symbols[0, 0], symbols[0, 1] = gain, level - usual[sample] - LEVELS_PER_GAIN * gain
            _rebuild(kind, features, own_symbols[0], own_states[0], tables[0], level, centroids, rebuilt)
            bits, error = _measure(own, rebuilt, symbols[0], states[0], rows[0], token_bits)

            excess = bits * (1 + 1e-6) - room
            fits = excess <= -_SURE_BITS
            if not fits and excess < _LUCKY_BITS and error < least:
                machine, length = (next_state, state_context, stretch, OPENING_SYMBOLS), lengths[sample : sample + 1]
                range_kernels.encode(symbols, rows, cdf, *machine, length, output, end)
                fits = end[0] >= 0
            if fits and error < least:
                least, is_sent[sample] = error, True
                best_symbols[sample], best_states[sample], best_values[sample] = symbols[0], states[0], rebuilt
            if fits:
                has_fitted, spare, too_coarse = True, min(spare, -excess), min(too_coarse, aim)
            else:
                too_fine = max(too_fine, aim)

            margin = 0.5 + 0.001 * room
            is_full = spare < (2 * margin if trial + 1 < _SEARCHES else min(20, 3 + 7 * slope) + 0.01 * room)
            if (has_fitted and is_full) or (fits and aim == finest) or (not fits and aim == HIGHEST_LEVEL):
                break
            if has_fitted and too_coarse - too_fine < 0.05 and trial + 1 >= _SEARCHES:
                break
            if abs(excess - last_excess) > 16 or abs(aim - last_aim) > 4:  # Smaller moves are mostly chance.
                slope = max((last_excess - excess) / (aim - last_aim), slope / 3)
            last_aim, last_excess = aim, excess
            caution = 0 if has_fitted else max(0, trial + 2 - _SEARCHES) * 2.0
            aim += min(max((excess + margin + caution) / slope, -8.0 * LEVELS_PER_OCTAVE), 8.0 * LEVELS_PER_OCTAVE)
            if too_fine < too_coarse and not too_fine < aim < too_coarse and math.isfinite(too_coarse - too_fine):
                aim = (too_fine + too_coarse) / 2
