"""The compiled coder against one in big integers, which follows docs/formats.md and needs no carries."""

import itertools
import random
from collections import namedtuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_gibq import PacketError
from torch_gibq.coding.entropy_model import EntropyModel
from torch_gibq.coding.range_coder import MAX_BYTES_PER_SYMBOL, SKIPPED, ContextMachine, Decoder, Encoder

LARGEST = 2**23 - 1
ALTERNATING = ContextMachine(((0, 1), (2, 0), (1, 1)), (0, 2, 0))


CodingModel = namedtuple("CodingModel", "cdf table_index machine")


def arguments(contexts, model):
    """Lay (samples, positions, features) out as the coder wants it, with the machine starting at each position."""
    rows = torch.where(contexts == SKIPPED, SKIPPED, model.table_index * model.cdf.shape[1] + contexts)
    return rows.flatten(1).numpy(), model.cdf.flatten(0, 1).numpy(), model.machine._replace(stretch=rows.shape[2])


def encode(symbols, contexts, model):
    encoder = Encoder(len(symbols))
    encoder.write(symbols.flatten(1).numpy(), *arguments(contexts, model))
    return encoder.finish()


def decode(packets, contexts, model):
    decoder = Decoder(packets)
    symbols, _ = decoder.read(*arguments(contexts, model))
    decoder.finish()
    return torch.from_numpy(symbols).view(len(packets), *contexts.shape[1:])


def intervals(symbol, table):
    """The (start, frequency, precision) that one symbol is coded as."""
    raw_bits = max(0, abs(symbol).bit_length() - 4)
    token = 2 * ((abs(symbol) >> raw_bits) + 8 * raw_bits) - (symbol < 0)
    entry = min(token, len(table) - 2)
    yield table[entry], table[entry + 1] - table[entry], 24
    if entry == len(table) - 2:
        yield token, 1, 9
    yield abs(symbol) % 2**raw_bits, 1, raw_bits


def sample_intervals(symbols, contexts, model):
    for row, row_contexts in zip(symbols.long().tolist(), contexts.tolist(), strict=True):
        state = 0
        for symbol, context, index in zip(row, row_contexts, model.table_index, strict=True):
            if context != SKIPPED:
                yield from intervals(symbol, model.cdf[index, context + model.machine.state_context[state]].tolist())
                state = model.machine.next_state[state][symbol % 2]


def shortest_code(steps):
    low, span, digits = 0, 256**7, 7
    for start, frequency, precision in steps:
        unit = span >> precision
        low, span = low + unit * start, unit * frequency
        while span < 256**6:
            low, span, digits = 256 * low, 256 * span, digits + 1
    for length in itertools.count():
        weight = 256 ** (digits - length)
        candidate = -(-low // weight)
        if candidate * weight < low + span:
            return candidate.to_bytes(length, "big")
    raise AssertionError


def single_table(*cdf):
    return CodingModel(torch.tensor([[cdf]], dtype=torch.int32), torch.zeros(1).long(), ContextMachine())


@st.composite
def problems(draw):
    dice = random.Random(draw(st.integers(0, 10**6)))
    torch.manual_seed(dice.randrange(10**6))
    shape = dice.randrange(1, 5), dice.randrange(4), dice.randrange(9)
    width = dice.choice([2, 3, 10, 60, 336])
    # Cuts near both ends give frequencies of one, and with them long runs of carries.
    places = dice.choice([range(1, 2**24), [*range(1, 400), *range(2**24 - 400, 2**24)]])
    tables = [[0, *sorted(dice.sample(places, width - 1)), 2**24] for _ in range(12)]
    cdf = torch.tensor(tables, dtype=torch.int32).view(3, 4, -1)
    model = CodingModel(cdf, torch.randint(3, shape[2:]), dice.choice([ContextMachine(), ALTERNATING]))
    reach = dice.choice([0, 1, 5, 100, LARGEST])
    symbols = torch.randint(-reach, reach + 1, shape).float()
    contexts = torch.randint(dice.choice([SKIPPED, 0]), 2, (dice.choice([1, shape[0]]), *shape[1:]))
    return symbols * (contexts != SKIPPED), contexts, model


@pytest.mark.slow
@settings(max_examples=200)
@given(problems())
def test_packets_are_the_shortest_strings_in_their_intervals_and_decode(problem):
    symbols, contexts, model = problem
    packets = encode(symbols, contexts, model)
    samples = zip(symbols, contexts.expand_as(symbols), strict=True)
    assert packets == [shortest_code(sample_intervals(*sample, model)) for sample in samples]
    assert torch.equal(decode(packets, contexts, model), symbols)


@settings(max_examples=100)
@given(st.lists(problems(), min_size=2, max_size=5))
def test_passes_with_tables_of_their_own_make_one_shortest_string(passes):
    passes = [(symbols[:1], contexts[:1], model) for symbols, contexts, model in passes]
    encoder = Encoder(1)
    for symbols, contexts, model in passes:
        encoder.write(symbols.flatten(1).numpy(), *arguments(contexts, model))
    packets = encoder.finish()
    every_interval = [sample_intervals(symbols[0], contexts[0], model) for symbols, contexts, model in passes]
    assert packets == [shortest_code(itertools.chain(*every_interval))]

    decoder = Decoder(packets)
    for symbols, contexts, model in passes:
        assert decoder.read(*arguments(contexts, model))[0].tolist() == symbols.flatten(1).tolist()
    decoder.finish()


def test_a_pause_after_every_symbol_changes_no_byte():
    model, symbols = single_table(0, 2**22, 2**23, 2**24), torch.randint(-300, 300, (50, 40, 1)).float()
    encoder = Encoder(50)
    for place in symbols.split(1, 1):
        encoder.write(place.flatten(1).numpy(), *arguments(0 * place, model))
    packets = encoder.finish()
    assert packets == encode(symbols, 0 * symbols, model)
    decoder = Decoder(packets)
    for place in symbols.split(1, 1):
        assert decoder.read(*arguments(0 * place, model))[0].tolist() == place.flatten(1).tolist()


def test_a_carry_runs_through_many_bytes():
    # The middle token keeps the interval astride one half, so the last symbol decides every byte.
    model, contexts = single_table(0, 2**22, 3 * 2**22, 2**24 - 1, 2**24), torch.zeros(1, 201, 1)
    symbols = torch.tensor([[-1.0] * 200 + [last] for last in (0, 1)])[..., None]
    below, above = encode(symbols, contexts, model)
    assert (below[:20], above[:20]) == (b"\x7f" + b"\xff" * 19, b"\x80" + bytes(19))
    assert torch.equal(decode([below, above], contexts, model), symbols)


def test_the_dearest_symbols_fit_the_length_limit():
    model, symbols = single_table(0, 2**24 - 1, 2**24), torch.full((1, 1000, 1), -float(LARGEST))
    (packet,) = encode(symbols, 0 * symbols, model)
    assert 6400 < len(packet) <= 1000 * MAX_BYTES_PER_SYMBOL
    assert torch.equal(decode([packet], 0 * symbols, model), symbols)


def test_code_lengths_are_the_lengths_of_long_packets():
    model = single_table(0, 2**23, 3 * 2**22, 2**24 - 2**20, 2**24)
    tables = EntropyModel.from_probabilities(model.cdf.diff() / 2**24, torch.zeros(1, 33))
    assert torch.equal(tables.cdf, model.cdf)
    for symbol in (0, -1, 1, 2, 15, -16, 31, 32, 2**19 - 1, 2**22):
        symbols = torch.tensor([float(symbol)] * 800 + [1])[None, :, None]
        expected = tables.code_lengths(symbols, torch.zeros(1).long()).sum()
        assert 8 * len(encode(symbols, 0 * symbols, model)[0]) == pytest.approx(expected, abs=8)


def test_threads_change_no_packet():
    model, symbols = single_table(0, 2**22, 2**23, 2**24), torch.randint(-3, 4, (301, 600, 1)).float()
    contexts, threads = torch.randint(SKIPPED, 1, symbols.shape), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        packets = encode(symbols, contexts, model)
        torch.set_num_threads(3)
        assert encode(symbols, contexts, model) == packets
        assert torch.equal(decode(packets, contexts, model), symbols * (contexts + 1))
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize(
    "packet",
    [
        pytest.param(b"\x40\x00", id="ends on a zero"),
        pytest.param(b"\x40\x01\x01", id="has unread bytes"),
        pytest.param(b"\x01" * 9, id="is too long"),
        pytest.param(b"\x80", id="escapes a token of the table"),
        pytest.param(b"\xff\xff", id="escapes no token"),
    ],
)
def test_a_packet_that_no_encoder_writes_is_refused(packet):
    with pytest.raises(PacketError, match="packet 1 "):
        decode([b"", packet], torch.zeros(1, 1, 1), single_table(0, 2**23, 2**24))


@pytest.mark.parametrize("context", [1, 2**20])
def test_a_row_beyond_the_tables_is_refused(context):
    contexts, model = torch.full((1, 1, 1), context), single_table(0, 2**23, 2**24)
    with pytest.raises(ValueError, match="asks for row"):
        encode(torch.zeros(1, 1, 1), contexts, model)
    with pytest.raises(ValueError, match="asks for row"):
        decode([b""], contexts, model)
