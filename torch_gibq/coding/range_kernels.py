"""The compiled loops of the range coder. ``range_coder`` checks their arguments; docs/formats.md has the format.

Between passes, a packet's coder is three integers. The encoder has the bytes that it has written, the low end of its
interval and the interval's span. The decoder has the bytes that it has read, its value in the interval, and the span.
"""

import numpy as np

from torch_gibq._compiled import kernel

from .tokens import ESCAPED_TOKEN_BITS, MANTISSA_BITS, NUM_TOKENS, PRECISION_BITS, TOKENS_PER_OCTAVE

WINDOW_BYTES = 7  # With a carry bit, the most that fits a signed 64-bit integer.
WINDOW = 1 << 8 * WINDOW_BYTES
TOP_BYTE_SHIFT = 8 * (WINDOW_BYTES - 1)
MIN_SPAN = 1 << TOP_BYTE_SHIFT
EXACT_SPAN = 0xFE * MIN_SPAN
"""A payload of an exact length starts from this span, so that it never looks like the mark of a header."""

Coder = tuple[int, int, int]


@kernel()
def new_coders(samples: int, has_exact_lengths: bool) -> np.ndarray:
    coders = np.zeros((samples, 3), np.int64)
    coders[:, 2] = EXACT_SPAN if has_exact_lengths else WINDOW
    return coders


@kernel(inline="always")
def _carry(output: np.ndarray, end: int) -> None:
    # The code value stays below one, so a carry stops inside its own packet.
    while output[end - 1] == 255:
        output[end - 1] = 0
        end -= 1
    output[end - 1] += 1


@kernel(inline="always")
def _put(output: np.ndarray, coder: Coder, start: int, frequency: int, precision: int) -> Coder:
    end, low, span = coder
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
def token_of(symbol: int) -> tuple[int, int]:
    """Return a symbol's token, and how many raw bits follow it."""
    magnitude = abs(symbol)
    raw_bits = 0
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
    coders: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Add one pass to each sample's row of ``outputs``."""
    escape = cdf.shape[1] - 2
    size = symbols.shape[1]
    for sample in range(len(symbols)):
        own = sample if len(rows) > 1 else 0
        output = outputs[sample]
        coder = (coders[sample, 0], coders[sample, 1], coders[sample, 2])
        for first in range(0, size, stretch):
            state = np.uint32(0)  # Unsigned indices need no check for wrapping around.
            for place in range(np.uint64(first), np.uint64(min(first + stretch, size))):
                if rows[own, place] < 0:
                    continue
                row = np.uint32(rows[own, place] + state_context[state])
                symbol = np.int64(symbols[sample, place])
                state = next_state[state, symbol & 1]

                token, raw_bits = token_of(symbol)
                entry = min(token, escape)
                start = cdf[row, entry]
                coder = _put(output, coder, start, cdf[row, entry + 1] - start, PRECISION_BITS)
                if entry == escape:
                    coder = _put(output, coder, token, 1, ESCAPED_TOKEN_BITS)
                if raw_bits:
                    coder = _put(output, coder, abs(symbol) & ((1 << raw_bits) - 1), 1, raw_bits)
        coders[sample, 0], coders[sample, 1], coders[sample, 2] = coder


@kernel()
def _finish(output: np.ndarray, coder: Coder) -> int:
    """End on the shortest string that, padded with zeros, lies in the final interval. Return its length."""
    end, low, span = coder
    if low + span > WINDOW:
        _carry(output, end)
    elif low > 0:
        output[end] = (low + MIN_SPAN - 1) >> TOP_BYTE_SHIFT
        end += 1
    while end > 0 and output[end - 1] == 0:
        end -= 1
    return end


@kernel()
def finish_exactly(output: np.ndarray, coder: Coder, length: int) -> bool:
    """End on a string of that length whose last byte is not zero, if the final interval holds one."""
    end, low, span = coder
    missing = length - end
    if missing <= 0:
        return _finish(output, coder) == length
    unit = 1 << 8 * max(WINDOW_BYTES - missing, 0)
    word = (low + unit - 1) // unit
    if missing <= WINDOW_BYTES and word & 255 == 0:
        word += 1
    if word * unit >= low + span:
        return False
    if word * unit >= WINDOW:
        _carry(output, end)
    output[end:length] = 0
    for place in range(min(missing, WINDOW_BYTES)):
        output[end + place] = (word * unit >> TOP_BYTE_SHIFT - 8 * place) & 255
    if missing > WINDOW_BYTES:
        output[length - 1] = 1
    return True


@kernel()
def finish_all(coders: np.ndarray, lengths: np.ndarray, outputs: np.ndarray, edges: np.ndarray) -> bool:
    """End each payload, at its length unless that is negative, and move them back to back. Return whether all fit."""
    joined = outputs.reshape(-1)
    for sample in range(len(coders)):
        output = outputs[sample]
        coder = (coders[sample, 0], coders[sample, 1], coders[sample, 2])
        length = lengths[sample]
        if length < 0:
            length = _finish(output, coder)
        elif length > 0 and not finish_exactly(output, coder, length):
            return False
        for place in range(length):
            joined[edges[sample] + place] = output[place]
        edges[sample + 1] = edges[sample] + length
    return True


@kernel(inline="always")
def _refill(data: np.ndarray, cursor: int, end: int, value: int, span: int) -> Coder:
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
    coders: np.ndarray,
    symbols: np.ndarray,
    states: np.ndarray,
    is_intact: np.ndarray,
) -> None:
    """Fill in one pass's ``symbols`` and ``states``, and clear ``is_intact`` where no encoder wrote the packet."""
    escape = cdf.shape[1] - 2
    size = symbols.shape[1]
    for sample in range(len(symbols)):
        own = sample if len(rows) > 1 else 0
        begin = edges[sample]
        end = edges[sample + 1]
        cursor = begin + coders[sample, 0]
        value = coders[sample, 1]
        span = coders[sample, 2]
        while cursor < begin + WINDOW_BYTES:
            value = (value << 8) | (data[cursor] if cursor < end else 0)
            cursor += 1
        is_valid = True
        for first in range(0, size, stretch):
            state = np.uint32(0)  # Unsigned indices need no check for wrapping around.
            for place in range(np.uint64(first), np.uint64(min(first + stretch, size))):
                if rows[own, place] < 0:
                    continue
                row = np.uint32(rows[own, place] + state_context[state])

                unit = span >> PRECISION_BITS
                if value >= unit << PRECISION_BITS:
                    value = 0
                    is_valid = False
                token = 0
                while unit * cdf[row, token + 1] <= value:
                    token += 1
                start = cdf[row, token]
                span = unit * (cdf[row, token + 1] - start)
                cursor, value, span = _refill(data, cursor, end, value - unit * start, span)
                if token == escape:
                    token, cursor, value, span = _get_raw(data, cursor, end, value, span, ESCAPED_TOKEN_BITS)
                    if not escape <= token < NUM_TOKENS:
                        token = 0
                        is_valid = False

                magnitude = (token + 1) >> 1
                raw_bits = (magnitude >> MANTISSA_BITS) - 1
                if raw_bits > 0:
                    raw, cursor, value, span = _get_raw(data, cursor, end, value, span, raw_bits)
                    magnitude = ((magnitude - TOKENS_PER_OCTAVE * raw_bits) << raw_bits) | raw
                symbols[sample, place] = magnitude * (1 - 2 * (token & 1))
                states[sample, place] = state_context[state] > 0
                state = next_state[state, magnitude & 1]
        coders[sample, 0] = cursor - begin
        coders[sample, 1] = value
        coders[sample, 2] = span
        is_intact[sample] = is_valid


def end_in_time(data: np.ndarray, edges: np.ndarray, coders: np.ndarray) -> np.ndarray:
    """Return which payloads have no byte to spare: none beyond the first of the decoder's window, and no last zero."""
    lengths = np.diff(edges)
    ends_on_zero = lengths > 0
    ends_on_zero[ends_on_zero] = data[edges[1:][ends_on_zero] - 1] == 0
    return (lengths <= coders[:, 0] - WINDOW_BYTES + 1) & ~ends_on_zero
