"""Packets decode alike anywhere, are as long as reported, and do no harm when damaged."""

import pickle
import random
import tracemalloc
from pathlib import Path

import pytest
import torch
from support import (
    BITS,
    CAPPED,
    CONTEXTUAL,
    FIXED_RATE,
    QUANTIZERS,
    VARIABLE_RATE,
    build,
    each,
    fitted,
    held_out,
    mean_bits,
    run_python,
)

import torch_gibq as gibq
from torch_gibq.coding.range_coder import ENDING_BITS
from torch_gibq.coding.request import MAX_BATCH_ELEMENTS, MAX_ELEMENTS
from torch_gibq.layers.codebook import MAX_BITS_PER_BLOCK, MAX_CODEBOOK_ELEMENTS

SENDERS = (*QUANTIZERS, "codec")
EVERYWHERE_ALIKE = (*QUANTIZERS, *CAPPED)

RECEIVER = """
import pickle, sys, torch, support, torch_gibq as gibq
torch.manual_seed(1234)
torch.set_num_threads(3)
with open(sys.argv[1], "rb") as file:
    received, (log_scales, conditional) = pickle.load(file)
decoded = {}
for name, (state, packets) in received.items():
    layer = support.build(name)
    layer.load_state_dict(state)
    decoded[name] = layer.decompress(packets, (40,), counter=range(len(packets)))
for states, (state, packets) in conditional.items():
    layer = gibq.ConditionalQuantizer()
    layer.load_state_dict(state)
    decoded[states] = layer.decompress(packets, log_scales.exp())
torch.save(decoded, sys.argv[2])
"""


@pytest.mark.slow
def test_another_process_with_another_seed_thread_count_and_instruction_set_decodes_the_same(tmp_path):
    z, counter = held_out(500, 40), range(500)  # Enough for three threads.
    layers = {name: fitted(name, 400 if name in CAPPED else BITS) for name in (*EVERYWHERE_ALIKE, "codec")}
    sent = {name: (layer.state_dict(), layer.compress(z, counter=counter)) for name, layer in layers.items()}
    log_scales = torch.randn(z.shape)
    conditional = {states: gibq.ConditionalQuantizer(states) for states in (1, 32)}
    predicted = {key: (layer.state_dict(), layer.compress(z, log_scales.exp())) for key, layer in conditional.items()}
    (tmp_path / "sent").write_bytes(pickle.dumps((sent, (log_scales, predicted))))
    elsewhere = {"ATEN_CPU_CAPABILITY": "default", "NUMBA_CPU_NAME": "generic"}
    run_python("-c", RECEIVER, tmp_path / "sent", tmp_path / "decoded", **elsewhere)
    decoded = torch.load(tmp_path / "decoded", weights_only=True)
    for name in EVERYWHERE_ALIKE:
        assert torch.equal(decoded[name], layers[name](z, counter=counter)), name
    for states, layer in conditional.items():
        assert torch.equal(decoded[states], layer(z, log_scales.exp())), states
    # A matrix product may round otherwise there.
    torch.testing.assert_close(decoded["codec"], layers["codec"](z, counter=counter))


@each([*QUANTIZERS, *CONTEXTUAL])
def test_a_packet_does_not_depend_on_its_place_in_the_batch(name):
    layer, z, order = fitted(name), held_out(12, 2), torch.randperm(12)
    packets, expected = layer.compress(z, counter=torch.arange(12)), layer(z, counter=torch.arange(12))
    assert torch.equal(layer.decompress([packets[i] for i in order], (2,), counter=order), expected[order])
    for i, packet in enumerate(packets):
        assert layer.compress(z[i : i + 1], counter=i) == [packet]
        assert torch.equal(layer.decompress([packet], (2,), counter=i)[0], expected[i])


@pytest.mark.slow
@each(QUANTIZERS)
@pytest.mark.parametrize("features", [4, 16, 64])
def test_real_length_is_within_a_percent_and_a_byte_of_the_reported_bits(name, features):
    layer = build(name, features, features).fit(torch.randn(1000, features)).eval()
    plain = torch.randn(500, features)
    for z in (plain, plain + 3, 300 * plain, torch.empty_like(plain).cauchy_()):
        reported = layer.quantize(z).bits.mean().item()
        assert mean_bits(layer.compress(z)) == pytest.approx(reported, abs=0.01 * reported + 8)


@each(VARIABLE_RATE)
def test_ending_on_a_byte_costs_under_three_bits(name):
    layer, z = fitted(name), held_out(8000)
    excess = mean_bits(layer.compress(z)) - layer.quantize(z).bits.mean().item()
    assert excess == pytest.approx(ENDING_BITS, abs=0.4)


@each([*SENDERS, "context"])
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
def test_values_that_are_not_finite_are_refused(name, poison):
    z = held_out(3)
    z[1, 2] = poison
    with pytest.raises(ValueError, match="cannot compress NaN or infinite"):
        fitted(name).compress(z)


@each(VARIABLE_RATE)
def test_huge_values_are_coded_accurately_or_refused(name):
    layer, z = fitted(name), 1e5 * held_out(3)
    torch.testing.assert_close(layer.decompress(layer.compress(z)), z, atol=3, rtol=0)
    with pytest.raises(ValueError, match="steps from its feature's mean"):
        layer.compress(torch.full((1, 8), 2e8))


@each(FIXED_RATE)
def test_huge_values_get_their_nearest_code(name):
    layer, z = fitted(name), torch.full((1, 8), 2e8)
    assert torch.equal(layer.decompress(layer.compress(z)), layer(z))


def damaged(packet):
    flips = (int.from_bytes(packet, "big") ^ 1 << bit for bit in range(8 * len(packet)))
    yield from (number.to_bytes(len(packet), "big") for number in flips)
    yield from (packet[:length] for length in range(len(packet)))
    yield from (packet + b"\0", packet + b"\1", b"\xff" * len(packet), random.Random(0).randbytes(500))


@pytest.mark.slow
@each([*SENDERS, *CONTEXTUAL])
def test_damage_gives_the_documented_error_or_finite_values(name):
    layer, refused = fitted(name), 0
    for packet in damaged(layer.compress(held_out(1))[0]):
        try:
            assert layer.decompress([packet]).isfinite().all()
        except gibq.PacketError:
            refused += 1
    assert refused >= 2


@each(SENDERS)
def test_the_checksum_catches_all_damage_and_foreign_packets(name):
    layer, z = fitted(name, BITS + 32, checksum=True), held_out(1)
    foreign = fitted(name, 40, checksum=True).compress(z)
    for packet in (*damaged(layer.compress(z)[0]), *foreign):
        with pytest.raises(gibq.PacketError, match=r"packet 0 .* fails its checksum"):
            layer.decompress([packet])


@pytest.mark.slow
@each([*QUANTIZERS, "context"])
def test_the_checksum_catches_another_shape_mask_or_counter_but_allows_other_padding(name):
    layer, z, mask = fitted(name, BITS + 32, checksum=True), held_out(1, 4), torch.tensor([[1, 0, 1, 0]])
    packets = layer.compress(z, mask, counter=7)
    for shape, other_mask, counter in (((2,), None, 7), ((4,), 1 - mask, 7), ((4,), mask, 8)):
        with pytest.raises(gibq.PacketError, match="fails its checksum"):
            layer.decompress(packets, shape, other_mask, counter=counter)
    assert torch.equal(layer.decompress(packets, (3,), mask[:, :3], counter=7), layer(z, mask, counter=7)[:, :3])


@each(["ecdq", "trellis", "block_vq", "context"])
def test_limits_refuse_before_allocating(name):
    layer, positions = fitted(name), MAX_ELEMENTS // 8
    calls = [
        lambda: layer.decompress([b""], (positions + 1,)),
        lambda: layer.decompress([b""], (2**40, 2**40)),
        lambda: layer.decompress([b""], (0, 2**62)),
        lambda: layer.decompress([b""] * (MAX_BATCH_ELEMENTS // MAX_ELEMENTS + 1), (positions,)),
        lambda: layer.compress(torch.zeros(()).expand(1, positions + 1, 8)),
    ]
    with torch.profiler.profile(profile_memory=True) as profile:
        for call in calls:
            with pytest.raises(ValueError, match=f"limits of {MAX_ELEMENTS} values"):
                call()
    assert sum(max(0, event.self_cpu_memory_usage) for event in profile.events()) < 1000


@each(["ecdq", "block_vq"])
def test_an_overlong_packet_is_refused_without_a_copy(name):
    layer, packets = fitted(name), [bytes(1 << 22)] * 8
    tracemalloc.start()
    try:
        with pytest.raises(gibq.PacketError, match=f"packet 0 .*{1 << 22} bytes"):
            layer.decompress(packets)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", [gibq.BlockVQ, gibq.VMIVQ])
def test_oversized_codebooks_are_refused(kind):
    with pytest.raises(ValueError, match=f"from 0 to {MAX_BITS_PER_BLOCK}, but is 40"):
        kind(8, 1, 40)
    with pytest.raises(ValueError, match=f"limit is {MAX_CODEBOOK_ELEMENTS}"):
        kind(1 << 24, 1, 16)


@pytest.mark.slow
def test_fuzzed_packets_and_checkpoints_stay_in_bounds(tmp_path):
    script = Path(__file__).with_name("fuzz.py")
    report = run_python(script, 100, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path))
    outcomes = dict(line.rsplit(" ", 1) for line in report.splitlines())
    assert len(outcomes) == 4 and all(int(count) > 50 for count in outcomes.values()), outcomes
