"""The compiled loops of the range coder. ``range_coder`` checks their arguments; docs/formats.md has the format."""

import numpy as np

from torch_gibq._compiled import kernel

from .tokens import ESCAPED_TOKEN_BITS, MANTISSA_BITS, NUM_TOKENS, PRECISION_BITS, TOKENS_PER_OCTAVE

WINDOW_BYTES = 7  # With a carry bit, the most that fits a signed 64-bit integer.
WINDOW = 1 << 8 * WINDOW_BYTES
TOP_BYTE_SHIFT = 8 * (WINDOW_BYTES - 1)
MIN_SPAN = 1 << TOP_BYTE_SHIFT
EXACT_SPAN = 0xFE * MIN_SPAN
"""A payload of an exact length starts from this span, so that it never looks like the mark of a header."""


@kernel(inline="always")
def _carry(output: np.ndarray, end: int) -> None:
    # The code value stays below one, so a carry stops inside its own packet.
    while output[end - 1] == 255:
        output[end - 1] = 0
        end -= 1
    output[end - 1] += 1


@kernel(inline="always")
def _put(
    output: np.ndarray, end: int, low: int, span: int, start: int, frequency: int, precision: int
) -> tuple[int, int, int]:
    unit = span >> precision
    low += unit * start
    span = unit * frequency
    if low >= WINDOW:
        low -= WINDOW
        _carry(output, end)
    while span < MIN_SPAN:
        output[end] = low >> TOP_BYTE_SHIFT
        end += 1
        low = (low & (MIN_SPAN - 1)) << 8
        span <<= 8
    return end, low, span


@kernel(inline="always")
def _finish(output: np.ndarray, begin: int, end: int, low: int, span: int) -> int:
    """End on the shortest string that, padded with zeros, lies in the final interval."""
    if low + span > WINDOW:
        _carry(output, end)
    elif low > 0:
        output[end] = (low + MIN_SPAN - 1) >> TOP_BYTE_SHIFT
        end += 1
    while end > begin and output[end - 1] == 0:
        end -= 1
    return end


@kernel(inline="always")
def _finish_exactly(output: np.ndarray, begin: int, end: int, low: int, span: int, length: int) -> int:
    """End on a string of that length whose last byte is not zero, or return -1 if the interval holds none."""
    missing = begin + length - end
    if missing <= 0:
        return begin + length if _finish(output, begin, end, low, span) == begin + length else -1
    unit = 1 << 8 * max(WINDOW_BYTES - missing, 0)
    word = (low + unit - 1) // unit
    word += missing <= WINDOW_BYTES and word & 255 == 0
    if word * unit >= low + span:
        return -1
    if word * unit >= WINDOW:
        _carry(output, end)
    for place in range(missing):
        output[end + place] = (word * unit >> TOP_BYTE_SHIFT - 8 * place) & 255 if place < WINDOW_BYTES else 0
    output[begin + length - 1] |= missing > WINDOW_BYTES
    return begin + length


@kernel(inline="always")
def token_of(symbol: int) -> tuple[int, int]:
    """Return a symbol's token, and how many raw bits follow it."""
    magnitude, raw_bits = abs(symbol), 0
    while magnitude >> raw_bits >= 2 * TOKENS_PER_OCTAVE:
        raw_bits += 1
    return 2 * ((magnitude >> raw_bits) + TOKENS_PER_OCTAVE * raw_bits) - (symbol < 0), raw_bits


@kernel()
def encode(
    symbols: np.ndarray,
    rows: np.ndarray,
    cdf: np.ndarray,
    next_state: np.ndarray,
    state_context: np.ndarray,
    stretch: int,
    opening: int,
    lengths: np.ndarray,
    output: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Write one packet per sample into ``output``, back to back, and where each ends into ``ends``.

    If ``lengths`` is not empty, each packet has exactly its length. The first that cannot gets the end -1.
    """
    escape = cdf.shape[1] - 2
    end = 0
    for sample in range(symbols.shape[0]):
        own = sample if rows.shape[0] > 1 else 0
        begin, low, span = end, 0, EXACT_SPAN if len(lengths) else WINDOW
        if len(lengths) and lengths[sample] == 0:
            ends[sample] = end
            continue
        for first in range(-(-opening % stretch), symbols.shape[1], stretch):
            state = np.uint32(0)  # Unsigned indices need no check for wrapping around.
            for place in range(np.uint64(max(first, 0)), np.uint64(min(first + stretch, symbols.shape[1]))):
                if rows[own, place] < 0:
                    continue
                row = np.uint32(rows[own, place] + state_context[state])
                symbol = np.int64(symbols[sample, place])
                state = next_state[state, symbol & 1]

                token, raw_bits = token_of(symbol)
                entry = token if token < escape else escape
                start = cdf[row, entry]
                frequency = cdf[row, entry + 1] - start
                end, low, span = _put(output, end, low, span, start, frequency, PRECISION_BITS)
                if entry == escape:
                    end, low, span = _put(output, end, low, span, token, 1, ESCAPED_TOKEN_BITS)
                if raw_bits:
                    end, low, span = _put(output, end, low, span, abs(symbol) & ((1 << raw_bits) - 1), 1, raw_bits)
        if len(lengths):
            end = _finish_exactly(output, begin, end, low, span, lengths[sample])
        else:
            end = _finish(output, begin, end, low, span)
        ends[sample] = end
        if end < 0:
            return


@kernel(inline="always")
def _refill(data: np.ndarray, cursor: int, end: int, value: int, span: int) -> tuple[int, int, int]:
    while span < MIN_SPAN:
        value = (value << 8) | (data[cursor] if cursor < end else 0)
        cursor += 1
        span <<= 8
    return cursor, value, span


@kernel(inline="always")
def _get_raw(data: np.ndarray, cursor: int, end: int, value: int, span: int, bits: int) -> tuple[int, int, int, int]:
    unit = span >> bits
    raw = min(value // unit, (1 << bits) - 1)
    cursor, value, span = _refill(data, cursor, end, min(value - raw * unit, unit - 1), unit)
    return raw, cursor, value, span


@kernel()
def decode(
    data: np.ndarray,
    edges: np.ndarray,
    rows: np.ndarray,
    cdf: np.ndarray,
    next_state: np.ndarray,
    state_context: np.ndarray,
    stretch: int,
    opening: int,
    is_exact: bool,
    symbols: np.ndarray,
    states: np.ndarray,
    intact: np.ndarray,
) -> None:
    """Fill ``symbols`` and the ``states`` they were coded in; clear ``intact`` where no encoder wrote the packet."""
    escape = cdf.shape[1] - 2
    for sample in range(symbols.shape[0]):
        own = sample if rows.shape[0] > 1 else 0
        begin, end = edges[sample], edges[sample + 1]
        value, span, valid = 0, EXACT_SPAN if is_exact else WINDOW, True
        for cursor in range(begin, begin + WINDOW_BYTES):
            value = (value << 8) | (data[cursor] if cursor < end else 0)
        cursor = begin + WINDOW_BYTES
        for first in range(-(-opening % stretch), symbols.shape[1], stretch):
            state = np.uint32(0)  # Unsigned indices need no check for wrapping around.
            for place in range(np.uint64(max(first, 0)), np.uint64(min(first + stretch, symbols.shape[1]))):
                if rows[own, place] < 0:
                    continue
                row = np.uint32(rows[own, place] + state_context[state])

                unit = span >> PRECISION_BITS
                if value >= unit << PRECISION_BITS:
                    value, valid = 0, False
                token = 0
                while unit * cdf[row, token + 1] <= value:
                    token += 1
                start = cdf[row, token]
                span = unit * (cdf[row, token + 1] - start)
                cursor, value, span = _refill(data, cursor, end, value - unit * start, span)
                if token == escape:
                    token, cursor, value, span = _get_raw(data, cursor, end, value, span, ESCAPED_TOKEN_BITS)
                    if not escape <= token < NUM_TOKENS:
                        token, valid = 0, False

                magnitude = (token + 1) >> 1
                raw_bits = (magnitude >> MANTISSA_BITS) - 1
                if raw_bits > 0:
                    raw, cursor, value, span = _get_raw(data, cursor, end, value, span, raw_bits)
                    magnitude = ((magnitude - TOKENS_PER_OCTAVE * raw_bits) << raw_bits) | raw
                symbols[sample, place] = magnitude * (1 - 2 * (token & 1))
                states[sample, place] = state_context[state] > 0
                state = next_state[state, magnitude & 1]
        has_spare_bytes = end > cursor - WINDOW_BYTES + 1 or (end > begin and data[end - 1] == 0)
        intact[sample] = valid and (is_exact or not has_spare_bytes)
